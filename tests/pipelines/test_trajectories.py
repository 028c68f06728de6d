from dataclasses import replace

import numpy as np
import pytest
import torch
from discs import decibels
from scipy.ndimage import gaussian_filter
from trajectories import BALLS, exact_views, exact_volume, kinds, orbit

from fcdm_diffusers.physics import ConeBeam, Geometry, TrajectoryProjector

pytestmark = pytest.mark.filterwarnings("ignore:Too few rays")
KINDS, TRUTH = kinds(15), exact_volume((30, 32, 32))


@pytest.mark.parametrize(("kind", "least"), [("helix", 33), ("laminography", 30), ("saddle", 33), ("about x", 31)])
def test_a_volume_comes_back_from_few_views(pipe, kind, least):
    out = pipe.reconstruct(exact_views(KINDS[kind], noise=0.003), geometry=KINDS[kind], return_std=True)
    assert decibels(out.images, TRUTH) > least and out.geometry is KINDS[kind]
    assert (np.abs(out.images - TRUTH) < 1.645 * out.std)[TRUTH > 0].mean() > 0.7


def test_a_part_of_the_object_in_other_voxels_is_that_part(pipe):
    geometry = Geometry.from_vectors(0.5 * KINDS["helix"].vectors, 16, 38, (5, 8, 11), voxel_size=1.0)
    balls = [(*np.divide(ball[:4], 2), 2 * ball[4]) for ball in BALLS]
    images = pipe.reconstruct(exact_views(KINDS["helix"], noise=0.003), geometry=geometry).images
    assert decibels(images, exact_volume((5, 8, 11), balls)) > 24


def test_a_plate_wider_than_the_detector_keeps_its_level(pipe):
    plate = 0.05 * (gaussian_filter(np.random.default_rng(0).normal(size=(8, 90, 90)), 2) > -0.04).astype(np.float32)
    whole, part = (
        Geometry.from_vectors(orbit(20, lean=30, parallel=True), 22, 26, (8, n, n), 1.0, True) for n in (90, 18)
    )
    images = pipe.reconstruct(TrajectoryProjector(whole).project(torch.tensor(plate)), geometry=part).images
    assert images.mean() == pytest.approx(plate[:, 36:54, 36:54].mean(), rel=0.03)
    assert decibels(images, plate[:, 36:54, 36:54]) > 15


def test_voxels_that_no_ray_reaches_are_warned_of_and_have_large_error_bars(pipe):
    geometry = Geometry.from_vectors(orbit(15), 12, 38, (30, 32, 32), 1.0)
    with pytest.warns(UserWarning, match=r"Too few rays reach the slices 0:\d+ and \d+:30"):
        out = pipe.reconstruct(exact_views(geometry, noise=0.003), geometry=geometry, return_std=True)
    assert decibels(out.images[12:18], TRUTH[12:18]) > 29
    assert out.std[:6].min() > 0.005 > 3 * np.median(out.std[13:17])


def test_filled_views_keep_the_measured_ones_and_do_not_mix_the_turns(pipe):
    angles, beam = np.arange(89) * 2 * np.pi / 30, ConeBeam(90, 180, 2, sense=-1)
    dense = Geometry.helical(angles, 16, 38, 13.0, 19.2, beam)
    exact, sparse = (
        exact_views(dense, noise=0.003),
        Geometry.helical(angles[::2], 16, 38, 13.0, beam=replace(beam, sense=None)),
    )
    out = pipe(exact[:, ::2], geometry=sparse, target_angles=angles, return_std=True)
    assert out.geometry.center == pytest.approx(19.2, abs=0.1) and out.geometry.beam.sense == -1
    assert np.array_equal(out.sinograms[:, ::2], exact[:, ::2])
    lines = (exact[:, :-2:2] + exact[:, 2::2]) / 2
    assert decibels(out.sinograms[:, 1::2], exact[:, 1::2]) > decibels(lines, exact[:, 1::2]) + 5
    assert 0.75 < (np.abs(out.sinograms - exact) < 1.645 * out.std)[:, 1::2].mean() < 0.995


def test_views_and_targets_may_come_in_any_order(pipe):
    dense, order = kinds(30)["laminography"], np.random.default_rng(0).permutation(30)
    exact, measured = exact_views(dense, noise=0.003), order[order % 2 == 0]
    filled = pipe(exact[:, measured], geometry=dense.select(measured), target_geometry=dense.select(order)).sinograms
    assert np.array_equal(filled[:, order % 2 == 0], exact[:, measured]) and decibels(filled, exact[:, order]) > 38


def test_the_poses_between_those_of_a_helix_are_on_it():
    dense = Geometry.from_vectors(orbit(61, 3, rise=42), 16, 38)
    np.testing.assert_allclose(dense.select(np.s_[::3]).subdivided(3).vectors, dense.vectors, atol=1e-6)
    assert dense.voxel_size == 1 and dense.shape == pytest.approx((57, 38, 38), abs=1)


def changed(view, place, value):
    vectors = orbit(8)
    vectors[view, place] = value
    return vectors


@pytest.mark.parametrize(
    ("vectors", "more", "message"),
    [
        (changed(3, 4, np.nan), {}, "view 3 are not all finite"),
        (orbit(8)[:, :9], {}, r"\(views, 12\)"),
        (changed(2, np.s_[9:], 0), {}, "view 2 give no detector"),
        (orbit(8, parallel=True), {}, "say that it is parallel"),
        (
            orbit(8) + np.tile([0, 0, 500], 4) * np.repeat([1, 1, 0, 0], 3),
            {"shape": (30, 32, 32)},
            "0 of the 8 views see",
        ),
        (orbit(8), {"shape": (30, 32)}, "three whole numbers"),
        (orbit(8), {"voxel_size": 1000}, "in the unit of"),
    ],
)
def test_vectors_that_cannot_be_are_refused(vectors, more, message):
    with pytest.raises(ValueError, match=message):
        Geometry.from_vectors(vectors, 16, 38, **more)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"geometry": KINDS["saddle"]}, r"geometry has \(36, 15, 38\)"),
        ({"center": 3}, "in the place of angles"),
        ({"target_angles": [0.0]}, "Give target_geometry"),
    ],
)
def test_a_call_that_contradicts_its_geometry_is_refused(pipe, more, message):
    with pytest.raises(ValueError, match=message):
        pipe(np.ones((16, 46, 38)), **{"geometry": KINDS["helix"]} | more)
