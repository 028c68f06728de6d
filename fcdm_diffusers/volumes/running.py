"""What `inpaint_scan` and `reconstruct_scan` both do around their job."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..io import Scan, limits, open_scan
from ..io.machine import expect_slices, usable_cores
from ..options.declaring import whole
from ..options.reading import Reading
from ..options.volumes import Method, Reconstruction, Rows, Running, StrPath
from .job import Engine, Findings, Outcome, Product, VolumeJob
from .processes import ProcessGroup, join_process_group
from .rows import worker_bytes
from .waiting import ticking
from .workers import one_thread

if TYPE_CHECKING:
    from ..calibration import Calibration
    from ..physics import FanBeam
    from .model import VolumeModel
    from .plain import PlainModel


class Transcript:
    """Hands each line on to `log`, and keeps the lines and the warnings for a report."""

    def __init__(self, log: Callable[[str], None] | None) -> None:
        self._log, self._show, self.lines, self.warnings = log, warnings.showwarning, list[str](), list[str]()

    def __call__(self, text: str) -> None:
        self.lines += text.splitlines()
        if self._log is not None:
            self._log(text)

    def show_warning(self, message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        self.warnings += [str(message)] if issubclass(category, UserWarning) else []
        self._show(message, category, *more, **named)


@dataclass(frozen=True)
class Run:
    """An open scan, the processes that share them, and where to report."""

    scan: Scan
    reading: Reading
    options: Running
    processes: ProcessGroup
    say: Transcript
    makes_slices: bool
    calibration: "Calibration | None" = None

    @property
    def rows(self) -> range:
        """The rows that are wanted, or off a circle the slices."""
        scan = self.scan
        if self.makes_slices and not scan.is_circular:
            return select_rows(self.options.rows, scan.geometry.shape[0])
        return scan.window.rows(select_rows(self.options.rows, scan.window.height))

    def calibrated(self, method: Method, progress: bool, first_part: "Run | None" = None) -> "Run":
        """With the scan's angles, lengths and values as its views call for. Jobs are to be made afresh from it."""
        with ticking("Calibrating", progress and self.processes.rank == 0), one_thread():
            from .calibrating import calibrate_scan, calibrated
            from .trajectory import calibrate_trajectory

            scan, found, earlier = self.scan, None, first_part.calibration if first_part else None
            if not scan.is_circular:
                stage, found = self.processes.on_main(partial(calibrate_trajectory, scan, method))
                scan = replace(scan, trajectory=stage)
            if found is None or scan.is_circular:
                left_out = found.findings if found else ()
                found = self.processes.on_main(partial(calibrate_scan, scan, method, earlier))
                found = replace(found, findings=(*left_out, *found.findings))
        for finding in found.findings:
            if not finding.is_warning:  # Those come with the self-check's, from the record.
                self.say(finding.text)
        if found.corrections and found.misfit and found.misfit.after < 0.9 * found.misfit.before:
            self.say(
                f"The views' misfit went from {found.misfit.before:.2%} of their contrast to {found.misfit.after:.2%}. "
                "--no-calibrate takes the scan as it is given."
            )
        return replace(self, scan=calibrated(scan, found, method), calibration=found)

    def job(
        self, product: Product, output: Path, method: Method, progress: bool, report: StrPath | None = None
    ) -> VolumeJob:
        """Refuses what is too large, before torch is imported."""
        asked = {"preview": self.options.preview, "report": report}
        extras = {role: Path(name) for role, name in asked.items() if name is not None}
        sources = [Path(method.model)] if os.path.exists(method.model) else []
        job = VolumeJob(
            self.scan, self.rows, product, output, self.options, self.processes, self.say, progress, extras, sources
        )
        views = max(len(product.angles), len(self.scan.angles))
        row = f"A row of {views:,} views and {product.row_shape[1]:,} columns"
        self.processes.on_main(partial(limits.check_memory, row, worker_bytes(job)))
        self.processes.on_main(job.check_disk)
        return job

    def fill(
        self,
        job: VolumeJob,
        method: Method,
        angles: np.ndarray,
        targets: np.ndarray | None = None,
        earlier: Collection[Outcome] = (),
    ) -> Outcome:
        """Stage views at `targets` from the scan's at `angles`, or slices if there are none."""

        def tell(findings: Findings) -> None:
            preflight.tell(findings, scan, method, self.say)
            keeps_noise = targets is not None and not model.settings["denoise"]
            if keeps_noise and (advice := preflight.denoising_advice(findings)):
                self.say(advice)

        scan, found = self.scan, self.calibration
        assert found is not None
        with one_thread():
            from . import preflight
            from .correcting import Correcting
            from .trajectory import examine_trajectory

            model, beam, engine = self._model(method, angles, targets, found.beam)
            expect_slices(scan.columns)
            examine = partial(preflight.examine, beam=beam) if scan.is_circular else examine_trajectory
            outcome = job.fill(
                Correcting(engine, model.fills_gaps),
                ticking("Checking on hidden views", job.progress)(
                    partial(examine, scan, job.rows, model, found, self._cores)
                ),
                tell,
                earlier,
            )
        if count := outcome.details["repaired_pixels"]:
            how = "with the model" if model.fills_gaps else "from their neighbours"
            self.say(f"Repaired {count:,} pixels that were dead or off, {how}.")
        if count := outcome.details["opaque_pixels"]:
            self.say(f"{count:,} pixels lie behind something that stops the beam. Its attenuation is a lower bound.")
        return outcome

    @property
    def _cores(self) -> int:
        """That the start may use, before the workers take over."""
        return min(self.options.workers or usable_cores(), usable_cores())

    def _model(
        self, method: Method, angles: np.ndarray, targets: np.ndarray | None, beam: "FanBeam | None"
    ) -> tuple["VolumeModel | PlainModel", "FanBeam | None", Engine]:
        """The model, the beam that it follows, and its engine. Plain FBP is spared the import of diffusers."""
        from .engine import ModelEngine

        if _is_plain(method):
            from .plain import PlainModel

            return (plain := PlainModel(method, self.scan, beam)), beam, ModelEngine(plain)
        from .model import load_model

        model = load_model(method, self.scan, angles, targets, self.processes.local_rank)
        was_given = bool(self.reading.source_distance or self.reading.detector_distance)
        beam = beam if beam and model.takes_fan(was_given) else None
        return model, beam, ModelEngine(model)


def _is_plain(method: Method) -> TypeGuard[Reconstruction]:
    return isinstance(method, Reconstruction) and method.method == "fbp"


@contextmanager
def start_run(
    path: StrPath,
    options: dict[str, Any],
    log: Callable[[str], None] | None,
    heading: str = "",
    makes_slices: bool = True,
    opener: Callable[..., Scan] = open_scan,
) -> Iterator[Run]:
    """Of several processes, only the first one reports and warns."""
    reading, running = Reading.among(options), Running.among(options)
    with join_process_group() as processes, warnings.catch_warnings():
        say = Transcript(log if processes.rank == 0 else None)
        warnings.showwarning = say.show_warning
        if heading:
            say(heading)
        if processes.rank > 0:
            warnings.simplefilter("ignore")
        if processes.size == 1 and "ACCELERATE_USE_CPU" in os.environ and "MASTER_PORT" in os.environ:
            say("accelerate started one process. On one machine's CPUs it is not needed: --workers uses the cores.")
        with limits.telling_of_memory(), opener(path, **vars(reading)) as scan:
            limits.check_voxel_size(scan.path, scan.instrument.voxel_size)
            say("\n".join(note for note in scan.notes if note.removeprefix("Warning: ") not in scan.warnings))
            yield Run(scan, reading, running, processes, say, makes_slices)


def select_rows(rows: Rows, total: int) -> range:
    """The detector rows that `--rows` names."""
    if isinstance(rows, str) and (match := re.fullmatch(r"(\d*):(\d*)", rows.strip())):
        rows = int(match[1] or 0), int(match[2]) if match[2] else None
    elif isinstance(rows, range | slice) and rows.step in (None, 1):
        rows = rows.start, rows.stop
    elif rows is None:
        rows = None, None
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise ValueError(f"--rows takes a start and a stop, such as range(100, 200), not {rows!r}.")
    start, stop = (None if end is None else whole(0).checked("rows", end) for end in rows)
    selected = range(start or 0, total if stop is None else stop)
    if not selected or selected.stop > total:
        raise ValueError(f"--rows {selected.start}:{selected.stop} selects no rows within the scan's 0:{total}.")
    return selected
