"""The engine of a cone beam, whose rows are solved together, pass by pass over a volume on disk."""

import shutil
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch

from ..geometry import Geometry
from ..io import machine
from ..io.scan import Slices
from ..physics.field import reach_of
from ..physics.solver import grid_pixel
from ..physics.volume.grid import ConeGrid, slab_height
from ..physics.volume.solver import grid_size
from ..recon.volume import between_for_slices
from .examination import axis_of
from .job import Engine, Findings, Stage, VolumeJob, block_rows
from .model import VolumeModel
from .passes import DiskWorkspace, bytes_in
from .rows import RowEngine, count_workers, worker_bytes
from .staging import Staging, folder_of

_FOLDER = "passes"


@dataclass(frozen=True)
class ModelEngine:
    """Streams the rows or goes in passes, as they couple or not. That shows once the axis is known."""

    model: VolumeModel

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    def _engine(self, job: VolumeJob, findings: Findings) -> Engine:
        axis, scan = axis_of(findings), job.scan
        geometry = Geometry.circular(self.model.angles, scan.rows, scan.columns, axis.center, axis.beam)
        return _Passes(self.model, geometry) if geometry.couples_rows else RowEngine(self.model)

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        return self._engine(job, findings).scratch_bytes(job, rows, findings)

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        return self._engine(job, findings).forecast(job, rows, findings)

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        self._engine(job, findings).fill(job, rows, findings, staging, stage)


@dataclass(frozen=True)
class _Passes:
    """The passes are those of all the job's rows, whichever are still to be staged."""

    model: VolumeModel
    geometry: Geometry

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    def _grid(self, job: VolumeJob) -> ConeGrid:
        """That of an object which fills the detector. One that overflows it gets a wider grid, and a second check."""
        seen, solved = self.geometry.coverage, self.geometry.rows_for(job.rows)
        pixel, beam = grid_pixel(len(self.model.angles), seen.columns), seen.beam.cropped(solved.start, seen.rows)
        size = grid_size(beam, seen.center, 1.03 * reach_of(seen.center, seen.columns), pixel)
        return ConeGrid(
            self.model.angles, (len(solved), seen.columns), seen.center, beam, size, pixel, torch.device("cpu")
        )

    def _dense_views(self, job: VolumeJob) -> int:
        angles = self.model.angles
        return len(angles) + (len(job.product.angles) or len(between_for_slices(self.geometry).angles))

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
        return count_workers(job, len(self.geometry.rows_for(job.rows)), self.model.on_cpu)

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        scan, processes, folder = job.scan, job.processes, staging.folder / _FOLDER
        solved, size = self.geometry.rows_for(job.rows), _rows_a_read(job)

        @lru_cache(maxsize=1)
        def block(top: int) -> list[Slices]:
            return scan.read(slice(top, min(top + size, solved.stop)), keep_gaps=True).split()

        def read(row: int) -> Slices:
            place = (row - solved.start) % size
            return block(row - place)[place]

        mine = set(
            rows[len(rows) * processes.rank // processes.size : len(rows) * (processes.rank + 1) // processes.size]
        )
        work = DiskWorkspace(folder, processes, self._workers(job), self.model.pipe.device, job.progress)
        if work.done:
            job.say(f"Resuming: {work.done} passes over the volume are done.")

        def stage_own() -> None:
            for row, estimate in zip(job.rows, self.model.stream(read, job.rows, findings, work), strict=True):
                if row in mine:
                    stage(row, read(row), estimate)

        with closing(work), scan.spooled(solved, size, staging.folder):
            processes.on_each(stage_own)
        processes.on_main(lambda: shutil.rmtree(folder))


def _rows_a_read(job: VolumeJob) -> int:
    return block_rows(len(job.scan.angles) * job.scan.columns)
