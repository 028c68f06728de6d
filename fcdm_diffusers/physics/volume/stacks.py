"""Stacks of rows or slices, and the workspace that makes them a slab at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ...geometry.ranges import slabs, within
from ..threads import loop_threads, loops_alone, side_by_side

_T = TypeVar("_T")
EVERY = slice(None)
Task = Callable[[range], Sequence[Tensor]]
"""Gives a slab of each of the stacks that a pass makes. It reads only the stacks of earlier passes."""


class Stack(Protocol):
    @property
    def cells(self) -> range:
        """The indices of its rows or slices."""

    def read(self, part: range, views: slice = EVERY) -> Tensor:
        """A part of `cells`, which is not to be written to. Of rows, it may be just some `views`."""


@dataclass(frozen=True)
class HeldStack:
    values: Tensor
    cells: range

    def read(self, part: range, views: slice = EVERY) -> Tensor:
        values = self.values[within(part, self.cells)]
        return values if views is EVERY else values[:, views]


@dataclass(frozen=True)
class DerivedStack:
    """Worked out anew whenever it is read."""

    derive: Callable[[range], Tensor]
    cells: range

    def read(self, part: range, views: slice = EVERY) -> Tensor:
        return self.derive(part)[:, views]


@dataclass(frozen=True)
class Cells(Sequence[Sequence[Tensor]]):
    """The rows or slices of some stacks, read one at a time."""

    stacks: Sequence[Stack]

    def __len__(self) -> int:
        return len(self.stacks[0].cells)

    def __getitem__(self, place: Any) -> Any:
        return [read_one(stack, stack.cells[place]) for stack in self.stacks]


def read_beyond(stack: Stack, part: range) -> Tensor:
    """`part` of a stack whose two ends go on for ever."""
    first, last = stack.cells[0], stack.cells[-1]
    nearest = [min(max(cell, first), last) for cell in part]
    values = stack.read(range(nearest[0], nearest[-1] + 1))
    return values if len(values) == len(part) else torch.stack([values[cell - nearest[0]] for cell in nearest])


def read_one(stack: Stack, index: int) -> Tensor:
    """A row or slice, or the nearest that there is."""
    return read_beyond(stack, range(index, index + 1))[0]


class Workspace:
    """Keeps its stacks in memory. A subclass may keep them on disk, share the slabs out, and skip what is done."""

    def progress(self, steps: Sequence[_T], label: str) -> Iterable[_T]:
        """`steps`, which a subclass may show as they go by."""
        return steps

    def make(self, task: Task, cells: range, height: int, count: int = 1, *, alone: bool = False) -> list[Stack]:
        """One pass: `count` stacks of `cells`, from slabs of `height`. Tasks that run `alone` may use all cores."""
        wholes: list[Tensor] = []
        for part, made in self._results(task, cells, height, alone):
            if part == cells:
                wholes = [values.contiguous() for values in made]
                continue
            wholes = wholes or [values.new_empty(len(cells), *values.shape[1:]) for values in made]
            for whole, values in zip(wholes, made, strict=True):
                whole[within(part, cells)] = values
        return [HeldStack(whole, cells) for whole in wholes]

    def _results(self, task: Task, cells: range, height: int, alone: bool) -> Iterator[tuple[range, Sequence[Tensor]]]:
        return ((part, task(part)) for part in slabs(cells, height))

    def release(self, *stacks: Stack) -> None:
        """No later pass reads these. A stack that is read outside a pass must stay, for a run that resumes."""

    def expect(self, size: int) -> None:
        """The passes to come keep up to so many bytes at a time."""


class ThreadedWorkspace(Workspace):
    """Gives each of torch's threads slabs of its own, which run in no fixed order. One slice is too little to share."""

    def make(self, task: Task, cells: range, height: int, count: int = 1, *, alone: bool = False) -> list[Stack]:
        with loops_alone(loop_threads()):
            return super().make(task, cells, height, count, alone=alone)

    def _results(self, task: Task, cells: range, height: int, alone: bool) -> Iterator[tuple[range, Sequence[Tensor]]]:
        if alone or (threads := min(loop_threads(), len(cells))) <= 1:
            yield from super()._results(task, cells, height, alone)
            return
        turns = math.ceil(len(cells) / (threads * height))
        parts = slabs(cells, math.ceil(len(cells) / (threads * turns)))
        yield from side_by_side(lambda part: (part, task(part)), parts, threads)


def each(function: Callable[[int], Sequence[Tensor]]) -> Task:
    """The task that calls `function` for one row or slice at a time."""
    return lambda part: [torch.stack(values) for values in zip(*map(function, part), strict=True)]
