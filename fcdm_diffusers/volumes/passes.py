"""A workspace on disk: a file for each slab of each stack, shared by threads and processes, and resumable."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..geometry.ranges import overlap, slabs, within
from ..io import limits
from ..physics.threads import loops_alone
from ..physics.volume.stacks import EVERY, Stack, Task, Workspace
from .processes import ProcessGroup

_T = TypeVar("_T")


@dataclass(frozen=True)
class _DiskStack:
    stem: Path
    cells: range
    height: int
    device: torch.device

    def file(self, slab: range) -> Path:
        return self.stem.with_name(f"{self.stem.name}_{slab.start}.npy")

    def read(self, part: range, views: slice = EVERY) -> Tensor:
        values, first = None, (part.start - self.cells.start) // self.height * self.height
        for slab in slabs(range(self.cells[first], part.stop), self.height):
            try:
                stored, shared = np.load(self.file(slab), mmap_mode="r"), overlap(slab, part)
            except (ValueError, EOFError, FileNotFoundError) as error:
                raise ValueError(
                    f"{self.file(slab)} is damaged or gone. Remove {self.stem.parent} and run again."
                ) from error
            stored = stored if views is EVERY else stored[:, views]
            values = np.empty((len(part), *stored.shape[1:]), stored.dtype) if values is None else values
            values[within(shared, part)] = stored[within(shared, slab)]
        return torch.from_numpy(values).to(self.device)

    def write(self, slab: range, values: Tensor) -> None:
        draft = self.file(slab).with_suffix(".draft")
        with draft.open("wb") as file:
            np.save(file, values.cpu().contiguous().numpy())
        draft.replace(self.file(slab))


class DiskWorkspace(Workspace):
    """Every process asks for the same passes in the same order, and they meet after each.

    So passes are known by their number. A run that resumes skips those that are done, and the finished slabs of the
    next. The slabs do not depend on the workers or the processes, and so neither does the result.
    """

    def __init__(self, folder: Path, processes: ProcessGroup, workers: int, device: torch.device, show: bool) -> None:
        self._folder, self._processes, self._workers, self._device = folder, processes, workers, device
        self._show, self._passes = show and processes.rank == 0, 0
        self._pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
        self.done = processes.on_main(self._open)
        """How many passes were done when this run began."""

    def _open(self) -> int:
        self._folder.mkdir(exist_ok=True)
        return max((int(mark.stem) for mark in self._folder.glob("*.done")), default=0)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def progress(self, steps: Sequence[_T], label: str) -> Iterable[_T]:
        return tqdm(steps, label, disable=not self._show, unit="step", delay=1)

    def expect(self, size: int) -> None:
        self._processes.on_main(lambda: limits.check_disk(self._folder, max(size - bytes_in(self._folder), 0)))

    def make(self, task: Task, cells: range, height: int, count: int = 1, *, alone: bool = False) -> list[Stack]:
        self._passes += 1
        stacks = [
            _DiskStack(self._folder / f"{self._passes}-{one}", cells, height, self._device) for one in range(count)
        ]
        if self._passes > self.done:
            self._processes.on_each(partial(self._run_share, task, stacks, alone))
            if self._processes.rank == 0:
                (self._folder / f"{self._passes}.done").touch()
                (self._folder / f"{self._passes - 1}.done").unlink(missing_ok=True)
        return list(stacks)

    def _run_share(self, task: Task, stacks: list[_DiskStack], alone: bool) -> None:
        @torch.no_grad()
        def run(slab: range) -> None:
            if not all(stack.file(slab).exists() for stack in stacks):
                for stack, values in zip(stacks, task(slab), strict=True):
                    stack.write(slab, values)

        every, rank, size = list(slabs(stacks[0].cells, stacks[0].height)), self._processes.rank, self._processes.size
        mine = every[len(every) * rank // size : len(every) * (rank + 1) // size]
        with loops_alone(self._workers if alone else 1):
            finished = map(run, mine) if alone or self._workers == 1 else self._pool.map(run, mine)
            look = {"unit": "slab", "leave": False, "delay": 10, "disable": not self._show}
            for _ in tqdm(finished, f"Pass {self._passes}", len(mine), **look):  # type: ignore[call-overload]
                pass

    def release(self, *stacks: Stack) -> None:
        for stack in stacks:
            if isinstance(stack, _DiskStack) and self._processes.rank == 0:
                for slab in slabs(stack.cells, stack.height):
                    stack.file(slab).unlink(missing_ok=True)


def bytes_in(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.glob("*.npy"))
