import numpy as np
import pytest
from discs import all_but_every, decibels, disc_sinogram, half_turn

from fcdm_diffusers.evaluation.baselines import linear
from fcdm_diffusers.physics import find_center
from fcdm_diffusers.recon.tv_fill import grid_size

GEOMETRIES = {
    "centred": (1, 63.5, 1.0),
    "off centre": (1, 72.3, 1.0),
    "small object": (1, 50.0, 0.5),
    "wider than the detector": (1, 60.2, 1.6),
    "full turn": (2, 58.7, 1.0),
    "axis near the left edge": (2, 14.4, 2.0),
    "axis near the right edge": (2, 112.0, 2.0),
}


@pytest.mark.parametrize(("turns", "center", "zoom"), GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_axis_is_found_from_few_views(turns, center, zoom):
    angles = turns * np.random.default_rng(0).permutation(half_turn(31)) + 0.7
    assert find_center(disc_sinogram(angles, 128, center, zoom, 0.003), angles) == pytest.approx(center, abs=0.6)


def test_an_axis_beyond_the_search_is_not_guessed_in_silence():
    with pytest.warns(UserWarning, match="end of the range searched"):
        find_center(disc_sinogram(half_turn(40), 128, 18, zoom=0.3), half_turn(40))


def test_blank_slices_do_not_move_the_axis():
    angles = half_turn(30)
    air = 0.003 * np.random.default_rng(0).standard_normal((30, 96))
    assert find_center([air, disc_sinogram(angles, 96, 52), 0 * air], angles) == pytest.approx(52, abs=0.4)
    assert find_center(0 * air, angles) == 47.5


@pytest.mark.parametrize(("turns", "center", "zoom"), GEOMETRIES.values(), ids=GEOMETRIES)
def test_physics_beats_interpolation(pipe, turns, center, zoom):
    angles, missing = turns * half_turn(126), all_but_every(6, 126)
    full = disc_sinogram(angles, 128, center, zoom, 0.002)
    filled = pipe(full, missing, angles, center, num_inference_steps=0).sinograms
    assert decibels(filled, full) > decibels(linear(full[~missing], angles[~missing], angles, center), full) + 2


def test_stripes_are_carried_and_zingers_do_not_spread_across_the_detector(pipe):
    missing, clean = all_but_every(4, 120), disc_sinogram(half_turn(120), 128)
    spoilt = clean.copy()
    spoilt[:, 40] += 0.5
    spoilt[60, 90] += 20
    change = np.subtract(*(pipe(s, missing, center=63.5, num_inference_steps=0).sinograms for s in (spoilt, clean)))
    np.testing.assert_allclose(change[:, 40], 0.5, atol=0.05)
    assert np.abs(np.delete(change, [40, 90], axis=1)).mean() < 0.004


def test_the_grid_follows_the_views_and_the_noise():
    assert grid_size(100, 300, 300, 0.001) == 300
    assert (
        512 == grid_size(300, 2048, 2048, 0.1) < grid_size(300, 2048, 2048, 0.001) < grid_size(900, 2048, 2048, 0.001)
    )
