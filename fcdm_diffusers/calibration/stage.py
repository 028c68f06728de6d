"""The calibration from start to end: the axis, the models of the instrument, the shifts, and what misfit is left."""

import math
from dataclasses import replace

import numpy as np

from ..geometry import ConeBeam
from ..geometry.slant import Slant
from . import wording
from .alignment import UNSEEN, align, find_shifts
from .axis.slices import Unsure, tolerance
from .findings import Finding, Kind
from .fitting import Fitting, can_be_fitted
from .inputs import Detector, Pose, Rows, Setup
from .result import Calibration, Misfit, MisfitError
from .sense import cone_sense

_LEAST_SHIFT = 0.25  # pixels rms, from which on shifts are removed unasked
_SURE_SENSE = 3.0  # The score of the source's plane in the other sense, over that in the one found.
_SATURATED = 0.01  # Of the pixels.


def run_calibration(detector: Detector, setup: Setup, *, as_given: bool = False, force: bool = False) -> Calibration:
    """The result does not depend on which rows are to be reconstructed.

    Args:
        as_given: find only what is not given of the axis, its tilt and the sense.
        force: warn where the views do not fit, in the place of `MisfitError`.
    """
    saturated = _saturated_share(detector.counts) > _SATURATED
    stage = _Stage(detector, replace(setup, straighten="off") if saturated else setup)
    if as_given or not can_be_fitted(len(setup.angles), detector.columns):
        stage.remove_shifts(unasked=False)
    else:
        stage.run()
    result = stage.result([wording.saturation(_saturated_share(detector.counts))] * saturated)
    if result.misfit and result.misfit.is_gross and not force:
        raise MisfitError(wording.refusal(result, setup))
    return result


def _saturated_share(counts: np.ndarray | None) -> float:
    """Of the pixels that hold the greatest value of so many bits, though these be shifted to the left."""
    if counts is None or counts.dtype.kind != "u" or (top := int(counts.max())) < 255:
        return 0.0
    bits = f"{top:b}".rstrip("0")
    return float(np.mean(counts == top)) if len(bits) >= 8 and "0" not in bits else 0.0


class _Stage:
    def __init__(self, detector: Detector, setup: Setup) -> None:
        self.detector, self.given, self.setup = detector, setup, setup
        self.found = align(Rows(detector, len(setup.angles)), setup)
        self.factor, self.kinds, self.doubts = 1.0, set[Kind](), list[Finding]()
        self.misfit: Misfit | None = None
        self.advice: list[Finding] = []

    def run(self) -> None:
        moved = self._fit()
        before = self._fitting.score.misfit(self._fitting.sample) / (self._fitting.contrast or 1)
        moved |= self._turn_the_cone()
        if self.remove_shifts(unasked=True) or moved:  # Each may have hidden smaller flaws.
            self._fit()
        self._move_the_axis()
        fitting, sample, rows = self._fitting, self._best.sample, self.found.rows
        if self.setup.straighten in ("fit", "auto") and (cup := fitting.cupping(self.found, self._best)):
            if self.setup.straighten == "auto" or cup[1]:
                rows.response = replace(rows.response, hardening=cup[0].hardening)
            else:
                self.advice.append(wording.cupped())
        if self.setup.for_slices:
            rows.response = replace(rows.response, surroundings=fitting.surroundings(self.found, self.setup.angles))
        if fitting.are_slices and not fitting.is_bridged:  # No object gives the straight lines across a shadow.
            left, score = fitting.score.misfit(sample), fitting.score
            shares = left / fitting.contrast, score.noise / fitting.contrast, left / (score.variation(sample) or 1)
            self.misfit = Misfit(before, *shares)

    def _fit(self) -> bool:
        """Whether the geometry has changed."""
        self._fitting = fitting = Fitting(self.found, self.setup)
        self._best = best = fitting.select()
        (factor, beam), response, rows = fitting.geometry(best), fitting.response(best), self.found.rows
        self.kinds = self.kinds & {Kind.SLANT} | {model.kind for model in best.values}
        if self.setup.straighten == "report":
            self.advice = wording.uncorrected(response)
            response = replace(response, scatter=None, hardening=None)
        moved = factor != 1 or beam != self.found.axis.beam
        changed, rows.response = moved or response or rows.response, response
        if moved:
            angles, self.factor = self.setup.angles, self.factor * factor
            self.setup = replace(self.setup, angles=angles[0] + factor * (angles - angles[0]), beam=beam)
        if changed:
            self._align(rows.pose.shifts)
        return moved

    def _align(self, shifts: np.ndarray | None) -> None:
        rows = self.found.rows
        same = shifts is rows.pose.shifts and not rows.pose.tilt
        self.found = align(rows if same else rows.posed(Pose(shifts=shifts)), self.setup)

    def _turn_the_cone(self) -> bool:
        axis, score, sample = self.found.axis, self._fitting.score, self._best.sample
        if not isinstance(axis.beam, ConeBeam) or self.setup.sense is not None:
            return False
        if self._fitting.are_slices and score(sample.along(bend=-sample.rays.bend)) > _SURE_SENSE * self._best.score:
            return False
        if (sense := cone_sense(self.found.rows, self.setup.angles, axis.center, axis.beam)) is None:
            return False
        self.setup = replace(self.setup, sense=sense)
        if sense != axis.beam.sense:
            self._align(self.found.rows.pose.shifts)
        return sense != axis.beam.sense

    def remove_shifts(self, unasked: bool) -> bool:
        """Unless they are asked for, the shifts must be worth a resampling, and must not make the score worse."""
        setup, bins = self.setup, self.detector.bins
        if not setup.align:
            sizes = find_shifts(self.found, setup, exact=False).std(0)
            if sizes.max() > _LEAST_SHIFT and not unasked:
                self.doubts.append(wording.shifts_left(sizes * bins))
            if sizes.max() <= _LEAST_SHIFT or not unasked:
                return False
        shifts = find_shifts(self.found, setup, exact=True)
        if shifts.std(0).max() <= (UNSEEN if setup.align else _LEAST_SHIFT):
            return False
        before = self.found
        self._align(shifts * (shifts.std(0) > UNSEEN))
        if not setup.align and Fitting(self.found, setup).score_as_it_is() > Fitting(before, setup).score_as_it_is():
            self.found = before
        return self.found is not before

    def _move_the_axis(self) -> None:
        """The score knows the axis too, and stripes do not mislead it."""
        axis, shift = self.found.axis, self._fitting.better_axis(self.found, self._best)
        if not shift or not 0 <= axis.center + shift <= self.detector.columns - 1:
            return
        if self.setup.center is None:
            doubts = tuple(doubt for doubt in axis.warnings if not isinstance(doubt, Unsure))
            self.found = self.found._replace(axis=replace(axis, center=axis.center + shift, warnings=doubts))
        elif abs(shift) > tolerance(self.detector.columns):
            self.doubts.append(wording.other_axis(self.detector.real_column(axis.center + shift)))

    def _slant(self) -> Slant | None:
        """Until now it was a column that faces the source. Resampling keeps the voxels' size and the fast projector."""
        (rows, columns), axis = (self.detector.rows, self.detector.columns), self.found.axis
        if Kind.SLANT not in self.kinds or axis.beam is None or axis.beam.source_column is None:
            return None
        beside, focal = axis.center - axis.beam.source_column, axis.beam.focal_length
        level = axis.beam.level(rows) if isinstance(axis.beam, ConeBeam) else None
        length, angle = math.hypot(focal, beside), math.atan2(beside, focal)
        center = round(axis.center, 2)
        return Slant(round(length, 2), columns, columns, center, center, level, round(angle, 4))

    def result(self, warnings: list[Finding]) -> Calibration:
        (axis, rows), slant = self.found, self._slant()
        if slant and axis.beam:
            distance = max(slant.focal * axis.beam.pixel_size, axis.beam.source_distance)
            axis = replace(axis, beam=replace(axis.beam, detector_distance=distance, source_column=None))
        result = Calibration(
            self.setup.angles,
            self.factor,
            axis.beam,
            axis.center,
            axis.tilt,
            bool(rows.pose.tilt),
            rows.pose.shifts,
            rows.response,
            self.misfit,
            slant=slant,
        )
        of_the_axis = [Finding(Kind.AXIS, str(doubt), is_warning=True) for doubt in axis.warnings]
        corrections = wording.corrections(result, self.given, self.kinds, self.detector.bins)
        doubts = [*warnings, *self.doubts, *self.advice, *of_the_axis, *wording.misfit_left(result, self.given)]
        return replace(result, findings=(*corrections, *doubts))
