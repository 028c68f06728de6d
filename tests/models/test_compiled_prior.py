"""The prior's compiled rounds give what torch gives."""

import pytest
import torch

from fcdm_diffusers import SlicePriorModel
from fcdm_diffusers.models import compiled_prior
from fcdm_diffusers.models.prior import FORMS


def round_and_input(version, widths=(48, 64, 16)):
    torch.manual_seed(0)
    net = SlicePriorModel(1, widths, (1, 2, 1), (1, 1), (32, 16, 80), (32, 48), version).rounds[0]
    for parameter in net.head.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    planes = 4 * torch.randn(2, FORMS[version].planes, 75, 110)[..., 3:, 1:105]  # No level is of whole tiles.
    return net, planes, torch.randn(2, FORMS[version].constants)


@pytest.fixture(autouse=True)
def as_without_amx(monkeypatch):
    if compiled_prior.LANES < 8:
        pytest.skip("The loops are for x86 processors")
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", bool, raising=False)


@pytest.mark.parametrize("version", FORMS)
def test_both_forms_agree_also_after_the_weights_change(version):
    net, planes, constants = round_and_input(version)
    for _ in range(2):
        with torch.no_grad():
            assert compiled_prior.suits(net, planes)
            ours = net(planes, constants)
        assert not compiled_prior.suits(net, planes)
        torch.testing.assert_close(ours, net(planes, constants), rtol=1e-4, atol=1e-3)
        for parameter in net.parameters():
            parameter.data.mul_(-1.1)


@torch.no_grad()
def test_autocast_rounds_the_features_only_where_the_processor_multiplies_bfloat16():
    net, *given = round_and_input(3)
    exact = torch.stack(net(*given))
    with torch.autocast("cpu", torch.bfloat16):
        error = (torch.stack(net(*given)) - exact).norm() / exact.norm()
    assert error < 0.05 and (error > 0) == compiled_prior.HAS_BFLOAT16
    assert torch.equal(torch.stack(net(*given)), exact)


@torch.no_grad()
def test_threads_change_nothing(monkeypatch):
    net, *given = round_and_input(3)
    alone = net(*given)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(compiled_prior, "_LEAST_ROWS_A_THREAD", 1)
    assert all(map(torch.equal, net(*given), alone))


@torch.no_grad()
def test_what_the_loops_cannot_take_goes_to_torch():
    net, planes, _ = round_and_input(3)
    for other in (planes[..., :24], planes[..., :100], planes[:, 1:], planes.double()):
        assert not compiled_prior.suits(net, other)
    assert not compiled_prior.suits(round_and_input(3, (44, 64, 16))[0], planes)


@pytest.mark.parametrize(("batch", "inputs", "by_loops"), [(1, 64, True), (3, 16, True), (2, 12, False)])
@pytest.mark.parametrize("size", [(1, 2), (13, 22)])
def test_the_convolution_of_the_denoiser_is_torchs(batch, inputs, by_loops, size):
    torch.manual_seed(0)
    layer, calls = torch.nn.Conv2d(inputs, 32, 3, padding=1), []
    features, shift = torch.randn(batch, inputs, *size), torch.randn(batch, 32)
    expected = layer(features) + shift[..., None, None]
    layer.register_forward_hook(lambda *_: calls.append(1))
    with torch.no_grad():
        torch.testing.assert_close(compiled_prior.convolve(layer, features, shift), expected, rtol=1e-4, atol=1e-4)
    assert bool(calls) != by_loops
    assert compiled_prior.convolve(layer, features, shift).requires_grad


@torch.no_grad()
def test_the_convolution_of_the_denoiser_takes_bfloat16_where_the_processor_does():
    torch.manual_seed(0)
    layer, features, shift, calls = (
        torch.nn.Conv2d(64, 32, 3, padding=1),
        torch.randn(1, 64, 13, 22),
        torch.randn(1, 32),
        [],
    )
    exact = layer(features) + shift[..., None, None]
    layer.register_forward_hook(lambda *_: calls.append(1))
    with torch.autocast("cpu", torch.bfloat16):
        found = compiled_prior.convolve(layer, features.bfloat16(), shift.bfloat16())
    assert found.dtype == torch.bfloat16 and (found - exact).norm() < 0.02 * exact.norm()
    assert bool(calls) != compiled_prior.HAS_BFLOAT16
