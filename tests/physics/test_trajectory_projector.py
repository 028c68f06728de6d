import numpy as np
import pytest
import torch
from balls import cone_of
from discs import decibels
from fan_discs import scan_arc
from scipy.spatial.transform import Rotation
from threads import torch_threads
from trajectories import exact_views, exact_volume, kinds, orbit

from fcdm_diffusers.physics import ConeProjector, Geometry, NufftProjector, TrajectoryProjector
from fcdm_diffusers.physics.projectors.trajectory import PosedRays

KINDS = kinds(7)


def any_poses(seed):
    """From all sides, with slanted detectors, and pixels that are neither square nor of the voxels' size."""
    rng = np.random.default_rng(seed)
    views, rows, columns, *shape = rng.integers([4, 1, 8, 1, 5, 5], [9, 30, 30, 36, 24, 24]).tolist()
    parallel = seed % 3 == 0
    vectors = orbit(views, focal=rng.uniform(60, 200), parallel=parallel).reshape(-1, 4, 3)
    vectors[:, 1:] += rng.normal(size=(views, 3, 3)) * [[2], [0.2], [0.2]]
    vectors[:, 2:] *= rng.uniform(0.4, 2, (2, 1))
    vectors = vectors @ Rotation.random(views, random_state=seed).as_matrix()
    projector = TrajectoryProjector(Geometry.from_vectors(vectors.reshape(-1, 12), rows, columns, shape, 1.0, parallel))
    return projector, *(torch.tensor(rng.normal(size=size)) for size in [shape, (rows, views, columns)])


@pytest.mark.parametrize("seed", range(12))
def test_backprojection_is_the_adjoint_and_the_tuned_form_is_the_plain_one(seed):
    projector, x, y = any_poses(seed)
    views, volume = projector.project(x), projector.backproject(y)  # Doubles take the plain form.
    torch.testing.assert_close((views * y).sum(), (x * volume).sum())
    for tuned, plain in [(projector.project(x.float()), views), (projector.backproject(y.float()), volume)]:
        assert plain.any()
        torch.testing.assert_close(tuned.double(), plain, rtol=0, atol=5e-4 * float(plain.abs().max()))


def test_the_gradient_is_the_adjoint_and_volumes_come_in_batches():
    projector, x, y = any_poses(1)
    both = torch.stack([x, 2 * x]).float().requires_grad_()
    (projector.project(both) * y.float()).sum().backward()
    torch.testing.assert_close(both.grad[1], projector.backproject(y.float()))


@pytest.mark.parametrize("kind", KINDS)
def test_balls_project_to_their_chords(kind):
    geometry = KINDS[kind]
    views = TrajectoryProjector(geometry).project(torch.tensor(exact_volume(geometry.shape)))
    assert decibels(views, exact_views(geometry)) > 40


@pytest.mark.parametrize("seed", range(3))
def test_a_ball_projects_to_its_chords_from_any_side(seed):
    geometry, balls = any_poses(seed)[0].geometry, [(1, -2, 0.5, 9, 1.0)]
    geometry = Geometry.from_vectors(geometry.vectors, 24, 24, (22, 25, 24), 1.0, geometry.parallel)
    views = TrajectoryProjector(geometry).project(torch.tensor(exact_volume(geometry.shape, balls)))
    assert decibels(views, exact_views(geometry, balls)) > 32


@pytest.mark.parametrize("kind", KINDS)
def test_slabs_sum_to_the_whole_and_threads_change_nothing(kind):
    projector, volume = TrajectoryProjector(geometry := KINDS[kind]), torch.tensor(exact_volume((30, 32, 32)))
    whole, part, rays = (
        projector.project(volume),
        range(5, 12),
        PosedRays(geometry.poses, (32, 32), -15, geometry.flatness),
    )
    views = torch.zeros_like(whole[5:12])
    for slab in (range(9), range(9, 30)):
        rays.add_views(volume[slab.start : slab.stop], slab, views, part)
    torch.testing.assert_close(views, whole[5:12], rtol=0, atol=1e-4)
    back = projector.backproject(whole)
    with torch_threads(3):
        assert torch.equal(projector.project(volume), whole) and torch.equal(projector.backproject(whole), back)


@pytest.mark.parametrize("more", [{}, {"sense": -1, "source_row": 5.3}, {"source_column": 10.0}, None])
def test_a_circle_turns_into_vectors_that_give_its_own_views(more):
    angles, volume = scan_arc(5, 360), torch.tensor(exact_volume((30, 32, 32)))
    beam = None if more is None else cone_of(25, 32, **more)
    own = ConeProjector(angles, 32, 16.7, beam=beam) if beam else NufftProjector(angles, 32, 16.7)
    posed = TrajectoryProjector(Geometry.circular(angles, 30, 32, 16.7, beam))
    assert decibels(posed.project(volume), own.project(volume).numpy()) > (70 if beam else 48)


@pytest.mark.parametrize(("kind", "least"), [("helix", 30), ("saddle", 27), ("about x", 30)])
def test_fbp_gives_the_attenuation(kind, least):
    geometry, truth = kinds(90)[kind], exact_volume((30, 32, 32))
    volume = TrajectoryProjector(geometry).fbp(torch.tensor(exact_views(geometry)))
    assert float(volume[truth > 0.01].mean()) == pytest.approx(
        truth[truth > 0.01].mean(), rel=0.08 if kind == "saddle" else 0.03
    )
    assert decibels(volume, truth) > least


def test_fbp_of_a_laminography_gives_all_but_the_missing_cone():
    geometry, truth = kinds(90)["laminography"], np.pad(exact_volume((30, 32, 32)), 32)
    z, y, x = np.meshgrid(*map(np.fft.fftfreq, truth.shape), indexing="ij")
    measured = np.fft.ifftn(np.fft.fftn(truth) * (np.hypot(x, y) >= np.abs(z) * np.tan(np.pi / 6))).real
    volume = TrajectoryProjector(geometry).fbp(torch.tensor(exact_views(geometry)))
    assert decibels(volume[6:-6, 6:-6, 6:-6], measured[38:-38, 38:-38, 38:-38]) > 28
