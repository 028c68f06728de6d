"""A volume's job: an engine estimates the rows, they are staged one by one, and a product makes the output of them."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypedDict

import numpy as np
from tqdm import tqdm

from ..io import Scan, curved, limits
from ..io.record import FORMAT_VERSION, name_of, without_folders
from ..io.scan import Slices
from ..options.volumes import Running
from .places import Places
from .processes import ProcessGroup
from .staging import Staging, claimed, discard_work, folder_of

_MOST_BLOCK_ROWS, _MOST_BLOCK_PIXELS = 8, 2**23
# Settings that say where a result is computed and what the weights are called. Their digest is another setting.
_INCIDENTAL = ("device", "model")

RowResult = tuple[np.ndarray, np.ndarray | None]  # a row's values, and their std if it is asked for
# From what was measured in one detector row and the model's estimate, the output's arrays by role.
Finish = Callable[[Slices, RowResult], dict[str, np.ndarray]]
Stage = Callable[[int, Slices, RowResult], None]  # finishes and saves that row; it can be sent to another process
Staged = Callable[[int, str], np.ndarray]  # one of the arrays that `Finish` gave for a row
# Puts a block (rows, ...) of one role into the output, with its first row at this index of the output.
WriteBlock = Callable[[str, int, np.ndarray], None]


class Findings(TypedDict):
    """What is settled once for a volume. It is JSON, for the staging folder and the output's record."""

    center: float  # the axis' column in the middle row, as the scan hands them out
    tilt: float  # degrees
    turned: bool  # whether the tilt is undone by rotating the frames; otherwise each row has its own axis
    shifts: list[list[float]] | None  # that were removed from each view: across and along, in detector pixels
    first_and_last_center: list[float]  # in the rows that are written
    beam: dict[str, Any] | None  # the fields of the beam
    calibration: dict[str, Any]  # `Calibration.record`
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

    @property
    def is_folder(self) -> bool: ...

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
    """A job whose rows are all staged."""

    details: dict[str, Any]  # as in the output's record
    findings: Findings
    middle_row: int
    middle: np.ndarray  # that row of the output
    staging: Staging


def decisive(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of an engine's settings that must be the same for rows to go into one output."""
    return {name: value for name, value in settings.items() if name not in _INCIDENTAL}


@dataclass(frozen=True)
class VolumeJob:
    """These `rows` of a scan, to be made into `product` and written to `output`: `fill` and `publish`, in `claimed`.

    Attributes:
        extras: Where the "preview" and the "report" go, if they are asked for.
        sources: What is read beside the scan, such as a checkpoint's folder.
    """

    scan: Scan
    rows: range
    product: Product
    output: Path
    options: Running
    processes: ProcessGroup = ProcessGroup()
    say: Callable[[str], None] = lambda text: None
    progress: bool = True
    extras: Mapping[str, Path] = field(default_factory=dict)
    sources: Collection[Path] = ()

    def check_disk(self) -> None:
        """Refuse now what would fail later."""
        if self.output.parent.is_dir() and not folder_of(self.output).exists():  # or else some may be done
            limits.check_disk(self.output.parent, self._disk(len(self.rows)))

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs off the output, and refuse names that must not be written to."""

        def claim() -> None:
            if not folder_of(self.output).is_dir():  # before anything is made
                self._check_places()
            stack.enter_context(claimed(self.output))
            self._check_places()

        with ExitStack() as stack:
            self.processes.on_main(claim)
            yield

    def fill(
        self,
        engine: Engine,
        examine: Callable[[], Findings],
        tell: Callable[[Findings], None],
        earlier: Collection[Outcome] = (),
    ) -> Outcome:
        """Stage the rows that are left.

        `examine` is called once for the volume, not again on resuming. `tell` is handed what it found before the
        long part of each run. `earlier` are the parts that this one is joined to.
        """
        processes = self.processes
        digest, findings, pending = processes.on_main(partial(self._prepare, engine, examine, tell, earlier))
        job, staging = self._settled(findings), Staging(self.output, digest)
        with self._resumable():
            if pending:
                stage = partial(_stage, staging, job.product.finish)
                processes.on_each(partial(engine.fill, job, pending, findings, staging, stage))
            return processes.on_main(partial(job._outcome, engine, findings, staging))

    def publish(
        self, outcome: Outcome, draw: Callable[[str], bytes] | None = None, staged: Staged | None = None
    ) -> None:
        """Write the output, and put it in place together with the `extras`, each of which `draw` makes by its role.

        `staged` gives the rows, if they are not those of `outcome.staging`.
        """
        job = self._settled(outcome.findings)
        with self._resumable():
            self.processes.on_main(partial(job._write, outcome, draw, staged or outcome.staging.load))

    def without_folders(self, content: Any) -> Any:
        """For a record or a report: `content` with each of the job's files called by its name alone."""
        paths = [self.scan.path, *self.scan.files, self.output, *self.extras.values(), *self.sources]
        return without_folders(content, paths)

    @contextmanager
    def _resumable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"{str(error).rstrip('.')}. {self.output} was not written. The finished rows are kept in "
                f"{folder_of(self.output)}, and the same command goes on from there."
            ) from error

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

    def _check_places(self) -> Collection[Path]:
        product, inputs = self.product, self.scan.files
        return Places(
            product.files, self.extras, product.is_folder, product.has_std, inputs, self.options.overwrite
        ).check()

    def _digest(self, engine: Engine) -> str:
        """The one rule for resuming: work is taken up only under the same digest."""
        rows, settings = [self.rows.start, self.rows.stop], decisive(engine.settings)
        work = [FORMAT_VERSION, self.scan.fingerprint(), rows, self._roles, settings]
        return hashlib.sha256(json.dumps(work).encode() + self.product.angles.tobytes()).hexdigest()[:16]

    def _prepare(
        self,
        engine: Engine,
        examine: Callable[[], Findings],
        tell: Callable[[Findings], None],
        earlier: Collection[Outcome],
    ) -> tuple[str, Findings, list[int]]:
        staging = Staging(self.output, digest := self._digest(engine))
        findings: Findings | None = staging.load_findings()
        pending = [row for row in self.rows if findings is None or not staging.holds(row)]
        if len(pending) < len(self.rows):
            self.say(f"Resuming: {len(self.rows) - len(pending)} of {len(self.rows)} rows are done.")
        elif set(staging.others()) - {part.staging.folder for part in earlier}:
            changed = "the input, the settings or the model changed"
            self.say(f"Starting afresh: {changed} since the work in {folder_of(self.output)}.")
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

    def _outcome(self, engine: Engine, findings: Findings, staging: Staging) -> Outcome:
        scan, rows = self.scan, self.rows
        if self._digest(engine) != staging.folder.name:
            raise ValueError(f"{scan.path} changed while it was being read. Run again when it is complete.")
        details: dict[str, Any] = {"input": name_of(scan.path), "rows": [rows.start, rows.stop]}
        details |= {"settings": engine.settings} | {key: one for key, one in findings.items() if key != "seconds_a_row"}
        details |= curved.own_columns(scan, findings)
        repaired, opaque = np.sum([staging.load(row, "counts") for row in rows], 0).tolist()
        details |= {"repaired_pixels": repaired, "opaque_pixels": opaque, "notes": scan.notes}
        middle = rows[len(rows) // 2]
        return Outcome(self.without_folders(details), findings, middle, staging.load(middle, "data"), staging)

    def _write(self, outcome: Outcome, draw: Callable[[str], bytes] | None, staged: Staged) -> None:
        staging, product = outcome.staging, self.product
        size, order = block_rows(int(np.prod(product.row_shape)) // 4), product.order
        with staging.drafting(product.files) as drafts:
            with product.create(drafts, outcome.details, staged) as write:
                for top in tqdm(
                    range(0, len(order), size), "Writing", unit="block", delay=2, disable=not self.progress
                ):
                    for role in self._roles:
                        write(role, top, np.stack([staged(row, role) for row in order[top : top + size]]))
            extras = {path: draw(role) for role, path in self.extras.items()} if draw else {}
            staging.publish(drafts, product.files, extras, self._check_places())
        discard_work(self.output)


def _stage(staging: Staging, finish: Finish, row: int, measured: Slices, estimate: RowResult) -> None:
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
