"""Starved rays, opaque shadows, signs, bins, phase retrieval and resampled frames."""

import h5py
import numpy as np
import pytest
import tifffile
from io_scans import DEGREES, OFFSET, WIDTH, counts, darks, flats, integrals, open_quietly
from io_scans import write_dxchange as dxchange
from io_scans import write_without_flats as without_flats

from fcdm_diffusers.io import ScanWarning, open_scan
from fcdm_diffusers.io.pixels.photons import log_of_mean
from fcdm_diffusers.io.pixels.starved import line_integrals

FAN = {"source_distance": 100, "detector_distance": 300, "pixel_size": 0.5}
PHASE = {"paganin": 200, "energy": 20, "propagation_distance": 50, "pixel_size": 0.002}


def exposed(path, lines, photons, size=1, read_noise=0):
    """Poisson counts of `size` a photon, with exact flats and darks."""
    rng, offset = np.random.default_rng(0), OFFSET * bool(read_noise)
    data = offset + size * rng.poisson(photons * np.exp(-lines)) + rng.normal(0, read_noise, lines.shape)
    flat, dark = (np.full((200, *lines.shape[1:]), level, "u2") for level in (offset + size * photons, offset))
    return dxchange(path, data=np.rint(data).astype("u2"), data_white=flat, data_dark=dark)


def pin(x, radius=3.0):
    t = np.arange(WIDTH) - 31.5 - x * np.cos(np.deg2rad(DEGREES))[:, None, None]
    return 8 * np.sqrt(np.maximum(radius**2 - t**2, 0))


@pytest.mark.parametrize("mean", [0.3, 1, 3, 30])
def test_the_logarithm_of_few_photons_has_no_bias(mean):
    assert log_of_mean(np.random.default_rng(0).poisson(mean, 100_000) * 1.0).mean() == pytest.approx(
        np.log(mean), abs=0.025
    )


@pytest.mark.parametrize(("photons", "size", "read_noise"), [(2, 1, 0), (3, 1, 0), (20, 1, 0), (4, 37, 0), (4, 37, 6)])
def test_a_count_of_zero_is_a_measurement(tmp_path, photons, size, read_noise):
    truth = integrals(rows=1).repeat(16, 1) * (1.5 / integrals(rows=1).max())
    with open_scan(exposed(tmp_path / "s.h5", truth, photons, size, read_noise)) as scan:
        read = scan.read(slice(None), keep_gaps=True)
    assert read.repaired == 0 and (read.values > 0).all() and len(scan.angles) == 30
    error = read.line_integrals.swapaxes(0, 1) - truth
    assert np.isnan(error).mean() < 0.002
    assert abs(np.nanmean(error[truth > 0.5])) < 0.04 and abs(np.nanmean(error[truth == 0])) < 0.03


@pytest.mark.parametrize("read_noise", [0, 10])
@pytest.mark.parametrize("x", [0, 9])
def test_stopped_rays_are_a_lower_bound_and_a_gap_for_the_model(tmp_path, x, read_noise):
    shadow = np.broadcast_to(pin(x), (30, 3, WIDTH))
    with open_quietly(exposed(tmp_path / "s.h5", integrals() + shadow, 30_000, 1, read_noise)) as scan:
        read, bounded = scan.read(slice(None), keep_gaps=True), scan.line_integrals().swapaxes(0, 1)
    gaps = np.isnan(read.line_integrals).swapaxes(0, 1)
    assert gaps[shadow > 0.3].all() and gaps.mean() < 1.5 * (shadow > 0).mean()
    assert read.repaired == 0 and read.measured.all() and (read.excess.swapaxes(0, 1)[gaps] > 0).all()
    assert bounded[shadow > 15].min() > 6


def test_a_ray_that_grazes_two_shadows_is_part_of_them():
    lines = np.ones((20, 60), np.float32)
    lines[:, 20:33], lines[:, 26] = 40, 3.8
    _, shadow = line_integrals(np.round(5e4 * np.exp(-lines)) / 5e4, np.full(60, 5e4), np.zeros(60, bool))
    assert np.array_equal(shadow, lines > 1)


def test_a_patch_of_zeros_in_one_frame_is_no_shadow(tmp_path):
    data = counts() - OFFSET
    data[4, :, 20:26] = 0
    with open_quietly(dxchange(tmp_path / "s.h5", data=data, data_dark=None)) as scan:
        read = scan.read(slice(None), keep_gaps=True)
    assert read.excess is None and read.repaired == 18


@pytest.mark.parametrize("zoom", [0.2, 1, 2.5])
def test_a_logarithm_without_its_minus(tmp_path, zoom):
    truth = integrals(zoom=zoom) + np.random.default_rng(0).normal(0, 0.003, (30, 3, WIDTH))
    path = without_flats(tmp_path / "s.h5", -truth)
    for values, sign in [(None, 1), ("line-integrals", -1)]:
        with pytest.warns(ScanWarning, match="negative"), open_scan(path, values=values) as scan:
            np.testing.assert_allclose(scan.line_integrals().swapaxes(0, 1), sign * truth, atol=1e-6)
    with open_scan(path, values="log-transmission") as scan:
        assert not scan.warnings and scan.line_integrals().mean() > 0


def test_line_integrals_on_negative_air_keep_their_sign(tmp_path):
    with open_scan(without_flats(tmp_path / "s.h5", integrals() - 5), values="line-integrals") as scan:
        assert not scan.warnings


@pytest.mark.parametrize("chunks", [None, (1, 13, WIDTH)])
def test_bins_and_columns_keep_the_geometry_in_the_detectors_pixels(tmp_path, chunks):
    path = without_flats(tmp_path / "s.h5", truth := integrals(rows=13))
    with h5py.File(path, "a") as file:
        del file["exchange/data"]
        file.create_dataset("exchange/data", data=truth, chunks=chunks, compression=chunks and "gzip")
    with open_quietly(path, bin=3, columns="4:60", center=32, source_row=4, source_column=8, **FAN) as scan:
        expected = truth[:, :12, 4:58].reshape(30, 4, 3, 18, 3).mean((2, 4)).swapaxes(0, 1)
        np.testing.assert_allclose(scan.line_integrals(), expected, atol=1e-6)
        np.testing.assert_allclose(scan.line_integrals(slice(1, 4, 2)), expected[1::2], atol=1e-6)
        assert (scan.center, scan.instrument.source_row, scan.instrument.source_column) == (9, 1, 1)
        assert scan.fan["pixel_size"] == 1.5 and scan.instrument.voxel_size == pytest.approx(5e-4)
        assert scan.window.rows(range(5, 13)) == range(1, 4)
    with open_quietly(path, bin=2, independent_rows=True) as scan:
        assert (scan.rows, scan.columns) == (13, 32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin": 16}, "leave 4 of the 64 columns"),
        ({"columns": "10:99"}, "--columns takes A:B within"),
        ({"columns": "0:20", "center": 31.5}, "off the columns that are kept"),
        ({"source_row": 3}, "need a source"),
        ({"paganin": 100, "energy": 20}, "--propagation-distance MM and --pixel-size MM"),
        ({"energy": 20}, "go with --paganin"),
        ({"hardening": [0, 1]}, "starts with the factor of p"),
    ],
)
def test_options_that_cannot_be_followed(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        open_scan(dxchange(tmp_path / "s.h5"), **options)


def test_a_polynomial_undoes_beam_hardening(tmp_path):
    hardened = (np.sqrt(1 + 0.8 * integrals()) - 1) / 0.4
    with open_quietly(without_flats(tmp_path / "s.h5", np.exp(-hardened)), hardening=[1, 0.2]) as scan:
        read = scan.read(slice(None))
    np.testing.assert_allclose(read.line_integrals.swapaxes(0, 1), integrals(), atol=1e-5)
    np.testing.assert_allclose(-np.log(read.values), read.line_integrals, atol=1e-5)


def fringed_ball(tmp_path):
    """A smooth ball's line integrals, and a file of what the transport of intensity makes of them."""
    v, u = np.mgrid[-59.5:60, -31.5:32]
    lines = np.array([0.6 * np.exp(-((u - 6 * np.cos(at)) ** 2 + (v - 5) ** 2) / 50) for at in np.deg2rad(DEGREES)])
    area = 200 * (1.23984198e-9 / 20) * 0.05 / (4 * np.pi) / 2e-6**2
    waves = (2 * np.pi) ** 2 * (np.fft.fftfreq(120)[:, None] ** 2 + np.fft.fftfreq(64) ** 2)
    seen = np.fft.ifft2(np.fft.fft2(np.exp(-lines)) * (1 + area * waves)).real
    return lines, seen, without_flats(tmp_path / "s.h5", seen.astype("f4"))


def test_phase_retrieval_undoes_the_fringes(tmp_path):
    lines, seen, path = fringed_ball(tmp_path)
    with open_quietly(path, values="transmission", **PHASE) as scan:
        assert np.abs(-np.log(seen) - lines).max() > 0.3
        np.testing.assert_allclose(scan.line_integrals().swapaxes(0, 1), lines, atol=2e-4)


def test_phase_retrieval_agrees_with_nabu(tmp_path):
    phase = pytest.importorskip("nabu.preproc.phase")
    _, seen, path = fringed_ball(tmp_path)
    theirs = phase.PaganinPhaseRetrieval(seen.shape[1:], distance=0.05, energy=20, delta_beta=200, pixel_size=2e-6)
    with open_quietly(path, values="transmission", **PHASE) as scan:
        np.testing.assert_allclose(scan.line_integrals()[:, 7], -np.log(theirs(seen[7].astype("f4"))), atol=2e-4)


@pytest.mark.parametrize("options", [{}, PHASE, PHASE | {"bin": 2}])
def test_a_row_does_not_depend_on_the_rows_that_are_read_with_it(tmp_path, options):
    noise = np.random.default_rng(0).normal(size=(30, 120, WIDTH))
    path = without_flats(tmp_path / "n.h5", fringed_ball(tmp_path)[1] + 0.01 * noise)
    with open_quietly(path, values="transmission", **options) as scan:
        scan = scan.moved(4.0, 15.0, noise[:, :2, 0])
        whole = scan.line_integrals(keep_gaps=True)
        for rows in (slice(0, 2), slice(30, 31), slice(3, 60, 25)):
            np.testing.assert_allclose(scan.line_integrals(rows, True), whole[rows], atol=2e-5)
        with scan.spooled(range(20, 40), 2, tmp_path):
            np.testing.assert_allclose(scan.line_integrals(slice(22, 24), True), whole[22:24], atol=2e-5)


def test_a_turn_and_shifts_are_undone(tmp_path):
    def blob(down, right):
        return np.exp(-((down - 9) ** 2 + (right + 12) ** 2) / 18) + np.exp(-((down + 5) ** 2 + right**2) / 30)

    shifts, turn = np.random.default_rng(0).normal(0, 1.5, (30, 2)), np.deg2rad(3)
    v, u = np.mgrid[-20:21, -30:34]
    right, down = u - shifts[:, :1, None], v - shifts[:, 1:, None]
    seen = blob(down * np.cos(turn) + right * np.sin(turn), right * np.cos(turn) - down * np.sin(turn))
    with open_quietly(without_flats(tmp_path / "s.h5", seen), values="line-integrals") as scan:
        upright = scan.moved(3.0, 30.0, shifts).line_integrals()
    assert np.abs(upright - blob(v, u)[:, None])[7:-7].max() < 0.01


def test_unmarked_flats_after_the_scan_join_those_before_it(tmp_path):
    for name, frames in [("flat", flats()), ("dark", darks()), ("rock", np.concatenate([counts(), flats()]))]:
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}_{number:03}.tif", frame, photometric="minisblack")
    for given, count in [(None, 4), (tmp_path / "flat_*.tif", 2)]:
        with open_quietly(tmp_path, angle_range=(0, 180), flats=given) as scan:
            assert len(scan.angles) == 30 and f"{count} flats" in " ".join(scan.notes)
