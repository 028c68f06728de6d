import numpy as np
import pytest

from fcdm_diffusers.volumes.grid import plan_views

EVEN = np.arange(30) * 6.0
GOLDEN = np.arange(30) * 90 * (5**0.5 - 1)


def plan(degrees, views=None, columns=96, planned=None, **more):
    return plan_views(np.deg2rad(degrees), np.deg2rad(degrees if planned is None else planned), columns, views, **more)


@pytest.mark.parametrize(
    ("degrees", "start", "turn", "views", "measured"),
    [
        pytest.param(EVEN, 0, 180, 90, 30, id="even"),
        pytest.param(EVEN - 90, -90, 180, 90, 30, id="from -90"),
        pytest.param(EVEN + 2, 2, 180, 90, 30, id="from 2"),
        pytest.param(EVEN + 737.3, 737.3, 180, 90, 30, id="third turn"),
        pytest.param((EVEN + 300) % 360, 300, 180, 90, 30, id="wrapped"),
        pytest.param(180 - EVEN, 6, 180, 90, 30, id="descending"),
        pytest.param(np.r_[EVEN[::2], EVEN[1::2]], 0, 180, 90, 30, id="interlaced"),
        pytest.param(np.r_[EVEN, 180], 0, 182, 91, 31, id="end point"),
        pytest.param(np.arange(34) * 6.0, 0, 200, 100, 34, id="overscan"),
        pytest.param(np.r_[EVEN, 90, 0], 0, 180, 90, 30, id="return views"),
        pytest.param(np.r_[EVEN, 270], 0, 180, 90, 30, id="stray view"),
        pytest.param(np.delete(EVEN, [4, 5, 17]), 0, 180, 30, 27, id="gaps"),
        pytest.param(EVEN[:-2], 0, 180, 30, 28, id="ended early"),
        pytest.param(EVEN[2:], 0, 180, 30, 28, id="began late"),
        pytest.param(EVEN[[1, 3, 6, 11, 13, 20, 24, 27]], 0, 180, 30, 8, id="no two adjacent"),
        pytest.param(np.arange(31) * 12.0, 0, 364, 91, 31, id="full turn with end point"),
        pytest.param(np.arange(90) * 12.0 - 180, -180, 360, 90, 30, id="three turns"),
        pytest.param(np.arange(32) * 22.5 + np.repeat([0, 11.25], 16), 0, 360, 96, 32, id="interlaced turns"),
    ],
)
def test_default_grid(degrees, start, turn, views, measured):
    grid = plan(degrees)
    np.testing.assert_allclose(grid.degrees, start + np.arange(views) * turn / views, atol=1e-6)
    assert grid.measured.sum() == measured
    for view, sources in grid.sources.items():
        np.testing.assert_allclose((degrees[sources] - grid.degrees[view] + 180) % 360, 180, atol=1e-6)


@pytest.mark.parametrize(("modulus", "turn"), [(180, 180), (360, 360), (np.inf, 360)])
def test_golden_angles_are_evidence_and_keep_their_places(modulus, turn):
    grid = plan(GOLDEN % modulus)
    assert np.allclose(grid.degrees, np.arange(90) * turn / 90)
    assert "not evenly spaced" in grid.warning
    moved = (np.rad2deg(grid.scan_angles) - GOLDEN % modulus + 180) % 360 - 180
    assert np.abs(moved).max() < turn / 90 / 40


@pytest.mark.parametrize("seed", range(10))
def test_jitter_is_snapped_to_the_scans_own_grid(seed):
    random = np.random.default_rng(seed)
    kept = np.sort(random.choice(180, 60, replace=False))
    grid = plan(kept + random.normal(0, 0.02, 60))
    np.testing.assert_allclose(grid.degrees, np.arange(180), atol=1e-6)
    np.testing.assert_array_equal(np.flatnonzero(grid.measured), kept)
    np.testing.assert_array_equal(grid.scan_angles, grid.angles[kept])


def test_jitter_that_would_blur_a_wide_detector_is_not_snapped():
    degrees = EVEN + np.resize([0, 0.1, 0, -0.1], 30)
    assert plan(degrees, 60, columns=96).measured.sum() == 30
    assert plan(degrees, 60, columns=4000).measured.sum() == 15


def test_the_arc_is_that_of_the_frames_taken_not_of_those_that_survived():
    planned = np.arange(30) * 12.0 + 5
    grid = plan(planned[2:17], planned=planned)
    np.testing.assert_allclose(grid.degrees, planned)


def test_views_off_the_grid_are_not_copied():
    assert np.flatnonzero(plan(EVEN, 45).measured).tolist() == list(range(0, 45, 3))


def test_repeats_are_averaged_only_if_they_are_the_rule():
    assert plan(np.repeat(EVEN, 2), 30).sources[1].tolist() == [2, 3]
    assert plan(np.r_[EVEN, 6], 30).sources[1].tolist() == [1]


def test_too_many_views_are_refused():
    with pytest.raises(ValueError, match="200,000"):
        plan(EVEN, 10**9)


def assert_keeps_all(grid, degrees):
    assert grid.warning is None and grid.measured.sum() == len(degrees)
    np.testing.assert_allclose(np.diff(grid.degrees), grid.degrees[1] - grid.degrees[0])
    for view, sources in grid.sources.items():
        np.testing.assert_allclose((degrees[sources] - grid.degrees[view] + 180) % 360, 180, atol=0.02)


UNEVEN_STEPS = {
    "every fourth of 181": np.arange(0, 181, 4) * 180 / 181,
    "fly scan, step rounded up": np.arange(300) * 0.60207,
    "fly scan, step rounded down": np.arange(300) * 0.598,
    "fly scan past the half turn": 3.3 + np.arange(301) * 0.6007,
    "logged to two decimals": np.round(np.arange(300) * 0.59931, 2),
    "descending": 90 - np.arange(26) * 7.0,
    "full turn": np.arange(52) * 7.0,
    "full turn with overscan": np.arange(55) * 7.0,
    "full turn, wrapped": (200 + np.arange(52) * 7.0) % 360,
    "float32": (np.arange(300) * 0.60207).astype("f4").astype(float),
}


@pytest.mark.parametrize("degrees", UNEVEN_STEPS.values(), ids=UNEVEN_STEPS)
@pytest.mark.parametrize("factor", [None, 1, 3])
def test_a_step_that_does_not_divide_the_turn_keeps_every_view(degrees, factor):
    grid = plan(degrees, columns=4 * len(degrees), factor=factor)
    assert_keeps_all(grid, degrees)
    assert set(np.diff(np.flatnonzero(grid.measured))) == {factor or 4}


def test_any_even_scan_keeps_every_view():
    random = np.random.default_rng(0)
    for _ in range(200):
        count, turn = random.integers(12, 400), random.choice([180, 360])
        degrees = random.uniform(-180, 180) + np.arange(count) * turn / count * random.uniform(0.97, 1.03)
        degrees = np.delete(degrees, random.integers(1, count - 1, random.integers(3)))[:: random.choice([1, -1])]
        assert_keeps_all(plan(degrees, columns=512, factor=int(random.integers(1, 6))), degrees)


def test_views_that_leave_measured_ones_out_name_the_factor_that_keeps_them():
    grid = plan(UNEVEN_STEPS["every fourth of 181"], 184)
    np.testing.assert_allclose(grid.degrees, np.arange(184) * 180 / 184)
    assert f"leaves out {46 - grid.measured.sum()} of the 46" in grid.warning and "--factor 4 " in grid.warning
    assert plan(EVEN, 120).warning is None


def test_views_and_factor_exclude_each_other():
    with pytest.raises(ValueError, match="not both"):
        plan(EVEN, 60, factor=2)
    with pytest.raises(ValueError, match="--factor 10000 gives 300,000"):
        plan(EVEN, factor=10_000)


@pytest.mark.parametrize("start", [0, 17, 300])
@pytest.mark.parametrize("count", [33, 40, 60], ids=["198°", "240°", "full turn"])
def test_a_fan_beam_grid_covers_the_scans_own_arc(start, count):
    degrees = start + np.arange(count) * 6.0
    for asked in ({"factor": 3}, {"views": 3 * count}):
        grid = plan(degrees % 360 if count < 60 else degrees, opening=0.2, **asked)
        np.testing.assert_allclose(grid.degrees, start + np.arange(3 * count) * 2.0, atol=1e-6)
        assert_keeps_all(grid, degrees)


def test_a_fans_missing_wedge_is_filled_up_to_a_short_scan():
    degrees = 40 + np.arange(31) * 2.0
    grid = plan(degrees, opening=np.deg2rad(15))
    np.testing.assert_allclose(grid.degrees, 40 + np.arange(99) * 2.0, atol=1e-6)
    assert_keeps_all(grid, degrees)
