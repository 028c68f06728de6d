"""Each flaw is found and undone, and a scan without one is left as it is."""

from dataclasses import replace

import balls
import discs
import numpy as np
import pytest
from balls import cone_of, cone_views
from discs import disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram, scan_arc
from scipy.ndimage import gaussian_filter1d, map_coordinates

from fcdm_diffusers.calibration import MisfitError, calibrate
from fcdm_diffusers.calibration.defects import mend

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COLUMNS, AXIS, BEAM = 96, 47.5, 100_000
HALF, TURN = half_turn(40), scan_arc(61, 360)
RINGS = [(0, 0, at + 0.012 * out, 8 * out - 4) for at in (0.1, 0.2, 0.3) for out in (0, 1)]
SKIN = [(0, 0, 0.38, 2.0), *[(0, 0, at, -0.1) for at in np.arange(0.04, 0.36, 0.04)]]


def of_counts(transmission, angles, **options):
    counts = np.random.default_rng(0).poisson(BEAM * transmission)
    return calibrate(counts, angles, **{"flats": BEAM} | options)


def kinds(scan):
    return [finding.kind for finding in scan.calibration.corrections]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("angles", [HALF, TURN, scan_arc(30, 110)], ids=["half turn", "full turn", "wedge"])
@pytest.mark.parametrize("more", [[], RINGS, SKIN, [(0.03, 0, 0.004, 60)]], ids=["plain", "rings", "skin", "wire"])
def test_a_clean_scan_is_left_as_it_is(monkeypatch, angles, more):
    monkeypatch.setattr(discs, "DISCS", discs.DISCS + more)
    views = disc_sinogram(angles, COLUMNS, noise=0.003)
    scan = calibrate(views, angles, center=AXIS)
    assert not scan.calibration.findings and not scan.repaired.any()
    np.testing.assert_array_equal(scan.sinograms, views)
    np.testing.assert_array_equal(scan.geometry.angles, angles)


@pytest.mark.parametrize(
    ("true", "said", "tolerance"),
    [(372, 360, 0.2), (360 * 61 / 60, 360, 1e-9), (360, 180, 1e-9), (180, 360, 1e-9)],
    ids=["too far", "the last view repeats the first", "a turn given as half", "half given as a turn"],
)
def test_the_angles_range(true, said, tolerance):
    scan = calibrate(disc_sinogram(scan_arc(61, true), COLUMNS, 50.2, noise=0.003), scan_arc(61, said))
    assert kinds(scan) == ["angle range"] and scan.geometry.center == pytest.approx(50.2, abs=0.1)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), np.degrees(scan_arc(61, true)), atol=tolerance)


@pytest.mark.parametrize("given", [None, replace(fan_of(45, COLUMNS), sense=None)], ids=["parallel", "too near"])
def test_the_sources_distance(given):
    true = fan_of(26, COLUMNS, -1)
    scan = calibrate(fan_sinogram(TURN, COLUMNS, AXIS, true, noise=0.003), TURN, beam=given)
    assert kinds(scan) == ["distance"] and scan.geometry.beam.sense == -1
    assert scan.geometry.beam.focal_length == pytest.approx(true.focal_length, rel=0.02)


@pytest.mark.parametrize(("sense", "degrees"), [(1, 8), (-1, 8), (1, -6)])
def test_a_slanted_detector_is_resampled(sense, degrees):
    beam, slant, at = cone_of(40, COLUMNS, sense=sense), np.radians(degrees), np.arange(COLUMNS) - AXIS
    square, depth = cone_views(TURN, 25, COLUMNS, beam), 1 + at * np.sin(slant) / beam.focal_length
    places = np.broadcast_arrays(12 + np.arange(-12, 13)[:, None] / depth, AXIS + at * np.cos(slant) / depth)
    views = np.stack([map_coordinates(view, places, mode="nearest") for view in square.swapaxes(0, 1)], 1)
    scan = calibrate(views, TURN, beam=beam, tilt=0)
    assert kinds(scan) == ["slant"] and np.degrees(scan.calibration.slant.angle) == pytest.approx(degrees, abs=0.4)
    assert rms((scan.sinograms - square)[2:-2]) < 0.2 * rms((views - square)[2:-2])


@pytest.mark.parametrize("sense", [1, -1])
def test_the_sense_of_a_cone_that_is_round_in_the_sources_plane(monkeypatch, sense):
    monkeypatch.setattr(balls, "BALLS", [ball for ball in balls.BALLS if abs(ball[2]) > 0.14])
    beam, angles = cone_of(40, 64, sense=sense), scan_arc(30, 360)
    views = cone_views(angles, 40, 64, beam, noise=0.003)
    assert calibrate(views, angles, beam=replace(beam, sense=None), tilt=0).geometry.beam == beam


@pytest.mark.parametrize(
    ("beam", "found"),
    [
        (1 / 1.3, ["level"]),
        (np.linspace(1.1, 0.9, COLUMNS), ["level"]),
        (np.linspace(1, 0.6, len(HALF))[:, None], ["flux", "level"]),
    ],
    ids=["bright flats", "a beam that has moved", "a beam that fades"],
)
def test_air_is_levelled(beam, found):
    truth = disc_sinogram(HALF, COLUMNS)
    scan = of_counts(np.exp(-truth) * beam, HALF)
    assert kinds(scan) == found and rms(scan.sinograms - truth) < 0.007


def test_a_monitor_is_used_only_if_the_views_bear_it_out():
    truth, flux = disc_sinogram(TURN, COLUMNS, zoom=2), np.linspace(1, 0.6, len(TURN))
    for beam, found in [(flux[:, None], ["monitor"]), (1, [])]:
        scan = of_counts(np.exp(-truth) * beam, TURN, monitor=flux, center=AXIS, for_slices=False)
        assert kinds(scan) == found and rms(scan.sinograms - truth) < 0.007


@pytest.mark.parametrize("flaw", ["hardening", "scatter"])
def test_counts_are_made_linear_and_line_integrals_only_warned_of(flaw):
    truth = 2 * disc_sinogram(TURN, COLUMNS)
    measured = (np.exp(-1.5 * truth) + np.exp(-0.5 * truth)) / 2
    if flaw == "scatter":
        measured = 0.88 * np.exp(-truth) + 0.12 * gaussian_filter1d(np.exp(-truth), 30, mode="nearest")

    def error(views):
        return rms(views * truth.sum() / views.sum() - truth)

    scan = of_counts(measured, TURN)
    assert flaw in kinds(scan) and error(scan.sinograms) < 0.25 * error(-np.log(measured))
    with pytest.warns(UserWarning, match="--hardening auto"):
        assert flaw not in kinds(calibrate(-np.log(measured), TURN))


def test_a_round_samples_cup_is_flattened_only_on_request(monkeypatch):
    monkeypatch.setattr(discs, "DISCS", [(0, 0, 0.4, 3.0)])
    truth = disc_sinogram(HALF, COLUMNS)
    measured = (np.exp(-1.5 * truth) + np.exp(-0.5 * truth)) / 2
    left, flat = (of_counts(measured, HALF, center=AXIS, straighten=asked) for asked in (None, True))
    assert not kinds(left) and "cupped" in left.calibration.findings[0].text and kinds(flat) == ["hardening"]
    before, after = (rms(one.sinograms * truth.sum() / one.sinograms.sum() - truth) for one in (left, flat))
    assert after < 0.3 * before


def test_views_in_the_wrong_order_are_refused_unless_forced():
    views = np.random.default_rng(0).permutation(disc_sinogram(HALF, COLUMNS, noise=0.003))
    with pytest.raises(MisfitError, match="--angles.*--force"):
        calibrate(views, HALF, center=AXIS)
    with pytest.warns(UserWarning, match="do not fit one another"):
        assert calibrate(views, HALF, center=AXIS, force=True).calibration.misfit.is_gross


def test_a_given_axis_is_obeyed_and_doubted():
    with pytest.warns(UserWarning, match="better with it at column 47.5"):
        scan = calibrate(disc_sinogram(TURN, COLUMNS, noise=0.003), TURN, center=50)
    assert scan.geometry.center == 50 and not kinds(scan)


def test_a_saturated_detector_is_named():
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-disc_sinogram(HALF, COLUMNS))).clip(max=4095)
    with pytest.warns(UserWarning, match="saturated"):
        calibrate(counts.astype(np.uint16), HALF, flats=4095)


def test_bands_hot_pixels_and_failing_pixels_are_mended():
    truth = disc_sinogram(half_turn(96), COLUMNS, noise=0.003)
    views, failing = truth.copy(), np.zeros(truth.shape, bool)
    views[:, 30:35] += 0.1
    views[:, 60] = -np.log(np.exp(-truth[:, 60]) + 0.2)
    views[20:70, 42] -= 0.2
    failing[:, 60] = failing[20:70, 42] = True
    mended, dead, off = mend(views)
    assert np.flatnonzero(off).tolist() == [30, 31, 32, 33, 34] and np.array_equal(dead, failing)
    assert rms(mended - truth) < 0.12 * rms(views - truth)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": HALF[1:]}, "an angle for each"),
        ({"flats": np.ones(7)}, "flats must be"),
        ({"flats": 0}, "no beam in its flats"),
        ({"darks": 3}, "darks go with flats"),
        ({"monitor": [1, 2]}, "monitor"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(np.ones((2, len(HALF), COLUMNS)), **{"angles": HALF} | change)
