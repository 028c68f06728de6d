"""Streaming a scan through a model, row by row, into an output file."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from tqdm import tqdm

from ..io import Scan, limits, machine
from ..io.record import FORMAT_VERSION
from ..io.scan import Slices
from .processes import ProcessGroup
from .progress import RowProgress
from .rows import Findings, Finish, RowModel, RowWork, with_margins
from .schedule import Schedule
from .staging import Staging, check_output, claimed, folder_of
from .workers import run_workers, start_context

_MOST_BLOCK_ROWS, _MOST_BLOCK_PIXELS = 8, 2**23
# A worker's memory: for torch and the model, and for each pixel of the sinograms and of the slice.
_BYTES_AT_REST, _BYTES_A_SINOGRAM_PIXEL, _BYTES_A_SLICE_PIXEL = 750_000_000, 300, 350

# Puts a block (rows, ...) of one role into the output, with its first row at this index of the output.
WriteBlock = Callable[[str, int, np.ndarray], None]


class Product(Protocol):
    """What is made of each detector row, and how it is written."""

    @property
    def row_shape(self) -> tuple[int, int]: ...

    @property
    def roles(self) -> list[str]: ...

    @property
    def angles(self) -> np.ndarray:
        """Radians of the output's views. Empty for slices."""

    @property
    def finish(self) -> Finish: ...

    def create(self, drafts: Mapping[str, Path], details: dict[str, Any]) -> AbstractContextManager[WriteBlock]: ...


@dataclass(frozen=True)
class Outcome:
    details: dict[str, Any]  # as in the output's record
    middle_row: int
    middle: np.ndarray  # that row of the output


@dataclass(frozen=True)
class VolumeJob:
    """These `rows` of a scan, to be made into `product` and written to `output`."""

    scan: Scan
    rows: range
    product: Product
    output: Path
    overwrite: bool = False
    workers: int | None = None
    progress: bool = True

    def check(self) -> None:
        """Refuse now what would fail later."""
        views = max(len(self.product.angles), len(self.scan.angles))
        limits.check_memory(f"A row of {views:,} views and {self.scan.columns:,} columns", self._worker_bytes())
        check_output(self.output, self.scan.files, self.overwrite)
        if not folder_of(self.output).exists():  # otherwise the need depends on how much is done
            limits.check_disk(self.output.parent, 2 * self._bytes(len(self.rows)))

    def run(
        self,
        model: RowModel,
        examine: Callable[[], Findings],
        tell: Callable[[Findings], None],
        say: Callable[[str], None],
        processes: ProcessGroup,
    ) -> Outcome | None:
        """Do what is left of the job. Only the first process of the group gets the outcome.

        `examine` is called once for the volume, not again on resuming. It gives JSON for the model and the record,
        which `tell` is handed before the long part of each run.
        """
        with ExitStack() as stack:
            processes.on_main(lambda: stack.enter_context(claimed(self.output)))
            digest, findings, pending = processes.on_main(partial(self._prepare, model, examine, tell, say))
            staging = Staging(self.output, digest)
            first, stop = (len(pending) * rank // processes.size for rank in (processes.rank, processes.rank + 1))
            outcomes = []
            try:
                processes.on_each(partial(self._fill, pending[first:stop], model, findings, staging, processes))
                processes.on_main(lambda: outcomes.append(self._assemble(model, findings, staging)))
            except OSError as error:
                raise OSError(
                    f"{str(error).rstrip('.')}. {self.output} was not written. The finished rows are kept in "
                    f"{folder_of(self.output)}, and the same command goes on from there."
                ) from error
        return outcomes[0] if outcomes else None

    def count_workers(self, rows: int, on_cpu: bool, processes: ProcessGroup) -> int:
        """As asked, or one for each core that this process may use, within the memory. A GPU has one."""
        if self.workers is not None or not on_cpu:
            return min(self.workers or 1, rows)
        room = min(machine.usable_cores(), machine.free_memory() // self._worker_bytes())
        return max(min(room // processes.local_size, rows), 1)

    def _worker_bytes(self) -> int:
        columns, measured = self.scan.columns, len(self.scan.angles)
        sinograms = (measured + len(self.product.angles)) * columns
        return _BYTES_AT_REST + _BYTES_A_SINOGRAM_PIXEL * sinograms + _BYTES_A_SLICE_PIXEL * columns**2

    def _bytes(self, rows: int) -> int:
        return rows * int(np.prod(self.product.row_shape)) * 4 * len(self.product.roles)

    @property
    def _read_rows(self) -> int:
        return _block_rows(len(self.scan.angles) * self.scan.columns)

    def _digest(self, model: RowModel) -> str:
        shape = (self.rows.start, self.rows.stop, self.product.row_shape, self.product.roles)
        digest = hashlib.sha256(json.dumps([FORMAT_VERSION, self.scan.fingerprint(), shape, model.settings]).encode())
        digest.update(self.product.angles.tobytes())
        return digest.hexdigest()[:16]

    def _prepare(
        self,
        model: RowModel,
        examine: Callable[[], Findings],
        tell: Callable[[Findings], None],
        say: Callable[[str], None],
    ) -> tuple[str, Findings, list[int]]:
        check_output(self.output, self.scan.files, self.overwrite)
        staging = Staging(self.output, digest := self._digest(model))
        findings = staging.load_findings()
        pending = [row for row in self.rows if findings is None or not staging.holds(row)]
        if len(pending) < len(self.rows):
            say(f"Resuming: {len(self.rows) - len(pending)} of {len(self.rows)} rows are done.")
        elif staging.others():
            say(f"Starting afresh: the input or the settings changed since the work in {folder_of(self.output)}.")
        for draft in staging.folder.glob("*.draft"):
            draft.unlink()
        spool = self.scan.spool_bytes(len(self._span(pending, model)), self._read_rows) if pending else 0
        limits.check_disk(self.output.parent, self._bytes(len(pending)) + max(self._bytes(len(self.rows)), spool))
        if findings is None:
            staging.save_findings(findings := examine())
        tell(findings)
        return digest, findings, pending

    def _span(self, rows: list[int], model: RowModel) -> range:
        """All that is read to fill these rows."""
        return with_margins(range(rows[0], rows[-1] + 1), model.reach, self.scan.rows)

    def _fill(
        self, rows: list[int], model: RowModel, findings: Findings, staging: Staging, processes: ProcessGroup
    ) -> None:
        if not rows:
            return

        def read(block: range) -> list[Slices]:
            return self.scan.read(slice(block.start, block.stop), keep_gaps=model.fills_gaps).split()

        workers = self.count_workers(len(rows), model.on_cpu, processes)
        context = start_context(model.on_cpu) if workers > 1 else None
        schedule = Schedule(rows, workers, model.reach, context)
        work = RowWork(model, findings, self.product.finish, staging, schedule, self.scan.rows, self._read_rows)
        label = f"{workers} workers" if workers > 1 else "1 worker"
        label += f", process 1 of {processes.size}" if processes.size > 1 else ""
        total = len(rows) if processes.size > 1 else len(self.rows)
        look = {"desc": f"Filling ({label})", "disable": processes.rank > 0 or not self.progress}
        with (
            self.scan.spooled(self._span(rows, model), self._read_rows, staging.folder),
            RowProgress(findings["seconds_a_row"], workers, total=total, initial=total - len(rows), **look) as bar,
        ):
            if context is None:
                work(0, read, bar.finished)
            else:
                run_workers(work, workers, context, read, bar.finished)

    def _assemble(self, model: RowModel, findings: Findings, staging: Staging) -> Outcome:
        scan, rows = self.scan, self.rows
        if self._digest(model) != staging.folder.name:
            raise ValueError(f"{scan.path} changed while it was being read. Run again when it is complete.")
        details: dict[str, Any] = {
            "input": os.fspath(scan.path),
            "rows": [rows.start, rows.stop],
            "settings": model.settings,
        }
        details |= {name: value for name, value in findings.items() if name != "seconds_a_row"}
        details |= {"repaired_pixels": sum(int(staging.load(row, "repaired")) for row in rows), "notes": scan.notes}
        middle = rows[len(rows) // 2]
        outcome = Outcome(details, middle, staging.load(middle, "data"))
        size = _block_rows(int(np.prod(self.product.row_shape)) // 4)
        with staging.publishing() as drafts:
            with self.product.create(drafts, details) as write:
                for top in tqdm(range(0, len(rows), size), "Writing", unit="block", delay=2, disable=not self.progress):
                    for role in self.product.roles:
                        write(role, top, np.stack([staging.load(row, role) for row in rows[top : top + size]]))
            check_output(self.output, scan.files, self.overwrite)
        return outcome


def _block_rows(pixels_a_row: int) -> int:
    """The rows that are read or written together, as a frame's rows lie side by side on disk."""
    return int(np.clip(_MOST_BLOCK_PIXELS // max(pixels_a_row, 1), 1, _MOST_BLOCK_ROWS))
