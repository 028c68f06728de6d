import importlib.util

import numpy as np
import pytest
import torch
from discs import decibels, disc_image, disc_sinogram, half_turn
from skimage.transform import iradon, radon

from fcdm_diffusers.physics import NufftProjector, TorchRadonProjector, fbp
from fcdm_diffusers.physics.filters import median5
from fcdm_diffusers.physics.geometry import find_neighbours, match_angles, turn_of, view_shares
from fcdm_diffusers.physics.interpolation import interpolate_views
from fcdm_diffusers.physics.tv import TVGrid

HAS_TORCH_RADON = importlib.util.find_spec("torch_radon") is not None


@pytest.mark.parametrize("seed", range(8))
def test_backprojection_is_the_adjoint(seed):
    rng = np.random.default_rng(seed)
    views, columns, size = rng.integers(1, 30), rng.integers(8, 70), rng.integers(8, 70)
    projector = NufftProjector(rng.uniform(-7, 7, views), columns, rng.uniform(0, columns), size, rng.uniform(0.5, 3))
    x, y = torch.tensor(rng.normal(size=(2, size, size))), torch.tensor(rng.normal(size=(2, views, columns)))
    torch.testing.assert_close((projector.project(x) * y).sum(), (x * projector.backproject(y)).sum())


@pytest.mark.parametrize("seed", range(6))
def test_discs_project_to_their_chords(seed):
    rng = np.random.default_rng(seed)
    angles, columns, size = rng.uniform(-7, 7, 20), int(rng.integers(90, 130)), int(rng.integers(100, 200))
    center = columns * rng.uniform(0.2, 0.8)
    projector = NufftProjector(angles, columns, center, size, columns / size)
    sinogram = projector.project(torch.tensor(disc_image(size) / columns))
    assert decibels(sinogram, disc_sinogram(angles, columns, center)) > 48


def test_agrees_with_scikit_image():
    image, angles = disc_image(101), half_turn(160)  # On an odd grid, its axis is ours.
    theirs = radon(image, np.rad2deg(angles)).T
    assert decibels(NufftProjector(angles, 101).project(torch.tensor(image)), theirs) > 48
    inside = np.hypot(*np.mgrid[-50:51, -50:51]) < 48
    assert (
        decibels(fbp(torch.tensor(theirs), angles).numpy()[inside], iradon(theirs.T, np.rad2deg(angles))[inside]) > 39
    )


@pytest.mark.parametrize("angles", [half_turn(200), 2 * half_turn(200), np.r_[half_turn(200), half_turn(400)[:200]]])
def test_fbp_gives_the_attenuation_whatever_the_angles(angles):
    image = 96 * fbp(torch.tensor(disc_sinogram(angles, 96, 50.3)), angles, 50.3).numpy()
    assert image[44:52, 44:52].mean() == pytest.approx(1, abs=0.02)
    assert decibels(image[16:80, 16:80], disc_image(96)[16:80, 16:80]) > 36


def test_gradients():
    projector = NufftProjector([0.1, 1.0, 2.5], 8, 3.2)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(projector.project, torch.randn(8, 8, dtype=torch.float64, requires_grad=True))
    assert torch.autograd.gradcheck(projector.fbp, torch.randn(3, 8, dtype=torch.float64, requires_grad=True))


def test_a_wrong_shape_is_shown():
    with pytest.raises(ValueError, match=r"\(9, 8\)"):
        NufftProjector([0.0], 8).project(torch.zeros(9, 8))


def test_the_solvers_convolution_is_projection_and_backprojection():
    grid = TVGrid(NufftProjector(np.random.default_rng(0).uniform(0, 3, 17), 80, 41.3, 48, 1.3), torch.device("cpu"))
    image = torch.tensor(disc_image(48))
    slow = grid.projector.backproject(grid.weigh(grid.projector.project(image)))
    assert decibels(grid.normal(image) * grid.disc, (slow * grid.disc).numpy()) > 50


@pytest.mark.parametrize("angles", [half_turn(5), 2 * half_turn(60), np.tile(half_turn(8), 6), half_turn(300)[:90]])
def test_the_solvers_step_is_stable(angles):
    grid = TVGrid(NufftProjector(angles, 80, size=64), torch.device("cpu"))
    image = torch.randn(64, 64, generator=torch.Generator().manual_seed(1))
    for _ in range(60):
        image = grid.normal(image / image.norm()) * grid.disc
    assert image.norm() < 1.15  # FISTA holds up to 4/3.


def test_angles():
    assert turn_of(half_turn(9) - 1) == turn_of(np.linspace(0, np.pi, 9)) == np.pi
    assert turn_of(2 * half_turn(4)) == 2 * np.pi
    np.testing.assert_allclose(view_shares(np.array([0, 1, 1, np.pi])), np.pi / 4, rtol=1e-4)
    assert match_angles(np.array([1.0, 0.0]), np.array([2 * np.pi - 1e-8, 0.5, 1 + 4 * np.pi])).tolist() == [1, -1, 0]
    near = find_neighbours(np.array([2.0, 0.0, 1.0]), np.array([0.25, 3.0]))
    assert near.index.tolist() == [[1, 0], [2, 1]] and near.mirrored.tolist() == [[False, False], [False, True]]
    np.testing.assert_allclose(near.weight[:, 0], [0.75, 0.25])


def test_interpolation_closes_a_half_turn_on_its_mirror_image():
    angles, beyond = half_turn(90) + 5, np.array([4.99, 8.13, 9.0])
    estimate = interpolate_views(torch.tensor(disc_sinogram(angles, 96, 51)), angles, beyond, 51)
    assert decibels(estimate, disc_sinogram(beyond, 96, 51)) > 50


def test_median5():
    views = torch.randn(20, 30, generator=torch.Generator().manual_seed(0))
    assert torch.equal(median5(views)[:, 2:-2], views.unfold(1, 5, 1).median(-1).values)


@pytest.mark.skipif(HAS_TORCH_RADON, reason="torch-radon is installed")
def test_asking_for_torch_radon_without_it_says_how_to_install_it(pipe):
    with pytest.raises(ImportError, match="conda install -c conda-forge carterbox-torch-radon"):
        pipe(disc_sinogram(half_turn(16), 32), np.arange(16) % 2, projector="torch-radon")


@pytest.mark.skipif(not (HAS_TORCH_RADON and torch.cuda.is_available()), reason="needs torch-radon and CUDA")
def test_torch_radon_agrees_with_the_default_projector():
    geometry, image = (half_turn(60), 128, 60.4, 96, 1.25), torch.tensor(disc_image(96), device="cuda")
    ours, theirs = NufftProjector(*geometry), TorchRadonProjector(*geometry)
    sinogram = ours.project(image)
    assert decibels(theirs.project(image).cpu(), sinogram.cpu().numpy()) > 35
    assert decibels(theirs.backproject(sinogram).cpu(), ours.backproject(sinogram).cpu().numpy()) > 35
