"""What a stack of slices says of its geometry at little cost."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ...geometry.angles import middle, turn_of
from ...geometry.beams import FanBeam
from .mirror import match_mirror
from .reconstruction import object_radius, reconstruction_costs
from .seam import match_seam
from .slices import FAINT, Match, Slice, clearest, integrate, usual_step

_BEST_SLICES, _POOLED_SLICES = 3, 24
_NARROW = math.radians(12)
# How many times better opposite rays agree in one sense than in the other.
_TIE, _CLEAR_SENSE = 1.15, 3
_DIFFERENTIAL = (
    "The views change sign when they are mirrored about the axis, as differential phase does. The search for the axis "
    "allows for that, but the fill and the slices assume line integrals: integrate the views along the detector first."
)
_SENSE_UNSURE = (
    "The views are too noisy to tell which way the fan turns about the axis. Compare a slice with each sense of "
    "rotation, --sense 1 and --sense -1, and give the sharper one."
)


@dataclass(frozen=True)
class AxisSample:
    """Slices that show something, the clearest first; their angles; and the beam, with its sense."""

    slices: list[Slice]
    angles: np.ndarray
    beam: FanBeam | None
    guess: float
    """About where the axis is. A fan's angles are counted from it."""
    differential: bool = False
    """Whether the views were derivatives along the detector. `slices` then holds their integrals."""
    sense_unsure: bool = False

    @property
    def best(self) -> list[Slice]:
        """The few slices that the costlier searches use."""
        least = FAINT * self.slices[0].survey.contrast
        return [one for one in self.slices[:_BEST_SLICES] if one.survey.contrast > least]

    @property
    def opening(self) -> float:
        """About the fan's angle across the whole detector, in radians."""
        return 0.0 if self.beam is None else self.slices[0].survey.columns / self.beam.focal_length

    @property
    def has_seam(self) -> bool:
        """Whether the scan's two ends barely meet: half a turn of a parallel beam, or of a fan nearly as narrow."""
        return turn_of(self.angles) == math.pi and self.opening < min(2 * usual_step(self.angles), _NARROW)

    def match(self, slices: list[Slice]) -> Match:
        """The axis that these slices share."""
        if self.has_seam:
            return match_seam(slices, self.angles)
        guess = self.guess
        for _ in range(4):
            found = match_mirror(slices, self.angles, self.beam, guess)
            if self.beam is None or abs(found.center - guess) < 0.005 * self.beam.focal_length:
                break
            guess = found.center
        return found

    @cached_property
    def matches(self) -> list[Match]:
        """Each slice's own axis."""
        return [self.match([one]) for one in self.slices]

    def mismatch(self, odd: bool = False) -> float:
        """How far opposite rays are from agreeing, each slice about its own axis."""
        return 1 - float(np.mean([found.odd_agreement if odd else found.agreement for found in self.matches]))

    def remarks(self) -> list[str]:
        """Warnings that hold wherever the axis is."""
        return [_DIFFERENTIAL] * self.differential + [_SENSE_UNSURE] * self.sense_unsure


def gather(stack: Tensor, angles: np.ndarray, center: float | None, beam: FanBeam | None, most: int = 8) -> AxisSample:
    """Pick up to `most` slices, or more noisy ones, tell whether they are derivatives, and settle the beam's sense."""
    if beam is not None:
        beam.check_width(stack.shape[-1])
    guess = middle(stack.shape[-1]) if center is None else center
    evidence = _with_sense(AxisSample(_pick(stack, most), angles, beam, guess))
    if not evidence.slices or not evidence.slices[0].balanced:
        return evidence
    even, odd = evidence.mismatch(), evidence.mismatch(odd=True)
    if even < 0.02 or odd > 0.8:
        return evidence
    integrals = _with_sense(AxisSample(_pick(integrate(stack), most), angles, beam, guess, differential=True))
    if not integrals.slices:
        return evidence
    # Sharp derivatives match poorly across sparse views, even negated. Their integrals match well.
    negated = odd < 0.7 * min(even, 0.7)
    return integrals if negated or (even > 0.15 and integrals.mismatch() < min(0.4 * even, 0.1)) else evidence


def _pick(stack: Tensor, most: int) -> list[Slice]:
    slices = clearest(stack, most)
    return clearest(stack, _POOLED_SLICES) if slices and slices[0].noisy and len(stack) > most else slices


def _with_sense(evidence: AxisSample) -> AxisSample:
    beam, slices = evidence.beam, evidence.slices
    if beam is None or beam.sense is not None:
        return evidence
    if not slices:
        return replace(evidence, beam=replace(beam, sense=1))
    few = slices if slices[0].noisy else evidence.best
    trials = [replace(evidence, slices=few, beam=replace(beam, sense=sense)) for sense in (1, -1)]
    best, other = sorted(trials, key=AxisSample.mismatch)
    lead = other.mismatch() / max(best.mismatch(), 1e-12)
    if turn_of(evidence.angles) == math.pi and lead < _CLEAR_SENSE:
        # Few rays have an opposite one, but all of them take part in a reconstruction.
        centers = np.array([trial.matches[0].center for trial in trials])
        radius = object_radius(few[:1], centers)
        costs = [reconstruction_costs(few[:1], trial.angles, trial.beam, centers, radius, 96).min() for trial in trials]
        best = trials[int(np.argmin(costs))]
    # A tie in clean views means that the sense does not matter: the object is round, or the fan narrow.
    unsure = few[0].noisy and lead < _TIE and best.opening > _NARROW
    return replace(best, slices=slices, guess=best.matches[0].center, sense_unsure=unsure)
