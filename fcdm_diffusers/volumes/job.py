"""A volume's job: an engine estimates the rows, they are staged one by one, and a product makes the output of them."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypedDict

import numpy as np
from tqdm import tqdm

from ..io import Scan, limits
from ..io.record import FORMAT_VERSION
from ..io.scan import Slices
from ..options.volumes import Running
from .processes import ProcessGroup
from .staging import Staging, claimed, folder_of, was_publishing

_MOST_BLOCK_ROWS, _MOST_BLOCK_PIXELS = 8, 2**23

Estimate = tuple[np.ndarray, np.ndarray | None]  # a row's values, and their std if it is asked for
# From what was measured in one detector row and the model's estimate, the output's arrays by role.
Finish = Callable[[Slices, Estimate], dict[str, np.ndarray]]
Stage = Callable[[int, Slices, Estimate], None]  # finishes and saves that row; it can be sent to another process
Staged = Callable[[int, str], np.ndarray]  # one of the arrays that `Finish` gave for a row
# Puts a block (rows, ...) of one role into the output, with its first row at this index of the output.
WriteBlock = Callable[[str, int, np.ndarray], None]


class Findings(TypedDict):
    """What is settled once for a volume. It is JSON, for the staging folder and the output's record."""

    center: float  # the axis' column in the middle row, as the scan hands them out
    tilt: float  # degrees
    turned: bool  # whether the tilt is undone by rotating the frames; otherwise each row has its own axis
    shifts: list[list[float]] | None  # that --align removed from each view: across and along, in detector pixels
    first_and_last_center: list[float]  # in the rows that are written
    beam: dict[str, Any] | None  # the fields of the beam
    self_check: dict[str, Any]  # the fields of a `SelfCheck`, and its "rows"; empty if there is no model to check
    warnings: list[str]
    seconds_a_row: float  # as the self-check took


class Product(Protocol):
    """What is made of each detector row, and how it is written."""

    @property
    def row_shape(self) -> tuple[int, int]: ...

    @property
    def has_std(self) -> bool: ...

    @property
    def angles(self) -> np.ndarray:
        """Radians of the output's views. Empty for slices."""

    @property
    def finish(self) -> Finish: ...

    @property
    def files(self) -> dict[str, Path]:
        """The files or folders that the output may consist of, by role. The main one, "data", comes last."""

    @property
    def order(self) -> range:
        """The job's rows as they are written."""

    @property
    def disk_share(self) -> float:
        """The output's size over that of the staged rows."""

    def check_place(self, path: Path, inputs: list[Path], overwrite: bool) -> None:
        """Refuse to put one of `files` at `path` where that would lose something, or fail."""

    def settled(self, findings: Findings) -> "Product":
        """With what had to wait for the axis. Until then `row_shape` may be too small."""

    def create(
        self, drafts: Mapping[str, Path], details: dict[str, Any], staged: Staged
    ) -> AbstractContextManager[WriteBlock]: ...


class Engine(Protocol):
    """What takes the rows of a job through the model."""

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides a result, as JSON."""

    def scratch_bytes(self, job: "VolumeJob", rows: list[int], findings: Findings) -> int:
        """The disk that `fill` takes beside the staged rows, and has given back when it is done."""

    def forecast(self, job: "VolumeJob", rows: list[int], findings: Findings) -> tuple[float, int]:
        """The seconds that `fill` will take, and the bytes of memory on this machine."""

    def fill(self, job: "VolumeJob", rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        """Hand each of `rows` to `stage`. Every one of `job.processes` calls this with the same rows.

        Files that it puts into `staging.folder` outlast an interruption, unless they end in .draft.
        """


@dataclass(frozen=True)
class Outcome:
    details: dict[str, Any]  # as in the output's record
    findings: Findings
    middle_row: int
    middle: np.ndarray  # that row of the output


@dataclass(frozen=True)
class VolumeJob:
    """These `rows` of a scan, to be made into `product` and written to `output`."""

    scan: Scan
    rows: range
    product: Product
    output: Path
    options: Running
    processes: ProcessGroup = ProcessGroup()
    say: Callable[[str], None] = lambda text: None
    progress: bool = True

    def check(self) -> None:
        """Refuse now what would fail later."""
        self._check_places()
        if not folder_of(self.output).exists():  # otherwise the need depends on how much is done
            limits.check_disk(self.output.parent, self._disk(len(self.rows)))

    def run(self, engine: Engine, examine: Callable[[], Findings], tell: Callable[[Findings], None]) -> Outcome | None:
        """Do what is left of the job. Only the first process of the group gets the outcome.

        `examine` is called once for the volume, not again on resuming. `tell` is handed what it found before the
        long part of each run.
        """
        processes, outcomes = self.processes, []
        with ExitStack() as stack:
            processes.on_main(lambda: stack.enter_context(claimed(self.output)))
            digest, findings, pending = processes.on_main(partial(self._prepare, engine, examine, tell))
            job, staging = self._settled(findings), Staging(self.output, digest)
            stage = partial(_stage, staging, job.product.finish)
            try:
                if pending:
                    processes.on_each(partial(engine.fill, job, pending, findings, staging, stage))
                processes.on_main(lambda: outcomes.append(job._assemble(engine, findings, staging)))
            except OSError as error:
                raise OSError(
                    f"{str(error).rstrip('.')}. {self.output} was not written. The finished rows are kept in "
                    f"{folder_of(self.output)}, and the same command goes on from there."
                ) from error
        return outcomes[0] if outcomes else None

    @property
    def _roles(self) -> list[str]:
        return ["data", "std"] if self.product.has_std else ["data"]

    def _settled(self, findings: Findings) -> "VolumeJob":
        return replace(self, product=self.product.settled(findings))

    def _bytes(self, rows: int) -> int:
        return rows * int(np.prod(self.product.row_shape)) * 4 * len(self._roles)

    def _disk(self, pending: int, scratch: int = 0) -> int:
        """The bytes that are still to be taken at the peak."""
        return self._bytes(pending) + max(round(self.product.disk_share * self._bytes(len(self.rows))), scratch)

    def _check_places(self) -> None:
        # The files beside the main one are put in place first, so a run that was killed just then has left them.
        interrupted = was_publishing(self.output)
        for role, path in reversed(self.product.files.items()):
            self.product.check_place(path, self.scan.files, self.options.overwrite or (interrupted and role != "data"))

    def _digest(self, engine: Engine) -> str:
        work = [FORMAT_VERSION, self.scan.fingerprint(), self.rows.start, self.rows.stop, self._roles, engine.settings]
        return hashlib.sha256(json.dumps(work).encode() + self.product.angles.tobytes()).hexdigest()[:16]

    def _prepare(
        self, engine: Engine, examine: Callable[[], Findings], tell: Callable[[Findings], None]
    ) -> tuple[str, Findings, list[int]]:
        self._check_places()
        staging = Staging(self.output, digest := self._digest(engine))
        findings: Findings | None = staging.load_findings()
        pending = [row for row in self.rows if findings is None or not staging.holds(row)]
        if len(pending) < len(self.rows):
            self.say(f"Resuming: {len(self.rows) - len(pending)} of {len(self.rows)} rows are done.")
        elif staging.others():
            self.say(f"Starting afresh: the input or the settings changed since the work in {folder_of(self.output)}.")
        staging.drop_drafts()
        if findings is None:
            staging.save_findings(findings := examine())
        tell(findings)
        job = self._settled(findings)
        disk = job._disk(len(pending), engine.scratch_bytes(job, pending, findings) if pending else 0)
        limits.check_disk(self.output.parent, disk)
        if pending:
            seconds, memory = engine.forecast(job, pending, findings)
            sizes = f"{limits.in_units(memory)} of memory and {limits.in_units(disk)} of disk"
            self.say(f"Expected: about {_in_words(seconds)}, with up to {sizes}.")
        return digest, findings, pending

    def _assemble(self, engine: Engine, findings: Findings, staging: Staging) -> Outcome:
        scan, rows = self.scan, self.rows
        if self._digest(engine) != staging.folder.name:
            raise ValueError(f"{scan.path} changed while it was being read. Run again when it is complete.")
        details: dict[str, Any] = {"input": os.fspath(scan.path), "rows": [rows.start, rows.stop]}
        details |= {"settings": engine.settings} | {key: one for key, one in findings.items() if key != "seconds_a_row"}
        repaired, opaque = np.sum([staging.load(row, "counts") for row in rows], 0).tolist()
        details |= {"repaired_pixels": repaired, "opaque_pixels": opaque, "notes": scan.notes}
        middle = rows[len(rows) // 2]
        outcome = Outcome(details, findings, middle, staging.load(middle, "data"))
        size, order = block_rows(int(np.prod(self.product.row_shape)) // 4), self.product.order
        with staging.publishing(self.product.files) as drafts:
            with self.product.create(drafts, details, staging.load) as write:
                for top in tqdm(range(0, len(rows), size), "Writing", unit="block", delay=2, disable=not self.progress):
                    for role in self._roles:
                        write(role, top, np.stack([staging.load(row, role) for row in order[top : top + size]]))
            self._check_places()
        return outcome


def _stage(staging: Staging, finish: Finish, row: int, measured: Slices, estimate: Estimate) -> None:
    if not all(np.isfinite(part).all() for part in estimate if part is not None):
        raise ValueError(f"The model gave values that are not finite in row {row}.")
    opaque = 0 if measured.excess is None else np.count_nonzero(measured.excess)
    staging.save(row, finish(measured, estimate) | {"counts": [measured.repaired, opaque]})


def _in_words(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def block_rows(pixels_a_row: int) -> int:
    """The rows that are read or written together, as a frame's rows lie side by side on disk."""
    return int(np.clip(_MOST_BLOCK_PIXELS // max(pixels_a_row, 1), 1, _MOST_BLOCK_ROWS))
