"""A run that makes slices: its job, and the preview and the report that go with them."""

import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..io.pixels.values import as_float
from ..io.record import name_of
from ..options.volumes import Reconstruction, Storing
from .job import Outcome, Staged, VolumeJob
from .report import page
from .running import Run
from .slice_stack import Cuts, SliceStack
from .stacks.base import Writer

_MOST_COMPARED_ROWS = 512  # as a report's pictures show no more
_PLAIN = "FBP of the measured views"


@dataclass(frozen=True)
class Slicing:
    run: Run
    stack: SliceStack
    job: VolumeJob
    name: str  # of the method
    staged: Callable[[int, int, str], np.ndarray] | None = None  # of a time series, by frame, row and role
    frames: int = 0  # then, `run` and `stack` are those of its middle frame

    @classmethod
    def of(cls, run: Run, method: Reconstruction, storing: Storing, writer: Writer, path: Path, progress: bool) -> Self:
        stack = SliceStack(run.scan, run.rows, path, writer, storing, method.std, method.size)
        return cls(run, stack, run.job(stack, path, method, progress, storing.report), method.method.upper())

    def publish(self, outcome: Outcome, staged: Staged | None = None) -> dict[str, Any]:
        """Write the slices and the extras, and return what the record says."""
        self.job.publish(outcome, lambda role: self.draw(role, outcome), staged)
        if self.run.processes.rank == 0:
            self.run.say(f"Wrote {self.stack.output}: {self._described(outcome)}.")
            self.tell_of_extras(outcome)
        return outcome.details

    def tell_of_extras(self, outcome: Outcome) -> None:
        shown = {"preview": f": row {outcome.middle_row} by {_PLAIN}, and as written", "report": ""}
        for role, path in self.job.extras.items():
            self.run.say(f"Wrote {path}{shown[role]}.")

    def draw(self, role: str, outcome: Outcome) -> bytes:
        """The content of the "preview" or the "report". `outcome.details` must say how the slices are stored."""
        return self._preview(outcome) if role == "preview" else self._report(outcome)

    def _described(self, outcome: Outcome) -> str:
        stack, details, (height, width) = self.stack, outcome.details, outcome.middle.shape
        voxels = f"voxels {stack.voxel_size[2]:.6g} µm wide" if stack.voxel_size else "voxels of unknown size"
        text = f"{len(stack.rows)} slices of {height} × {width} {voxels}, in {details['values']}"
        text = f"{self.frames} frames, each {text}" if self.frames else text
        return text + (
            ", as {} from {:.6g} to {:.6g}".format(details["dtype"], *details["window"]) if details["window"] else ""
        )

    def _preview(self, outcome: Outcome) -> bytes:
        from ..evaluation.figures import save_slices
        from .plain import plain_slices

        stack, row = self.stack, range(outcome.middle_row, outcome.middle_row + 1)
        (plain,) = plain_slices(stack.scan, row, outcome.findings, len(outcome.middle), stack.output.parent)
        save_slices(file := io.BytesIO(), {_PLAIN: stack.presented(plain), self.name: stack.presented(outcome.middle)})
        return file.getvalue()

    def _report(self, outcome: Outcome) -> bytes:
        from .plain import plain_slices

        run, stack, scan, details = self.run, self.stack, self.run.scan, outcome.details
        step = -(-len(run.rows) // _MOST_COMPARED_ROWS)
        rows = run.rows[len(run.rows) // 2 % step :: step]

        def cuts_of(slices: Iterable[np.ndarray]) -> list[np.ndarray]:
            cuts = Cuts(outcome.middle_row)
            for row, image in zip(rows, slices, strict=True):
                cuts.add(row, stack.presented(image))
            return cuts.images(stack.order)

        load = partial(self.staged, self.frames // 2) if self.staged else outcome.staging.load
        cuts = {self.name: cuts_of(load(row, "data") for row in rows)}
        errors = cuts_of(load(row, "std") for row in rows) if stack.has_std else None
        if self.name != "FBP":
            cuts[_PLAIN] = cuts_of(plain_slices(scan, rows, outcome.findings, len(outcome.middle), stack.output.parent))
        center, tilt = outcome.findings["center"], outcome.findings["tilt"]
        facts = {
            "Scan": f"{name_of(scan.path)}: {len(scan.angles)} views of {scan.rows} rows × {scan.columns} columns",
            "Output": f"{stack.output.name}: {self._described(outcome)}",
            "Axis": f"At the detector's column {scan.window.detector_column(center):.2f}, tilted by {tilt:.3f}°",
        }
        facts |= {"Shown": f"Frame {self.frames // 2}, whose views are counted above"} if self.frames else {}
        said, warned = self.job.without_folders(
            [run.say.lines, [*scan.warnings, *details["warnings"], *run.say.warnings]]
        )
        views, warned = self._measured(outcome), list(dict.fromkeys(warned))
        return page(
            stack.output.name, facts, cuts, errors, views, details, said, warned, self._over_time(outcome)
        ).encode()

    def _over_time(self, outcome: Outcome) -> tuple[np.ndarray, list[float]] | None:
        """Each frame's line of the middle slice that changes most, and that slice's RMS change between frames."""
        if (staged := self.staged) is None or self.frames < 2:
            return None

        def images() -> Iterable[np.ndarray]:
            return (self.stack.presented(staged(frame, outcome.middle_row, "data")) for frame in range(self.frames))

        steps = np.array([np.square(after - before).mean(1) for before, after in pairwise(images())])
        line = steps.sum(0).argmax()
        return np.array([image[line].copy() for image in images()]), np.sqrt(steps.mean(1)).tolist()

    def _measured(self, outcome: Outcome) -> dict[str, np.ndarray]:
        from .preflight import corrected

        scan, row = self.run.scan, slice(outcome.middle_row, outcome.middle_row + 1)
        given = replace(scan, processing=replace(scan.processing, mending=None))
        frame = as_float(scan.frames.pick(slice(0, 1)).read(slice(None))[0], scan.inspection.correction.wrapped)
        return {
            "The first view, as stored": np.nan_to_num(frame),
            "The middle row's sinogram, as given": given.line_integrals(row)[0],
            "The same, as corrected": corrected(scan, outcome.findings).line_integrals(row)[0],
        }
