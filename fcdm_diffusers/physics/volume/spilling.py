"""A workspace for a GPU, whose memory may be far smaller than the volume."""

from dataclasses import dataclass
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ...geometry.ranges import slabs, within
from .stacks import EVERY, HeldStack, Stack, Task, Workspace

_FOR_SLABS = 8 * 2**30


@dataclass(frozen=True)
class _Spilled:
    """Lies wherever there was room, and is read onto the device that made it."""

    held: HeldStack
    cells: range
    device: torch.device

    def read(self, part: range, views: slice = EVERY) -> Tensor:
        return self.held.read(part, views).to(self.device)


class SpillingWorkspace(Workspace):
    """Keeps stacks on the device while they fit beside the work on a slab, and the others in the host's memory.

    Args:
        free: the bytes that the device has to give.
    """

    def __init__(self, free: int) -> None:
        self._room = max(free // 4, free - _FOR_SLABS)
        self._on_device: WeakValueDictionary[int, Tensor] = WeakValueDictionary()

    def make(self, task: Task, cells: range, height: int, count: int = 1, *, alone: bool = False) -> list[Stack]:
        stacks: list[_Spilled] = []
        for part in slabs(cells, height):
            made = task(part)
            stacks = stacks or [self._blank(values, cells) for values in made]
            for stack, values in zip(stacks, made, strict=True):
                stack.held.values[within(part, cells)].copy_(values)
        return list(stacks)

    def _blank(self, like: Tensor, cells: range) -> _Spilled:
        needed = len(cells) * like[0].nbytes + sum(whole.nbytes for whole in self._on_device.values())
        whole = like.new_empty(len(cells), *like.shape[1:], device=like.device if needed <= self._room else "cpu")
        if whole.device.type != "cpu":
            self._on_device[id(whole)] = whole
        return _Spilled(HeldStack(whole, cells), cells, like.device)
