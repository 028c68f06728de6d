"""The axis, its tilt and a fan's sense are found, or said to be unsure. A warning that no test expects fails it."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from discs import disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram, scan_arc

from fcdm_diffusers.calibration.axis import find_center, find_geometry, fit_axis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TURNS = pytest.mark.parametrize("turns", [1, 2], ids=["half turn", "full turn"])


def counted(integrals, counts, seed):
    """As measured with this many photons a pixel in the open beam."""
    return -np.log(np.maximum(np.random.default_rng(seed).poisson(counts * np.exp(-integrals)), 0.5) / counts)


def fit(read, rows, angles, **given):
    return fit_axis(read, rows, angles, usable_rows=range(rows), **given)


def leaning(angles, top, bottom, rows):
    """A reader of rows whose axis runs from column `top` to `bottom`, and each row's axis."""
    centers = np.linspace(top, bottom, rows)
    return lambda row: counted(disc_sinogram(angles, 96, centers[row], 0.9), 20000, row), centers


@pytest.mark.parametrize(("turns", "first_format"), [(1, 66.3026), (2, 66.2973)])
def test_an_ordinary_scan_keeps_the_axis_that_old_results_were_made_with(turns, first_format):
    angles = turns * half_turn(41)
    assert find_center(disc_sinogram(angles, 128, 66.3, noise=0.004), angles) == pytest.approx(first_format, abs=1e-3)


@TURNS
def test_each_row_of_a_tilted_axis_gets_its_own(turns):
    angles = turns * half_turn(35)
    read, centers = leaning(angles, 51, 45, 700)
    found = fit(read, 700, angles)
    assert found.tilt == pytest.approx(-0.49, abs=0.03) and not found.warnings
    np.testing.assert_allclose(found.centers(700), centers, atol=0.25)
    assert json.loads(json.dumps(asdict(found)))["center"] == found.center


@pytest.mark.parametrize("rows", [1, 2, 3, 200])
def test_an_upright_axis_has_no_tilt(rows):
    angles = 2 * half_turn(35)
    found = fit(leaning(angles, 49.2, 49.2, rows)[0], rows, angles)
    assert (found.center, found.tilt, found.warnings) == (pytest.approx(49.2, abs=0.1), 0, ())


def test_a_stray_row_does_not_move_the_line():
    angles = 2 * half_turn(35)
    read, centers = leaning(angles, 45, 51, 9)
    found = fit(lambda row: np.roll(read(row), 7 * (row == 0), 1), 9, angles)
    np.testing.assert_allclose(found.centers(9), centers, atol=0.4)


def test_the_tilt_of_a_short_object_is_found_and_no_row_is_read_twice():
    angles, asked = 2 * half_turn(35), []
    read, centers = leaning(angles, 38, 58, 900)

    def mostly_air(row):
        asked.append(row)
        return read(row) if 600 <= row < 730 else counted(np.zeros((35, 96)), 20000, row)

    found = fit_axis(mostly_air, 900, angles, usable_rows=range(899, 99, -1))
    np.testing.assert_allclose(found.centers(900)[600:730], centers[600:730], atol=0.15)
    assert len(set(asked)) == len(asked) < 25 and min(asked) >= 100


def test_what_is_given_overrides():
    angles = 2 * half_turn(35)
    read = leaning(angles, 45, 51, 101)[0]
    middle_given, tilt_given = fit(read, 101, angles, center=47), fit(read, 101, angles, tilt=3.4)
    assert (middle_given.center, middle_given.tilt) == (47, pytest.approx(3.43, abs=0.1))
    assert (tilt_given.center, tilt_given.tilt) == (pytest.approx(48, abs=0.1), 3.4)
    assert fit(read, 101, angles, center=47, tilt=0).centers(101).tolist() == [47] * 101
    assert "the rows put it between" in fit(read, 101, angles, tilt=0).warnings[0]


@TURNS
def test_slices_that_disagree_are_warned_of(turns):
    angles = turns * half_turn(35)
    with pytest.warns(UserWarning, match=r"axis is unsure: the rows put it between columns 4\d.* and 5\d.*--center"):
        find_center([disc_sinogram(angles, 96, center, 0.9) for center in (46, 51)], angles)


@pytest.mark.parametrize("seed", range(4))
def test_low_counts_give_the_axis_within_a_column_or_a_warning(seed):
    views = counted(1.5 * disc_sinogram(half_turn(40), 128, 66), 12, seed)
    found = fit(lambda row: views, 1, half_turn(40))
    assert abs(found.center - 66) < (2 if "axis is unsure" in "".join(found.warnings) else 1)


def test_noisy_rows_are_pooled():
    clean = 0.5 * disc_sinogram(half_turn(40), 128, 66)
    alone, pooled = (fit(lambda row: counted(clean, 6, row), rows, half_turn(40)) for rows in (1, 120))
    assert "axis is unsure" in alone.warnings[0]
    assert (pooled.center, pooled.tilt, pooled.warnings) == (pytest.approx(66, abs=0.4), 0, ())


@TURNS
@pytest.mark.parametrize("sign", [1, -1])
def test_the_axis_of_differential_phase(turns, sign):
    angles = turns * half_turn(41)
    slopes = 0.3 + sign * np.gradient(disc_sinogram(angles, 128, 60.4, noise=0.002), axis=1)
    with pytest.warns(UserWarning, match="differential phase"):
        assert find_center(slopes, angles) == pytest.approx(60.4, abs=0.3)


@TURNS
def test_a_wide_bad_column_is_not_taken_for_the_axis(turns):
    angles = turns * half_turn(41)
    views = disc_sinogram(angles, 128, 60.4, noise=0.003)
    views[:, 75:79] = 6
    assert fit(lambda row: views, 1, angles).center == pytest.approx(60.4, abs=0.5)


@TURNS
def test_noise_and_blank_rows_give_no_axis_in_silence(turns):
    noise = np.random.default_rng(0).standard_normal((30, 96))
    with pytest.warns(UserWarning, match="axis is unsure.*--center"):
        find_center(noise, turns * half_turn(30))
    assert "blank" in fit(lambda row: 0 * noise, 40, turns * half_turn(30)).warnings[0]


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("views", "arc", "degrees", "center", "zoom"),
    [
        (24, 360, 25, 70.2, 1),
        (72, 360, 8, 60.1, 1),
        (60, 360, 20, 16.3, 2),
        (24, 210, 30, 60.1, 1),
        (36, 188, 8, 66, 1),
    ],
    ids=["full turn", "narrow full turn", "axis near the edge", "short scan", "narrow short scan"],
)
def test_a_fans_axis_and_sense(views, arc, degrees, center, zoom, sense):
    angles, beam = np.random.default_rng(0).permutation(scan_arc(views, arc)) - 1, fan_of(degrees, 128, sense)
    sinogram, unknown = fan_sinogram(angles, 128, center, beam, zoom, 0.003), replace(beam, sense=None)
    assert find_geometry(sinogram, angles, beam=unknown) == (pytest.approx(center, abs=0.4), beam)
    assert find_geometry(sinogram, angles, center, unknown) == (center, beam)


def test_a_tilted_fan():
    angles, beam, centers = scan_arc(48, 205), fan_of(25, 96, -1), np.linspace(46, 50, 60)
    found = fit(lambda row: fan_sinogram(angles, 96, centers[row], beam), 60, angles, beam=replace(beam, sense=None))
    assert found.beam == beam and not found.warnings
    np.testing.assert_allclose(found.centers(60), centers, atol=0.2)


@pytest.mark.parametrize("arc", [360, 210])
def test_a_fan_that_was_not_given_is_noticed(arc):
    angles = scan_arc(60, arc)
    views = fan_sinogram(angles, 128, 65, fan_of(30, 128, -1), noise=0.003)
    assert "--source-distance, --detector-distance and --pixel-size" in fit(lambda row: views, 1, angles).warnings[0]


@pytest.mark.parametrize(("arc", "zoom"), [(180, 1), (180, 1.7), (200, 1), (360, 1), (360, 1.7)])
def test_a_hardened_or_truncated_parallel_beam_is_not_taken_for_a_fan(arc, zoom):
    angles = scan_arc(37, arc)
    views = np.log1p(disc_sinogram(angles, 128, 65, zoom, 0.003))
    assert fit(lambda row: views, 1, angles).warnings == ()


@pytest.mark.parametrize(
    ("given", "named"), [({"usable_rows": []}, "usable_rows"), ({"usable_rows": [4]}, "0 to 3"), ({"tilt": 90}, "tilt")]
)
def test_impossible_arguments_are_named(given, named):
    with pytest.raises(ValueError, match=named):
        fit_axis(lambda row: np.ones((8, 16)), 4, half_turn(8), **{"usable_rows": [0]} | given)


def test_the_axis_of_a_wide_detector_is_found_to_a_fraction_of_a_column():
    angles, across, rng = half_turn(300), (np.arange(2048) - 1030.3) / 1024, np.random.default_rng(0)
    views = np.sqrt(np.maximum(0.85**2 - across**2, 0)) + rng.normal(0, 0.01, (300, 2048))
    for far, turn, density in zip(*rng.random((2, 60)), rng.choice([-1, 2], 60), strict=True):
        offsets = across - 0.7 * far**0.5 * np.cos(angles[:, None] - 6.28 * turn)
        views += density * np.sqrt(np.maximum(0.05**2 - offsets**2, 0))
    assert find_center(views, angles) == pytest.approx(1030.3, abs=0.3)
