"""The engine that streams rows through a model. While one is computed, the next are read and the last is saved."""

import sys
import time
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from tqdm import tqdm

from ..geometry import Geometry
from ..io import limits, machine
from ..io.scan import Slices
from .job import Findings, RowResult, Stage, VolumeJob, block_rows
from .staging import Staging
from .workers import Read, Schedule, run_workers, start_context

# A worker's memory: for torch and the model, and for each pixel of the sinograms and of the slice.
_BYTES_AT_REST, _BYTES_A_SINOGRAM_PIXEL, _BYTES_A_SLICE_PIXEL = 900_000_000, 200, 280
_MOST_WORKERS_ON_WINDOWS = 61  # It waits for 63 handles at once, of which Python keeps two.


class RowModel(Protocol):
    """What the engine needs of the pipeline."""

    settings: dict[str, Any]  # all that decides a result
    angles: np.ndarray  # of the scan's views, as it takes them
    reach: int  # the rows on either side that a row's result depends on
    fills_gaps: bool  # whether it takes NaN for the pixels that were not measured
    device: Any
    held_bytes: int  # what a worker needs beyond `worker_bytes`

    def stream(
        self, read: Callable[[int], Slices], rows: range, geometry: Geometry, findings: Findings, workspace: Any = None
    ) -> Generator[RowResult, None, None]:
        """An estimate for each of `rows`. Rows are read in ascending order."""


@dataclass(frozen=True)
class RowEngine:
    """Gives each process an equal share of the rows, which it shares among its workers."""

    model: RowModel

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        return job.scan.spool_bytes(len(self._span(job, rows)), _rows_a_read(job))

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        share = -(-len(rows) // job.processes.size)
        workers = count_workers(job, share, self.model.device.type == "cpu", self.model.held_bytes)
        margins = (len(self._span(job, rows)) - len(rows) + 2 * self.model.reach * (workers - 1)) / 2  # half done
        side_by_side = min(workers, machine.usable_cores())
        seconds = findings["seconds_a_row"] * (share + margins) / side_by_side
        limits.check_memory("One worker", each := worker_bytes(job) + self.model.held_bytes)
        return seconds, workers * job.processes.local_size * each

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        def read(block: range) -> list[Slices]:
            return scan.read(slice(block.start, block.stop), keep_gaps=model.fills_gaps).split()

        model, scan, rank, size = self.model, job.scan, job.processes.rank, job.processes.size
        if not (rows := rows[len(rows) * rank // size : len(rows) * (rank + 1) // size]):
            return
        workers = count_workers(job, len(rows), model.device.type == "cpu", model.held_bytes)
        context = start_context(model.device.type == "cpu") if workers > 1 else None
        schedule = Schedule(rows, workers, model.reach, context)
        from .preflight import geometry_of

        work = RowWork(model, geometry_of(scan, findings, model.angles), findings, stage, schedule, _rows_a_read(job))
        label = (f"{workers} workers" if workers > 1 else "1 worker") + (f", process 1 of {size}" if size > 1 else "")
        total = len(rows) if size > 1 else len(job.rows)
        look = {"desc": f"Filling ({label})", "disable": rank > 0 or not job.progress}
        with (
            scan.spooled(self._span(job, rows), _rows_a_read(job), staging.folder),
            RowProgress(findings["seconds_a_row"], workers, total=total, initial=total - len(rows), **look) as bar,
        ):
            if context is None:
                work(0, read, bar.finished)
            else:
                run_workers(work, workers, context, read, bar.finished)

    def _span(self, job: VolumeJob, rows: list[int]) -> range:
        """All that is read to fill these rows."""
        return with_margins(range(rows[0], rows[-1] + 1), self.model.reach, job.scan.rows)


def count_workers(job: VolumeJob, rows: int, on_cpu: bool, held_bytes: int = 0) -> int:
    """As asked, or one for each core that this process may use, within the memory. A GPU has one."""
    each = worker_bytes(job) + held_bytes
    room = min(machine.usable_cores(), machine.free_memory() // each) // job.processes.local_size
    most = min(rows, _MOST_WORKERS_ON_WINDOWS) if sys.platform == "win32" else rows
    return max(min(job.options.workers or (room if on_cpu else 1), most), 1)


def worker_bytes(job: VolumeJob) -> int:
    columns = job.scan.columns
    sinograms = (len(job.scan.angles) + len(job.product.angles)) * columns
    width = max(columns, job.product.row_shape[1])
    return _BYTES_AT_REST + _BYTES_A_SINOGRAM_PIXEL * sinograms + _BYTES_A_SLICE_PIXEL * width**2


def _rows_a_read(job: VolumeJob) -> int:
    return block_rows(len(job.scan.angles) * job.scan.columns)


@dataclass(frozen=True)
class RowWork:
    """Everything that a worker needs, fit to be sent to a new process."""

    model: RowModel
    geometry: Geometry
    findings: Findings
    stage: Stage
    schedule: Schedule
    block_rows: int

    def __call__(self, worker: int, read: Read, finished: Callable[[], None]) -> None:
        machine.expect_slices(self.geometry.columns)
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            saving: Future | None = None
            while run := self.schedule.next_run(worker):
                ahead = _ReadAhead(
                    read, with_margins(run, self.model.reach, self.geometry.rows), self.block_rows, reader
                )
                with closing(self.model.stream(ahead.row, run, self.geometry, self.findings)) as estimates:
                    for row in run:
                        if not self.schedule.claim(worker):
                            break
                        estimate = next(estimates)
                        if saving:
                            saving.result()
                        saving = writer.submit(self._save, row, ahead.release(row), estimate, finished)
            if saving:
                saving.result()

    def _save(self, row: int, measured: Slices, estimate: RowResult, finished: Callable[[], None]) -> None:
        self.stage(row, measured, estimate)
        finished()


def with_margins(rows: range, reach: int, total_rows: int) -> range:
    return range(max(rows.start - reach, 0), min(rows.stop + reach, total_rows))


class _ReadAhead:
    """Rows in ascending order, from blocks that are read one ahead of their use."""

    def __init__(self, read: Read, rows: range, size: int, reader: Executor) -> None:
        tops = range(rows.start // size * size, rows.stop, size)
        blocks = [range(max(top, rows.start), min(top + size, rows.stop)) for top in tops]
        self._requests = ((block, reader.submit(read, block)) for block in blocks)
        self._coming = next(self._requests, None)
        self._held: dict[int, Slices] = {}

    def row(self, row: int) -> Slices:
        while row not in self._held:
            assert self._coming is not None, f"Row {row} is beyond the margins, or was released."
            (block, request), self._coming = self._coming, next(self._requests, None)
            self._held.update(zip(block, request.result(), strict=True))
        return self._held[row]

    def release(self, row: int) -> Slices:
        """The row, for the last time. It and those above it are forgotten."""
        measured = self.row(row)
        self._held = {other: held for other, held in self._held.items() if other > row}
        return measured


class RowProgress(tqdm):
    """A bar that knows the time left at once: the rate starts from a guess, which the rows' own pace then outweighs.

    The wait for the first row is left out, as most of it goes into the margins.
    """

    monitor_interval = 0  # no thread of its own, which a fork would cut off

    def __init__(self, seconds_a_row: float, workers: int, **options: Any) -> None:
        self._guessed_rows, self._guessed_seconds = 2 * workers, 2 * max(seconds_a_row, 1e-6)
        self._first_row_at: float | None = None
        super().__init__(unit="row", miniters=1, mininterval=0, **options)

    def finished(self) -> None:
        self._first_row_at = self._first_row_at or time.monotonic()
        self.update()

    @property
    def format_dict(self) -> dict[str, Any]:
        rows, seconds = self._guessed_rows, self._guessed_seconds
        if self._first_row_at is not None:
            rows, seconds = rows + self.n - self.initial - 1, seconds + time.monotonic() - self._first_row_at
        return super().format_dict | {"rate": rows / seconds}
