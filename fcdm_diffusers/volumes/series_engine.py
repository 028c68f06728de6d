"""The engine of a time series. It lends the frames each other's views, and hands each to the engine of a scan."""

import shutil
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..geometry import Geometry
from ..io import Scan, limits, machine
from ..io.parts import some_views
from ..io.scan import Slices
from ..physics.volume.stacks import Stack, Workspace, read_one
from ..recon.series import Block
from .correcting import Correcting
from .engine import ModelEngine
from .job import Findings, RowResult, Stage, VolumeJob, block_rows
from .passes import DiskWorkspace
from .preflight import corrected, geometry_of
from .rows import RowModel, count_workers
from .slice_stack import SliceStack
from .staging import Staging

_SLOWER = 2.0  # A frame's time over that of its own views alone, for the forecast.


@dataclass(frozen=True)
class SeriesEngine:
    """A job's rows count through the frames: see `SliceStack.place`.

    Attributes:
        frames: the views of each.
        model_for: the model of one frame, for slices of a width. It shares its weights with the other frames'.
    """

    settings: dict[str, Any]
    frames: Sequence[np.ndarray]
    model_for: Callable[[Scan, int], RowModel]
    reference: Scan | None

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        one, model = self._frame(job, 0)
        block = next(self._blocks(job, findings))
        views = len(block.views) + sum(len(block.angles(frame)) for frame in block.wanted)
        lent = 4 * views * len(block.rows_for(block.geometry.rows_for(one.rows, model.reach))) * job.scan.columns
        return lent + _engine(model).scratch_bytes(one, list(one.rows), findings)

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        one, model = self._frame(job, 0)
        seconds, memory = _engine(model).forecast(one, list(one.rows), findings)
        if model.fills_gaps:
            block = next(self._blocks(job, findings))
            slab = block.memory(block.geometry.rows_for(one.rows, model.reach))
            limits.check_memory("Following the changes between the frames", slab)
            seconds, memory = _SLOWER * seconds, memory + slab * _threads(one, model, slab)
        return seconds * len(rows) / len(one.rows), memory

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        pending, processes, stack = dict[int, list[int]](), job.processes, _stack(job)
        for frame, row in map(stack.frame_and_row, rows):
            pending.setdefault(frame, []).append(row)
        look = {"unit": "frame", "disable": processes.rank > 0 or not job.progress}
        with tqdm(desc="Frames", total=len(self.frames), initial=len(self.frames) - len(pending), **look) as bar:  # type: ignore[call-overload]
            for block in self._blocks(job, findings):
                if not pending.keys() & block.wanted:
                    continue
                folder = staging.folder / f"frames_{block.wanted.start}"
                processes.on_main(partial(folder.mkdir, exist_ok=True))
                lent = self._lend(job, block, findings, folder)
                for frame in filter(pending.__contains__, block.wanted):
                    one, model = self._frame(job, frame)
                    model = _Borrowing(model, block.angles(frame), lent[frame]) if lent else model
                    own = Staging(job.output, f"{staging.folder.name}/{folder.name}/{frame}")
                    processes.on_main(partial(own.folder.mkdir, exist_ok=True))
                    shifted = partial(_shifted, stage, stack.place(frame, 0))
                    processes.on_each(partial(_engine(model).fill, one, pending[frame], findings, own, shifted))
                    bar.update()
                processes.on_main(partial(shutil.rmtree, folder))

    def _blocks(self, job: VolumeJob, findings: Findings) -> Iterator[Block]:
        geometry = geometry_of(job.scan, findings, job.scan.angles)
        return Block.all_of(geometry, self.frames, self.reference.angles if self.reference else None)

    def _frame(self, job: VolumeJob, frame: int) -> tuple[VolumeJob, RowModel]:
        scan, stack = some_views(job.scan, self.frames[frame]), replace(_stack(job), frames=None)
        one = replace(job, scan=scan, rows=stack.rows, product=stack, progress=False)
        return one, self.model_for(scan, stack.row_shape[1])

    def _lend(self, job: VolumeJob, block: Block, findings: Findings, folder: Path) -> dict[int, Stack]:
        """Plain FBP takes each frame alone."""
        one, model = self._frame(job, block.wanted.start)
        if not model.fills_gaps:
            return {}
        rows = block.geometry.rows_for(one.rows, model.reach)
        threads = job.processes.on_main(lambda: _threads(one, model, block.memory(rows)))
        with closing(DiskWorkspace(folder, job.processes, threads, model.device, job.progress)) as work:
            copied = partial(_copied, rows=block.rows_for(rows), work=work, folder=folder)
            given = copied(corrected(some_views(job.scan, block.views), findings))
            reference = copied(corrected(self.reference, findings)) if self.reference else None
            return dict(zip(block.wanted, block.lend(given, reference, rows, work), strict=True))


def _stack(job: VolumeJob) -> SliceStack:
    assert isinstance(job.product, SliceStack)
    return job.product


def _engine(model: RowModel) -> Correcting:
    return Correcting(ModelEngine(model), model.fills_gaps)


def _threads(job: VolumeJob, model: RowModel, slab_bytes: int) -> int:
    fitting = machine.free_memory() // job.processes.local_size // slab_bytes
    return max(min(count_workers(job, len(job.rows), model.device.type == "cpu"), fitting), 1)


def _copied(scan: Scan, rows: range, work: Workspace, folder: Path) -> Stack:
    """A scan can be read by one thread only, and a stack by many."""

    def task(part: range) -> list[torch.Tensor]:
        return [torch.from_numpy(scan.line_integrals(slice(part.start, part.stop), keep_gaps=True))]

    with scan.spooled(rows, size := block_rows(len(scan.angles) * scan.columns), folder):
        return work.make(task, rows, size, alone=True)[0]


def _shifted(stage: Stage, by: int, row: int, measured: Slices, estimate: RowResult) -> None:
    stage(row + by, measured, estimate)


class _Borrowing:
    """A frame's model, which is shown the lent `views` in the place of the frame's own."""

    def __init__(self, model: RowModel, angles: np.ndarray, views: Stack) -> None:
        self._model, self._views, self.angles = model, views, angles
        self.settings, self.reach, self.fills_gaps = model.settings, model.reach, model.fills_gaps
        self.device, self.held_bytes = model.device, model.held_bytes * len(angles) // len(model.angles)

    def stream(
        self, read: Callable[[int], Slices], rows: range, geometry: Geometry, findings: Findings, workspace: Any = None
    ) -> Generator[RowResult, None, None]:
        def lent(row: int) -> Slices:
            return replace(read(row), line_integrals=read_one(self._views, row).cpu().numpy()[None])

        return self._model.stream(lent, rows, geometry, findings, workspace)
