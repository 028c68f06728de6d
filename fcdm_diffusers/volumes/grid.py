"""The output's evenly spaced views, and which of them were measured."""

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.trajectory import Trajectory
from ..io.limits import MAX_VIEWS, MIN_VIEWS
from .sampling import FULL, Lattice, distinct, fan_arc, fit_lattice, parallel_arc

_OVERSCAN = 1.25  # in arcs; views further on belong to another turn, or were taken for alignment


@dataclass(frozen=True)
class ViewGrid:
    degrees: np.ndarray  # (views,), ascending
    scan_angles: np.ndarray  # radians of the scan's views; those on the grid have exactly their grid angle
    nearest: np.ndarray  # for each view of the scan, the nearest of the grid; -1 for one beyond its end
    sources: dict[int, np.ndarray]  # for each measured view of the grid, the scan's views that are averaged into it
    left_out: int  # the scan's distinct angles that are not on the grid
    reason: str = ""  # why this many views
    warning: str | None = None
    trajectory: Trajectory | None = None  # the views' poses, if they are on no upright circle

    @property
    def angles(self) -> np.ndarray:
        return np.deg2rad(self.degrees)

    @property
    def measured(self) -> np.ndarray:
        return np.isin(np.arange(len(self.degrees)), list(self.sources))


def plan_views(
    angles: np.ndarray,
    planned: np.ndarray,
    columns: int,
    views: int | None = None,
    factor: int | None = None,
    opening: float = 0.0,
) -> ViewGrid:
    """The grid for a scan with usable views at `angles`, of those at `planned` (radians), and this many `columns`.

    `views` divides the scan's arc. Otherwise the grid divides the scan's own step, by `factor` if that is given.
    `opening` is that of a fan in radians, and 0 for a parallel beam.
    """
    if views is not None and factor is not None:
        raise ValueError("Give --views or --factor, not both.")
    if views is not None and not MIN_VIEWS <= views <= MAX_VIEWS:
        raise ValueError(f"--views {views} is outside the limits of {MIN_VIEWS} to {MAX_VIEWS:,}.")
    sweep = _Sweep(angles, planned, columns, opening)
    grid = sweep.by_step(factor) if views is None else replace(sweep.by_count(views), reason="as asked")
    if not grid.left_out:
        return grid
    remedy = "The scan's angles are not evenly spaced, so no even grid holds them all."
    if views is not None and sweep.lattice is not None:
        factor = max(int(views * sweep.lattice.step / sweep.arc + 0.1), 1)
        if (own := sweep.by_step(factor)).left_out < grid.left_out:
            kept = "them" if not own.left_out else f"{grid.left_out - own.left_out} more"
            remedy = f"--factor {factor} in the place of --views keeps {kept}, among {len(own.degrees)} views."
    total = grid.left_out + len(grid.sources)
    lost = f"The output leaves out {grid.left_out} of the {total} measured views, which only serve as evidence."
    return replace(grid, warning=f"{lost} {remedy}")


def plan_along(trajectory: Trajectory, views: int | None, factor: int | None) -> ViewGrid:
    """`factor` views for each step of any trajectory; by default about one a column in each turn."""
    if views is not None:
        raise ValueError("--views divides a circle. On any other trajectory, give --factor.")
    own, places = trajectory.distinct()
    step = float(np.median(np.abs(np.diff(np.unwrap(trajectory.angles[own])))))
    factor = factor or int(np.clip(round(trajectory.columns * step / FULL), 1, 10))
    if factor * len(own) > MAX_VIEWS:
        raise ValueError(f"--factor {factor} gives {factor * len(own):,} views, over the limit of {MAX_VIEWS:,}.")
    denser, sources = trajectory.subdivided(factor), dict[int, list[int]]()
    for view, place in enumerate(places.tolist()):
        sources.setdefault(factor * place, []).append(view)
    grouped, reason = {at: np.array(group) for at, group in sources.items()}, f"{factor} for each step of the path"
    return ViewGrid(np.rad2deg(denser.angles), trajectory.angles, factor * places, grouped, 0, reason, None, denser)


class _Sweep:
    """A scan's angles as distances along its arc, and the grids that can be laid over them."""

    def __init__(self, angles: np.ndarray, planned: np.ndarray, columns: int, opening: float) -> None:
        self.angles, self.columns = angles, columns
        self.half_pixel = 1 / columns  # the angle that moves the detector's edge by half a column
        self.same = same = max(min(0.05 * np.pi / len(planned), self.half_pixel), 1e-6)
        self.start, self.arc = fan_arc(planned, same, opening) if opening else parallel_arc(planned, same)
        self.is_short_scan = opening > 0 and self.arc != FULL
        self.held, self.planned = (distinct((a - self.start + same) % FULL - same, same) for a in (angles, planned))
        self.folded = self.lattice = fit_lattice(self.planned)

        # A step that does not divide a full turn is even only as long as the end is not folded onto the start.
        self.unfolded: np.ndarray | None = None
        onward = np.unwrap(planned)
        if self.arc == FULL and np.ptp(onward) < _OVERSCAN * FULL:
            lattice = fit_lattice(distinct(onward - self.start, same))
            if lattice and (self.folded is None or lattice.step > 0.9 * self.folded.step):
                turns = dict(zip(planned, onward - planned, strict=True))
                self.lattice, self.unfolded = lattice, angles + [turns.get(angle, 0.0) for angle in angles]

    def by_count(self, views: int) -> ViewGrid:
        """So many views over the arc, its end excluded."""
        step = self.arc / views
        return self._lay(self._first(step, self.folded), step, views, self.folded)

    def by_step(self, factor: int | None) -> ViewGrid:
        """The grid that keeps the most views, and among equals the one that divides the arc and starts roundly."""
        own, has_gaps = self._own_count()
        if factor is None:
            factor = 1 if has_gaps else max(round(self.columns / own), 1)
        if factor * own > MAX_VIEWS:
            raise ValueError(f"--factor {factor} gives {factor * own:,} views, over the limit of {MAX_VIEWS:,}.")
        grids = [self.by_count(factor * own)]
        if lattice := self.lattice:
            for step in (self.arc / own / factor, lattice.step / factor):
                for first in (self._first(step, lattice), self.start + lattice.offset):
                    grids.append(self._lay(first, step, self._count_to_last(first, step), lattice, self.unfolded))
        reason = "the scan's own grid" if factor == 1 and self.lattice else f"{factor} for each of the scan's"
        return replace(max(grids, key=lambda grid: len(grid.sources)), reason=reason)

    def _own_count(self) -> tuple[int, bool]:
        """The number of views that the arc has at the scan's own step, and whether some of them are missing."""
        held, lattice = self.held, self.lattice
        if lattice is None or self.arc / lattice.step > MAX_VIEWS:
            return max(int(np.count_nonzero(held < self.arc - self.arc / len(held) / 20)), MIN_VIEWS), False
        steps = self.arc / lattice.step
        along = held if self.unfolded is None else self.unfolded - self.start
        places = np.unique(np.round((along - lattice.offset) / lattice.step))
        # A step that was rounded to encoder counts ends a little short of the arc, and no view is missing for that.
        unbroken = len(places) == np.ptp(places) + 1 and len(held) == len(self.planned)
        short_by = round(steps) - np.count_nonzero(places < steps - 0.15)
        allowed = (0.01 if abs(steps - round(steps)) < 0.05 else 0.03) * steps if unbroken else 0
        return max(round(steps), MIN_VIEWS), bool(short_by > allowed)

    def _count_to_last(self, first: float, step: float) -> int:
        """The views that cover the arc, and an end point or an overscan beyond it."""
        along = self._along(first, step, self.unfolded)
        last = along[along < _OVERSCAN * self.arc].max(initial=0)
        return max(round(self.arc / step), round(last / step) + 1, MIN_VIEWS)

    def _tolerance(self, step: float, lattice: Lattice | None) -> float:
        jitter = lattice.jitter if lattice else 0.0
        return min(max(1.5 * jitter, min(step / 50, self.half_pixel / 5), 2e-6), self.half_pixel, step / 4)

    def _first(self, step: float, lattice: Lattice | None) -> float:
        """The first angle has jitter like any other, and a sparse subset may lack the first views of its scan."""
        jitter, tolerance = lattice.jitter if lattice else 0.0, self._tolerance(step, lattice)
        first = self.start + (lattice.offset if lattice and max(jitter, abs(lattice.offset)) > 1e-6 else 0)
        corner = np.floor((first + jitter + 1e-6) / (np.pi / 2)) * np.pi / 2
        late, spare = first - corner, self.arc - self.planned[-1]
        ends_are_missing = not self.is_short_scan and (lattice is None or spare > lattice.step + 2 * jitter + 1e-6)
        fits = late < spare - tolerance and abs(late - step * round(late / step)) <= tolerance
        return float(corner if late <= jitter + 1e-6 or (ends_are_missing and fits) else first)

    def _along(self, first: float, step: float, unfolded: np.ndarray | None) -> np.ndarray:
        return (self.angles - first + step / 2) % FULL - step / 2 if unfolded is None else unfolded - first

    def _lay(
        self, first: float, step: float, views: int, lattice: Lattice | None, unfolded: np.ndarray | None = None
    ) -> ViewGrid:
        parts = round(self.arc / step)  # as a quotient of degrees, a round step stays round to the last bit
        in_degrees = np.rad2deg(self.arc) / parts if abs(parts * step - self.arc) < 1e-12 else np.rad2deg(step)
        degrees = round(float(np.rad2deg(first)), 9) + np.arange(views) * in_degrees + 0.0
        position = self._along(first, step, unfolded) / step
        nearest = np.round(position).astype(int)
        inside = (nearest >= 0) & (nearest < views)
        on_grid = inside & (np.abs(position - nearest) * step <= self._tolerance(step, lattice))
        sources: dict[int, list[int]] = {}
        for view in np.flatnonzero(on_grid):
            sources.setdefault(int(nearest[view]), []).append(int(view))
        # Repeats of most views are exposures to be averaged. A few are control frames, taken after the sample has aged.
        averaged = 2 * sum(len(group) > 1 for group in sources.values()) > len(sources)
        return ViewGrid(
            degrees=degrees,
            scan_angles=np.where(on_grid, np.deg2rad(degrees)[np.clip(nearest, 0, views - 1)], self.angles),
            nearest=np.where(inside, nearest, -1),
            sources={index: np.array(group if averaged else group[:1]) for index, group in sources.items()},
            left_out=0 if on_grid.all() else len(distinct(position[~on_grid] * step, self.same)),
        )
