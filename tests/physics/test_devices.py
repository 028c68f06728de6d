"""The plain torch forms, which other devices take, run here on the CPU beside the compiled loops."""

import numpy as np
import pytest
import torch
from discs import decibels, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram
from torch.overrides import TorchFunctionMode

from fcdm_diffusers.physics import compiled
from fcdm_diffusers.physics.filters import blur, median_view
from fcdm_diffusers.physics.interpolation import extend_views, pad_views
from fcdm_diffusers.physics.operators import make_projector
from fcdm_diffusers.physics.projectors import gridding
from fcdm_diffusers.physics.projectors.fourier import FourierSlices
from fcdm_diffusers.physics.tv import TVGrid
from fcdm_diffusers.physics.volume.descent import Descent
from fcdm_diffusers.physics.volume.stacks import HeldStack

BEAMS = pytest.mark.parametrize("beam", [None, fan_of(35, 48, -1)], ids=["parallel", "fan"])


def take_the_torch_forms(monkeypatch):
    monkeypatch.setattr(compiled, "runs_compiled", lambda tensor: False)
    monkeypatch.setattr(gridding, "_POINTS_AT_ONCE", 500)


class HostTrips(TorchFunctionMode):
    """Notes the shape of each array that would leave a device. A few numbers for a decision are no array."""

    def __init__(self):
        super().__init__()
        self.shapes, self.begun = [], False

    def begin(self):
        """The views are read on the host, so what comes before the first projection does not count."""
        self.shapes, self.begun = self.shapes if self.begun else [], True

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in ("cpu", "numpy", "__array__", "tolist") and args[0].numel() > 64:
            self.shapes.append(tuple(args[0].shape))
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("dtype, error", [(torch.float32, 1e-4), (torch.float64, 3e-8)])
@pytest.mark.parametrize("size, pixel", [(37, 1.0), (64, 1.7), (5, 0.5)])
def test_the_slices_are_the_sums_of_the_fourier_transform(size, pixel, dtype, error):
    rng = np.random.default_rng(0)
    angles, image = np.r_[rng.uniform(-7, 7, 6), np.arange(4) * np.pi / 2], rng.normal(size=(size, size))
    slices, at = FourierSlices(angles, 80, size, pixel), 2j * np.pi * pixel * (np.arange(size) - (size - 1) / 2)
    down, right = (
        np.exp(np.outer(way, slices.frequencies)[..., None] * at) for way in (np.sin(angles), -np.cos(angles))
    )
    exact = pixel**2 * ((down @ image) * right).sum(-1)
    found = slices.forward(torch.tensor(image, dtype=dtype)).numpy()
    assert np.linalg.norm(found - exact) < error * np.linalg.norm(exact)


@BEAMS
@pytest.mark.parametrize("dtype, agreement", [(torch.float32, 85), (torch.float64, 220)])
def test_both_forms_of_a_projector_agree(monkeypatch, beam, dtype, agreement):
    rng = np.random.default_rng(0)
    projector = make_projector(rng.uniform(-7, 7, 23), 48, 20.7, 41, 1.2, beam)
    images, views = (torch.tensor(rng.normal(size=shape), dtype=dtype) for shape in [(2, 41, 41), (2, 23, 48)])
    tuned = projector.project(images), projector.fbp(views)
    take_the_torch_forms(monkeypatch)
    for ours, theirs in zip((projector.project(images), projector.fbp(views)), tuned, strict=True):
        assert decibels(ours, theirs.numpy()) > agreement


@BEAMS
def test_a_projector_needs_no_value_on_the_host(beam):
    """The meta device has shapes alone, and fails if a value is read or a tensor of another device joins in."""
    projector = make_projector(half_turn(9), 48, beam=beam)
    assert projector.fbp(projector.project(torch.empty(2, 48, 48, device="meta"))).is_meta


@BEAMS
def test_a_row_stays_on_the_device_from_its_views_to_its_result(monkeypatch, pipe, beam):
    angles = half_turn(20) * (2 if beam else 1)
    views = fan_sinogram(angles, 48, 23.5, beam) if beam else disc_sinogram(angles, 48, 23.5)
    given = {"sinogram": torch.tensor(views), "angles": angles, "center": 23.5, "beam": beam, "output_type": "pt"}
    tuned = pipe.reconstruct(**given).images
    monkeypatch.setattr(compiled, "runs_compiled", lambda tensor: trips.begin())
    with HostTrips() as trips:
        plain = pipe.reconstruct(**given).images
    surveys = {(1, 5 + count * 48) for count in (20, 15)}  # Of all views, and of those that the safety net keeps.
    assert trips.begun and set(trips.shapes) <= {(1, 48, 48), *surveys}
    assert decibels(plain, tuned.numpy()) > 55
    with HostTrips() as trips:
        pipe(**given, target_angles=angles + 0.05)
    assert trips.begun and set(trips.shapes) <= {(1, 40, 48), *surveys}


@pytest.mark.parametrize("positive", [True, False])
def test_both_forms_of_total_variation_agree(monkeypatch, positive):
    grid, random = TVGrid(make_projector(half_turn(9), 48, size=37), torch.device("cpu")), np.random.default_rng(0)
    start, misfit, weight = (torch.tensor(random.random(shape, "f")) for shape in [(37, 37), (2, 9, 48), (2, 1, 1)])
    given = start, 20 * (misfit - 0.7), 0.1 * weight, 12, positive
    tuned = grid.solve(*given)
    take_the_torch_forms(monkeypatch)
    assert (tuned.min() >= 0) == positive and decibels(grid.solve(*given), tuned.numpy()) > 90


@pytest.mark.parametrize("least", [0.0, -np.inf])
@pytest.mark.parametrize("part", [range(7), range(3, 4), range(5, 7)])
def test_both_forms_of_a_volumes_descent_agree(monkeypatch, least, part):
    random, cells = np.random.default_rng(0), range(7)
    image, ahead, pull = (HeldStack(torch.tensor(random.standard_normal((7, 19, 19), "f")), cells) for _ in range(3))
    dual = HeldStack(torch.tensor(random.integers(-18000, 18000, (7, 3, 19, 19), np.int16)), cells)
    descent = Descent(torch.tensor(random.random((19, 19)) < 0.9).float(), least, 0.5, 0.2)
    tuned = descent(image, ahead, dual, pull, 0.4, part)
    take_the_torch_forms(monkeypatch)
    plain = descent(image, ahead, dual, pull, 0.4, cells)
    for ours, theirs, tolerance in zip(tuned, plain, (1e-4, 1e-4, 1), strict=True):
        torch.testing.assert_close(ours, theirs[part.start : part.stop], rtol=0, atol=tolerance)


def test_padding_is_extending_to_whole_columns():
    views = torch.rand(2, 5, 30, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        pad_views(views, 9, 50, 13.2, 28, 2), extend_views(views, torch.arange(-9.0, 41), 13.2, 28, 2)
    )


@pytest.mark.parametrize("count", [7, 8])
def test_the_median_view_is_torchs(count):
    views = torch.rand(count, 30, generator=torch.Generator().manual_seed(0))
    assert torch.equal(median_view(views), views.median(0, True).values)


def test_few_values_are_blurred_as_many_are():
    views = torch.rand(300, 30, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(blur(views[:2], 12.0), blur(views, 12.0)[:2])
