"""Around any engine: it is given a flat, upright, steady scan, and what it was not shown is put back afterwards."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..geometry.motion import Motion
from ..io import curved
from ..io.pixels.values import LINE_INTEGRALS
from ..io.scan import Slices
from ..physics import ConeBeam
from ..physics.opaque import Opaque
from .job import Engine, Findings, RowResult, Stage, VolumeJob, block_rows
from .preflight import axis_of, corrected
from .rows import with_margins
from .staging import Staging


@dataclass(frozen=True)
class Correcting:
    """Filled views are turned back to lie as the detector did, so that the measured ones stay as they were measured.

    Attributes:
        fills_gaps: Whether `engine` reads opaque shadows as gaps.
    """

    engine: Engine
    fills_gaps: bool = True

    @property
    def settings(self) -> dict[str, Any]:
        return self.engine.settings

    def scratch_bytes(self, job: VolumeJob, rows: list[int], findings: Findings) -> int:
        job, findings = _facing_the_axis(job, findings)
        upright, needed, back = _upright(job, rows, findings)
        twice = len(needed) * int(np.prod(upright.product.row_shape)) * 4 * (1 + job.product.has_std)
        return self.engine.scratch_bytes(upright, needed, findings) + twice * bool(back)

    def forecast(self, job: VolumeJob, rows: list[int], findings: Findings) -> tuple[float, int]:
        job, findings = _facing_the_axis(job, findings)
        return self.engine.forecast(*_upright(job, rows, findings)[:2], findings)

    def fill(self, job: VolumeJob, rows: list[int], findings: Findings, staging: Staging, stage: Stage) -> None:
        job, findings = _facing_the_axis(job, findings)
        upright, needed, back = _upright(job, rows, findings)
        if not back:
            self.engine.fill(upright, rows, findings, staging, self._with_opaque(upright, findings, stage))
            return
        processes, inner = job.processes, Staging(job.output, f"{staging.folder.name}/upright")
        inner.folder.mkdir(exist_ok=True)
        if pending := processes.on_main(lambda: [row for row in needed if not inner.holds(row)]):
            keep = self._with_opaque(upright, findings, partial(_keep, inner))
            processes.on_each(partial(self.engine.fill, upright, pending, findings, inner, keep))
        own = rows[len(rows) * processes.rank // processes.size : len(rows) * (processes.rank + 1) // processes.size]
        steady = curved.as_stored(corrected(job.scan, findings, turn=False))
        processes.on_each(partial(_turn_back, replace(job, scan=steady), own, back, inner, stage))
        processes.on_main(partial(shutil.rmtree, inner.folder))

    def _with_opaque(self, job: VolumeJob, findings: Findings, stage: Stage) -> Stage:
        scan, targets, axis = job.scan, job.product.angles, axis_of(findings)
        if not self.fills_gaps or scan.values == LINE_INTEGRALS or not scan.is_circular:
            return stage
        size = 2 * round(max(axis.center, scan.columns - axis.center)) if len(targets) else job.product.row_shape[1]
        opaque = partial(Opaque, shape=(scan.rows, scan.columns), angles=scan.angles, beam=axis.beam, size=size)
        whole = opaque(scan.excess, center=axis.center) if isinstance(axis.beam, ConeBeam) else None
        return partial(_add_opaque, stage, opaque, whole, axis.centers(scan.rows), targets)


def _facing_the_axis(job: VolumeJob, findings: Findings) -> tuple[VolumeJob, Findings]:
    """A curved detector is flattened squarely to the ray through the axis, for which the projectors are fastest."""
    if (beam := findings["beam"]) and (scan := curved.facing_the_axis(job.scan, findings["center"])):
        return replace(job, scan=scan), findings | {"beam": beam | {"source_column": None}}
    return job, findings


def _upright(job: VolumeJob, rows: list[int], findings: Findings) -> tuple[VolumeJob, list[int], Motion]:
    """The job on the corrected scan, its rows that these are made of, and the way back to the detector, if any."""
    job = replace(job, scan=(scan := corrected(job.scan, findings)))
    if not (len(job.product.angles) and (back := scan.processing.motion.turned_back())):
        return job, rows, Motion()
    job = replace(job, product=replace(job.product, scan=scan))  # type: ignore[type-var]
    widened = partial(with_margins, reach=back.reach(scan.rows, scan.columns), total_rows=scan.rows)
    return replace(job, rows=widened(job.rows)), list(widened(range(rows[0], rows[-1] + 1))), back


def _keep(staging: Staging, row: int, measured: Slices, estimate: RowResult) -> None:
    staging.save(row, {role: part for role, part in zip(("data", "std"), estimate, strict=True) if part is not None})


def _turn_back(job: VolumeJob, rows: list[int], back: Motion, upright: Staging, stage: Stage) -> None:
    if not rows:
        return
    scan, span = job.scan, range(rows[0], rows[-1] + 1)
    size = block_rows(int(np.prod(job.product.row_shape)))

    def turned(block: range, role: str) -> np.ndarray:
        if not back.reach(scan.rows, scan.columns):  # each row is a fan, and its neighbours were not filled
            frames = np.stack([upright.load(row, role) for row in block], 1)
            return back.resample(frames, block.start, block).swapaxes(0, 1)[..., : scan.columns]
        shape = len(job.product.angles), back.curve.flat_columns if back.curve else scan.columns
        return back.gather(partial(upright.load, key=role), scan.rows, block, shape)[..., : scan.columns]

    with scan.spooled(span, size, upright.folder):
        for block in (span[top : top + size] for top in range(0, len(span), size)):
            data, std = turned(block, "data"), np.abs(turned(block, "std")) if job.product.has_std else None
            for index, measured in enumerate(scan.read(slice(block.start, block.stop), keep_gaps=True).split()):
                stage(block[index], measured, (data[index], None if std is None else std[index]))


def _add_opaque(
    stage: Stage,
    of_a_row: Callable[..., Opaque],
    opaque: Opaque | None,
    centers: np.ndarray,
    targets: np.ndarray,
    row: int,
    measured: Slices,
    estimate: RowResult,
) -> None:
    """Only a lower bound is known of what stops the beam, so all of it counts as error too."""
    (values, std), excess = estimate, measured.excess
    if opaque is None and excess is not None:
        opaque = of_a_row(lambda _: excess[0], center=float(centers[row]))
    if opaque and (added := opaque.views(row, targets) if len(targets) else opaque.image(row)) is not None:
        estimate = values + added, None if std is None else np.hypot(std, added)
    stage(row, measured, estimate)
