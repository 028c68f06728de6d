import importlib.util
from functools import partial

import numpy as np
import pytest
import torch
from discs import decibels, disc_image, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram, scan_arc
from skimage.transform import iradon, radon

from fcdm_diffusers.geometry.angles import find_neighbours, match_angles, turn_of, view_shares
from fcdm_diffusers.physics import FanProjector, NufftProjector, TorchRadonProjector, fbp
from fcdm_diffusers.physics.filters import median5
from fcdm_diffusers.physics.interpolation import interpolate_views
from fcdm_diffusers.physics.tv import TVGrid

HAS_TORCH_RADON = importlib.util.find_spec("torch_radon") is not None
SENSES = pytest.mark.parametrize("sense", [1, -1])
BEAMS = pytest.mark.parametrize("sense", [None, 1, -1], ids=["parallel", "fan", "reversed fan"])


def projector_kind(sense, columns, degrees=35):
    return NufftProjector if sense is None else partial(FanProjector, beam=fan_of(degrees, columns, sense))


@BEAMS
@pytest.mark.parametrize("seed", range(8))
def test_backprojection_is_the_adjoint(seed, sense):
    rng = np.random.default_rng(seed)
    views, columns, size = rng.integers(1, 30), rng.integers(8, 70), rng.integers(8, 70)
    kind = projector_kind(sense, columns)
    projector = kind(rng.uniform(-7, 7, views), columns, rng.uniform(0, columns), size, rng.uniform(0.5, 3))
    x, y = torch.tensor(rng.normal(size=(2, size, size))), torch.tensor(rng.normal(size=(2, views, columns)))
    torch.testing.assert_close((projector.project(x) * y).sum(), (x * projector.backproject(y)).sum())


@BEAMS
@pytest.mark.parametrize("seed", range(6))
def test_discs_project_to_their_chords(seed, sense):
    rng = np.random.default_rng(seed)
    angles, columns, size = rng.uniform(-7, 7, 20), int(rng.integers(90, 130)), int(rng.integers(100, 200))
    center = columns * rng.uniform(0.2, 0.8)
    projector = projector_kind(sense, columns, 5 + 11 * seed)(angles, columns, center, size, columns / size)
    sinogram = projector.project(torch.tensor(disc_image(size) / columns))
    exact = fan_sinogram(angles, columns, center, projector.beam) if sense else disc_sinogram(angles, columns, center)
    assert decibels(sinogram, exact) > 48


@SENSES
def test_a_fan_agrees_with_astra(sense):
    astra = pytest.importorskip("astra")
    image, angles, beam = disc_image(128), scan_arc(50, 360), fan_of(40, 150, sense)
    width, beyond = beam.column_width, beam.detector_distance - beam.source_distance
    # Our sense -1 is ASTRA's. For +1 its source is on the other side, and its detector reversed.
    geometry = astra.create_proj_geom(
        "fanflat",
        beam.pixel_size / width,
        150,
        angles + np.pi * (sense > 0),
        beam.source_distance / width,
        beyond / width,
    )
    projector = astra.create_projector("strip_fanflat", geometry, astra.create_vol_geom(128, 128))
    data, theirs = astra.create_sino(image, projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    ours = FanProjector(angles, 150, size=128, beam=beam).project(torch.tensor(image))
    assert decibels(ours, theirs[:, ::-sense]) > 48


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


@SENSES
@pytest.mark.parametrize("degrees", [10, 50])
@pytest.mark.parametrize("scan", ["full", "short", "three quarters", "shuffled across zero", "uneven"])
def test_fan_fbp_gives_the_attenuation_of_full_turns_and_short_scans(scan, degrees, sense):
    beam, short = fan_of(degrees, 96, sense), scan_arc(240, 181 + degrees)
    angles = {
        "full": scan_arc(360, 360),
        "short": short,
        "three quarters": scan_arc(300, 270),
        "shuffled across zero": np.random.default_rng(0).permutation((5 - short) % (2 * np.pi)),
        "uneven": np.r_[scan_arc(240, 360), scan_arc(120, 180) + 0.01],
    }[scan]
    image = 96 * fbp(torch.tensor(fan_sinogram(angles, 96, 50.3, beam)), angles, 50.3, beam).numpy()
    assert image[44:52, 44:52].mean() == pytest.approx(1, abs=0.02)
    assert decibels(image[16:80, 16:80], disc_image(96)[16:80, 16:80]) > 36


@BEAMS
def test_gradients(sense):
    projector = projector_kind(sense, 8)([0.1, 1.0, 2.5], 8, 3.2)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(projector.project, torch.randn(8, 8, dtype=torch.float64, requires_grad=True))
    assert torch.autograd.gradcheck(projector.fbp, torch.randn(3, 8, dtype=torch.float64, requires_grad=True))


@BEAMS
def test_a_wrong_shape_is_shown(sense):
    with pytest.raises(ValueError, match=r"\(9, 8\)"):
        projector_kind(sense, 8)([0.0], 8).project(torch.zeros(9, 8))


def test_the_solvers_convolution_is_projection_and_backprojection():
    grid = TVGrid(NufftProjector(np.random.default_rng(0).uniform(0, 3, 17), 80, 41.3, 48, 1.3), torch.device("cpu"))
    image = torch.tensor(disc_image(48))
    slow = grid.projector.backproject(grid.weigh(grid.projector.project(image)))
    assert decibels(grid.normal(image) * grid.disc, (slow * grid.disc).numpy()) > 50


@BEAMS
@pytest.mark.parametrize("angles", [half_turn(5), 2 * half_turn(60), np.tile(half_turn(8), 6), half_turn(300)[:90]])
def test_the_solvers_step_is_stable(angles, sense):
    grid = TVGrid(projector_kind(sense, 80)(angles, 80, size=64), torch.device("cpu"))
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


def test_a_lean_fan_agrees_within_the_disc_even_on_white_noise():
    inside = torch.from_numpy(np.hypot(*np.mgrid[:96, :96] - 47.5) < 48)
    image = torch.randn(96, 96, generator=torch.Generator().manual_seed(0)) * inside
    exact, lean = (
        FanProjector(np.arange(41) * 0.153, 128, 64.3, 96, beam=fan_of(35, 128, 1), lean=one) for one in (False, True)
    )
    views = exact.project(image)
    assert (lean.project(image) - views).norm() < 0.01 * views.norm()
    assert ((lean.backproject(views) - (back := exact.backproject(views))) * inside).norm() < 0.01 * back.norm()
