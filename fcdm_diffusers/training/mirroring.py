"""Turning each round another way. Rounds that inherit their weights share their faults, which would add up."""

from collections.abc import Callable
from itertools import cycle

import torch
from torch import Tensor, nn

from ..models.prior import SlicePriorModel
from ..models.rounds import RoundNet
from ..recon.evidence import Plane

Turn = Callable[[Tensor], Tensor]
"""A symmetry of the square, on the last two axes."""
_TURNS: tuple[Turn, ...] = (
    lambda square: square,
    lambda square: square.flip(-2, -1),
    lambda square: square.mT,
    lambda square: square.flip(-2, -1).mT,
    lambda square: square.flip(-1),
)


@torch.no_grad()
def mirror(net: RoundNet, turn: Turn, upside_down: bool) -> None:
    """Make `net` do with a turned volume what it did with the volume. It was trained on all turns alike."""
    for layer in net.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.copy_(turn(layer.weight).clone())
    for values in net.upsamplers.parameters():
        _turn_cells(values.unflatten(0, (1, 2, 2, -1)), turn)
    for values in net.head.parameters():
        _turn_cells(values.unflatten(0, (-1, 2, 2)), turn)
    if upside_down:
        neighbours = net.fold.weight[:, Plane.NEIGHBOURS : Plane.RESONANCE].unflatten(1, (-1, 2))
        neighbours.copy_(neighbours.flip(1))


def _turn_cells(outputs: Tensor, turn: Turn) -> None:
    """The second and third axes of `outputs` are the pixels that a cell unfolds to."""
    cells = outputs.movedim((1, 2), (-2, -1))
    cells.copy_(turn(cells).clone())


def mirror_rounds(prior: SlicePriorModel) -> None:
    for net, turn, upside_down in zip(prior.rounds, cycle(_TURNS), cycle([False, True])):
        assert isinstance(net, RoundNet)
        mirror(net, turn, upside_down)
