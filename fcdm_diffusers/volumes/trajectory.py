"""What is settled once for a scan that is no upright circle: its axis and signs, and the self-check."""

import time
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..calibration import Calibration
from ..calibration.findings import Finding, Kind
from ..calibration.response import Response
from ..calibration.result import MisfitError
from ..calibration.trajectory import Sample, fit_trajectory
from ..geometry import Geometry
from ..geometry.stage import Stage
from ..geometry.trajectory import Trajectory
from ..io import Scan
from ..options.volumes import Calibrating, Reconstruction
from ..physics.threads import loops_alone
from .job import Findings, block_rows
from .preflight import Checked

_DOUBTFUL, _GROSS = 0.035, 0.06  # A misfit's share of the contrast, if it is also well above the noise.
_OVER_NOISE = 1.3


def calibrate_trajectory(scan: Scan, options: Calibrating) -> tuple[Stage | Trajectory | None, Calibration]:
    """The `Scan.trajectory` that the views bear out. It is None if they show none of the moves that were given."""
    given = scan.geometry
    if given.stage is None and (options.tilt or options.sense):
        raise ValueError("--vectors give every pose: leave out --tilt and --sense.")
    if options.align:
        raise ValueError("--align is for circular scans. For any other, put the shifts into --vectors.")
    if given.stage is not None:
        beam = given.beam and replace(given.beam, sense=options.sense)
        given = replace(given, beam=beam, stage=replace(given.stage, tilt=np.deg2rad(options.tilt or 0)))
    fit = fit_trajectory(_sample(scan, given), given, doubt_signs=not options.no_calibrate)
    findings = [Finding(Kind.TRAJECTORY, text, {"signs": fit.signs}) for text in map(_reversal, fit.signs.items())]
    if fit.misfit > max(_DOUBTFUL, _OVER_NOISE * fit.noise):
        causes = "the angles, the lengths, --pitch, --laminography, --center and --tilt"
        if given.stage is None:
            causes = "--vectors, their order, --parallel, --shape and the direction of the frames' rows"
        text = (
            f"No object gives these views in this geometry: {fit.misfit:.1%} of their contrast is left. Check {causes}."
        )
        if fit.misfit > _GROSS and not (options.force or options.no_calibrate):
            raise MisfitError(f"{text} --force goes on all the same.")
        findings.append(Finding(Kind.MISFIT, text, is_warning=True))
    if fit.is_truncated:
        text = "The sample is wider than the detector, so the views do not fix its level, which may be far too high."
        if not given.posed().looks_level:
            text = "The plate is wider than the detector, so its level is right only if --shape is about as thin as it."
        findings.append(Finding(Kind.TRUNCATION, text, is_warning=True))
    found = fit.geometry
    place = found.beam, found.center, options.tilt or 0.0
    trajectory = scan.trajectory
    if stage := found.stage:  # The volume is settled here, so that it does not follow the axis from now on.
        moves = stage.moves.any() or stage.leans.any()
        trajectory = replace(stage, shape=found.shape) if moves else None
    return trajectory, Calibration(scan.angles, 1.0, *place, False, None, Response(), None, tuple(findings))


def examine_trajectory(scan: Scan, rows: range, model: Checked, found: Calibration, cores: int) -> Findings:
    """The self-check takes the middle of the path, in bins."""
    geometry = replace(scan.geometry, beam=found.beam).about(found.center)
    sample, start = _sample(scan, geometry), time.process_time()
    with loops_alone(cores):
        check = model.check(sample.views.numpy(), small := sample.posed())
    makes_slices, posed = isinstance(model.method, Reconstruction), geometry.posed()
    unseen = posed.unseen_warning(rows) if makes_slices else None
    return {
        "center": found.center,
        "tilt": found.tilt,
        "turned": False,
        "shifts": None,
        "first_and_last_center": [found.center] * 2,
        "beam": asdict(found.beam) if found.beam else None,
        "calibration": found.record(),
        "self_check": asdict(check) | {"rows": []} if check else {},
        "warnings": [*found.warnings, *filter(None, [unseen]), *(check.warnings if check else ())],
        "seconds_a_row": (time.process_time() - start) / small.shape[0] * sample.factor**2,
    }


def _sample(scan: Scan, geometry: Geometry) -> Sample:
    block = block_rows(len(scan.angles) * scan.columns)
    with TemporaryDirectory() as folder, scan.spooled(range(scan.rows), block, Path(folder)):
        return Sample.of(lambda rows: scan.line_integrals(slice(rows.start, rows.stop)), geometry, block)


def _reversal(change: tuple[str, int]) -> str:
    name, sign = change
    if sign:
        return f"The views show that the {name} goes the other way than it was given, and it is taken so."
    return f"The views show nothing of the {name} that was given, and it is left out."
