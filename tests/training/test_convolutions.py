import pytest
import torch
from threads import torch_threads
from torch import nn

from fcdm_diffusers.physics.projectors.simd import LANES
from fcdm_diffusers.training import winograd
from fcdm_diffusers.training.convolutions import FastConvolutions


def results(layer, features, fast):
    features = features.clone().requires_grad_()
    if fast:
        with FastConvolutions():
            out = layer(features)
    else:
        out = layer(features)
    pull = torch.randn(out.shape, generator=torch.Generator().manual_seed(1))
    return out, *torch.autograd.grad(out, [features, *layer.parameters()], pull)


@pytest.fixture(params=[1, 2])
def threads(request):
    with torch_threads(request.param):
        yield


@pytest.mark.parametrize("size", [(1, 1), (4, 4), (7, 10), (24, 21)])
@pytest.mark.parametrize(
    ("layer", "compiled"),
    [
        ((32, 48, 3, 1, 1), True),
        ((80, 16, 3, 1, 1), True),
        ((18, 48, 3, 1, 1), False),
        ((32, 32, 3, 2, 1), False),
        ((32, 32, 3, 1, 2, 2), False),
        ((32, 32, 3, 1, 1, 1, 2), False),
        ((18, 5, 1), False),
        ((18, 5, 2, 2, 1), False),
    ],
)
def test_values_and_gradients_are_torchs(layer, compiled, size, threads, monkeypatch):
    calls, convolve = [], winograd.convolve
    monkeypatch.setattr(winograd, "convolve", lambda *given: calls.append(convolve(*given)))
    torch.manual_seed(0)
    layer, features = nn.Conv2d(*layer), torch.randn(3, layer[0], *size)
    for ours, theirs in zip(results(layer, features, True), results(layer, features, False), strict=True):
        assert (ours - theirs).norm() <= 2e-5 * theirs.norm()
    assert bool(calls) == (compiled and LANES >= 8)


@pytest.mark.parametrize("size", [(6, 8), (7, 8)])
def test_a_kernel_that_is_its_own_stride(size):
    torch.manual_seed(0)
    layer, features = nn.Conv2d(18, 5, 2, 2), torch.randn(2, 18, *size)
    for ours, theirs in zip(results(layer, features, True), results(layer, features, False), strict=True):
        assert (ours - theirs).norm() <= 2e-5 * theirs.norm()


def test_mixed_precision_is_left_to_torch():
    with torch.autocast("cpu", torch.bfloat16), FastConvolutions():
        assert nn.Conv2d(32, 32, 3, padding=1)(torch.randn(2, 32, 8, 8)).dtype == torch.bfloat16
