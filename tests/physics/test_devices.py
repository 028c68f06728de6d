"""The plain torch forms, which other devices take, run here on the CPU beside the compiled loops."""

import numpy as np
import pytest
import torch
from discs import decibels, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram
from torch.overrides import TorchFunctionMode

from fcdm_diffusers.physics import compiled
from fcdm_diffusers.physics.operators import make_projector
from fcdm_diffusers.physics.projectors import gridding
from fcdm_diffusers.physics.projectors.fourier import FourierSlices

BEAMS = pytest.mark.parametrize("beam", [None, fan_of(35, 48, -1)], ids=["parallel", "fan"])


def take_the_torch_forms(monkeypatch):
    monkeypatch.setattr(compiled, "runs_compiled", lambda tensor: False)
    monkeypatch.setattr(gridding, "_POINTS_AT_ONCE", 500)


class HostTrips(TorchFunctionMode):
    """Notes the shape of each array that would leave a device. A few numbers for a decision are no array."""

    def __init__(self):
        super().__init__()
        self.shapes = []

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
    take_the_torch_forms(monkeypatch)
    with HostTrips() as trips:
        plain = pipe.reconstruct(**given).images
    assert trips.shapes[0] == (20, 48) and set(trips.shapes[1:]) <= {(48, 48)}  # The views as given, and the result.
    assert decibels(plain, tuned.numpy()) > 55
    with HostTrips() as trips:
        pipe(**given, target_angles=angles + 0.05)
    assert trips.shapes[0] == (20, 48) and set(trips.shapes[1:]) <= {(40, 48)}
