"""The engine of a job. Rows that are slices are streamed, and any others go pass by pass over a volume on disk."""

import shutil
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry
from ..io import machine
from ..io.scan import Slices
from ..physics.field import reach_of
from ..physics.solver import grid_pixel
from ..physics.volume.extent import grid_for
from ..physics.volume.grid import VolumeGrid, slab_height
from ..recon.volume import between_for_slices
from .job import Engine, Findings, Stage, VolumeJob, block_rows
from .passes import DiskWorkspace, bytes_in
from .preflight import geometry_of
from .rows import RowEngine, RowModel, count_workers, worker_bytes
from .staging import Staging, folder_of

_FOLDER = "passes"


@dataclass(frozen=True)
class ModelEngine:
    """Streams the rows or goes in passes, as they couple or not. That shows once the axis is known."""

    model: RowModel

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    def _engine(self, job: VolumeJob, findings: Findings) -> Engine:
        geometry = geometry_of(job.scan, findings, self.model.angles)
        in_passes = geometry.couples_rows and (self.model.fills_gaps or not geometry.is_circular)  # FDK can stream.
        return _Passes(self.model, geometry) if in_passes else RowEngine(self.model)

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        return self._engine(job, findings).scratch_bytes(job, rows, findings)

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        return self._engine(job, findings).forecast(job, rows, findings)

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        self._engine(job, findings).fill(job, rows, findings, staging, stage)


@dataclass(frozen=True)
class _Passes:
    """The passes are those of all the job's rows, whichever are still to be staged."""

    model: RowModel
    geometry: Geometry

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    @cached_property
    def _unrolled(self) -> Geometry:
        return self.geometry.unrolled(self.geometry)[0]

    def _grid(self, job: VolumeJob) -> VolumeGrid:
        """That of an object which fills the detector. One that overflows it gets a wider grid, and a second check."""
        geometry = self._unrolled.cropped(self.geometry.rows_for(job.rows))
        shadow, pixel = (
            1.03 * reach_of(geometry.center, geometry.columns),
            grid_pixel(len(geometry.angles), geometry.columns),
        )
        return grid_for(geometry, shadow, pixel, torch.device("cpu"))

    def _dense_views(self, job: VolumeJob) -> int:
        angles = self.model.angles
        return len(angles) + (len(job.product.angles) or len(between_for_slices(self._unrolled).angles))

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        grid, scan = self._grid(job), job.scan
        view, (height, width) = 4 * len(grid.rows) * scan.columns, job.product.row_shape
        results = 4 * len(job.rows) * height * width * (2 + job.product.has_std)
        last_passes = 14 * len(grid.slices) * grid.size**2 + max(3.6 * view * self._dense_views(job), results)
        spools = job.processes.size * scan.spool_bytes(len(grid.rows), _rows_a_read(job))
        kept = sum(map(bytes_in, folder_of(job.output).rglob(_FOLDER)))
        return max(round(spools + 2 * view * len(self.model.angles) + max(grid.peak_bytes, last_passes)) - kept, 0)

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        grid, workers = self._grid(job), self._workers(job)
        side_by_side = min(workers, machine.usable_cores()) * job.processes.size
        seconds = findings["seconds_a_row"] * len(grid.slices) / side_by_side
        sizes = max(grid.size, job.product.row_shape[1]) ** 2, 2 * self._dense_views(job) * job.scan.columns
        slabs = sum(12 * min(slab_height(size), len(grid.slices)) * size for size in sizes)
        return seconds, job.processes.local_size * (workers * worker_bytes(job) + self.model.held_bytes + slabs)

    def _workers(self, job: VolumeJob) -> int:
        return count_workers(job, len(self.geometry.rows_for(job.rows)), self.model.device.type == "cpu")

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        scan, processes, folder = job.scan, job.processes, staging.folder / _FOLDER
        solved, size = self.geometry.rows_for(job.rows), _rows_a_read(job)

        @lru_cache(maxsize=1)
        def block(top: int) -> list[Slices]:
            found = scan.read(part := slice(top, min(top + size, solved.stop)), keep_gaps=self.model.fills_gaps)
            if found.excess is not None and not scan.is_circular:  # What stops the beam counts as its lower bound.
                np.copyto(found.line_integrals, scan.line_integrals(part), where=found.excess > 0)
            return found.split()

        def measured(row: int) -> Slices:
            """What is staged with a row. Where slices are not rows, each takes a share of those into its counts."""
            if scan.is_circular or len(job.product.angles):
                return read(row)
            place, count = row - job.rows.start, len(job.rows)
            own = [read(at) for at in range(scan.rows * place // count, scan.rows * (place + 1) // count)]
            opaque, nothing = [one.excess for one in own if one.excess is not None], np.empty(0)
            repaired = np.array([one.repaired for one in own], int)
            return Slices(nothing, nothing, nothing, repaired, np.concatenate(opaque) if opaque else None)

        def read(row: int) -> Slices:
            place = (row - solved.start) % size
            return block(row - place)[place]

        mine = set(
            rows[len(rows) * processes.rank // processes.size : len(rows) * (processes.rank + 1) // processes.size]
        )
        work = DiskWorkspace(folder, processes, self._workers(job), self.model.device, job.progress)
        if work.done:
            job.say(f"Resuming: {work.done} passes over the volume are done.")

        def stage_own() -> None:
            for row, estimate in zip(
                job.rows, self.model.stream(read, job.rows, self.geometry, findings, work), strict=True
            ):
                if row in mine:
                    stage(row, measured(row), estimate)

        with closing(work), scan.spooled(solved, size, staging.folder):
            processes.on_each(stage_own)
        processes.on_main(lambda: shutil.rmtree(folder))


def _rows_a_read(job: VolumeJob) -> int:
    return block_rows(len(job.scan.angles) * job.scan.columns)
