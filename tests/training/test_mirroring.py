import pytest
import torch

from fcdm_diffusers import SlicePriorModel
from fcdm_diffusers.training import mirroring


@pytest.mark.parametrize("upside_down", [False, True])
@pytest.mark.parametrize("turn", mirroring._TURNS)
def test_a_mirrored_round_gives_the_mirrored_answer(turn, upside_down):
    torch.manual_seed(0)
    net = SlicePriorModel(1, (8, 12, 8), (1, 1, 1), (1, 1), format_version=3).rounds[0]
    for parameter in net.head.parameters():
        torch.nn.init.normal_(parameter)
    planes, constants = torch.randn(1, 18, 16, 24), torch.randn(1, 25)
    expected = turn(torch.stack(net(planes, constants)))
    mirroring.mirror(net, turn, upside_down)
    order = [*range(8), 14, 15, 12, 13, 10, 11, 8, 9, 16, 17] if upside_down else list(range(18))
    torch.testing.assert_close(torch.stack(net(turn(planes[:, order]), constants)), expected, rtol=1e-4, atol=1e-4)
