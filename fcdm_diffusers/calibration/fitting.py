"""One round of fitting: a sample of the aligned rows, the models that could apply to it, and what those kept mean."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..geometry import ConeBeam, FanBeam
from ..geometry.angles import arc_order
from ..physics.solver import is_one_sided
from . import models
from .air import Air, beam_levels, contrast_of, find_air, flux_of
from .alignment import Alignment, source_plane
from .axis.centroid import centroid_axis
from .axis.facing import plain_fan
from .axis.slices import tolerance
from .consistency import Rays, Sample, Score
from .findings import Kind
from .flatness import Spokes, flattening_square
from .inputs import Setup
from .response import Response
from .selection import CLEAR, Fit, Selection
from .surroundings import Surroundings, fit_radius, height_at, profile_of

_COLUMNS, _VIEWS, _ROWS, _SURVEYED_ROWS, _FARTHEST_ROW = 128, 128, 6, 9, 3
_BORNE_OUT, _REDUNDANT = 0.85, 0.05
_FEWEST_VIEWS, _FEWEST_COLUMNS = 12, 24
_NEAR_THE_FLOOR, _FINE, _DEVIATIONS = 1.5, 0.03, 3.0  # The second is in columns.
_TRUNCATED, _FAINT, _CLEAR_ROW = 0.06, 0.2, 0.6  # Of the clearest row's contrast.


def can_be_fitted(views: int, columns: int) -> bool:
    return views >= _FEWEST_VIEWS and columns >= _FEWEST_COLUMNS


class Fitting:
    """The rows are taken as measured, whatever response they have been given."""

    def __init__(self, found: Alignment, setup: Setup) -> None:
        rows, self.axis, self.setup, self._found = found.rows, found.axis, setup, found
        self._bin, self._height = -(-rows.detector.columns // _COLUMNS), rows.detector.rows
        self._runs_one_way = abs(np.sign(np.diff(setup.angles)).sum()) == len(setup.angles) - 1
        order = np.arange(len(setup.angles)) if self._runs_one_way else arc_order(setup.angles)
        self._kept = order[:: -(-len(order) // _VIEWS)]
        spread = rows.sampled[len(rows.sampled) // _SURVEYED_ROWS // 2 :: -(-len(rows.sampled) // _SURVEYED_ROWS)]
        self._binned = {row: self._read(row) for row in spread}
        contrasts = {row: contrast_of(views) for row, views in self._binned.items()}
        self.contrast, self.are_slices = max(contrasts.values()), True
        clear = [row for row, contrast in contrasts.items() if contrast >= _CLEAR_ROW * self.contrast]
        clear = [row for row in clear if row not in rows.detector.shadowed] or clear
        chosen = list(dict.fromkeys(clear[round(at)] for at in np.linspace(0, len(clear) - 1, _ROWS)))
        if found.axis.beam and rows.detector.adjacent:
            plane = source_plane(replace(setup, beam=found.axis.beam), self._height)
            chosen, self.are_slices = [round(np.clip(plane, 0, self._height - 1))], -1 < plane < self._height
            self._binned[chosen[0]] = self._read_plane(float(np.clip(plane, 0, self._height - 1)))
        self.is_bridged = chosen[0] in rows.detector.shadowed
        self.rows, self.views = np.array(chosen), np.array([self._binned[row] for row in chosen])
        self._airs = {row: self._air_of(views) for row, views in self._binned.items()}
        self.sample = Sample(
            self._about_one_axis(self.views), self._rays(), Air.shared([self._airs[row] for row in chosen])
        )
        self.score = Score(self.sample)
        self.are_slices &= self.score.contrast >= _FAINT * self.contrast > 0 and self.score.redundancy > _REDUNDANT

    def _read(self, row: int) -> np.ndarray:
        views = self._found.rows.measured(row)
        return views[:, : views.shape[1] // self._bin * self._bin].reshape(len(views), -1, self._bin).mean(2, float)

    def _read_plane(self, plane: float) -> np.ndarray:
        """Only the source's plane is a fan. To first order, what the rows on either side of it lack cancels."""
        reach = min(self._bin, _FARTHEST_ROW)
        near = range(max(math.floor(plane - reach) + 1, 0), min(math.ceil(plane + reach), self._height))
        self._found.rows.hold(near)
        return np.average([self._read(row) for row in near], 0, [reach - abs(row - plane) for row in near])

    def _air_of(self, views: np.ndarray) -> Air:
        """In an offset scan, what is even and faint at the near edge is the sample's middle."""
        air, center = find_air(views[self._kept]), self._coarse(self.axis.center)
        if not is_one_sided(self.setup.angles, air.columns, center):
            return air
        return replace(air, left=0) if center < air.columns / 2 else replace(air, right=0)

    def _coarse(self, column: float) -> float:
        return (column + 0.5) / self._bin - 0.5

    def fine(self, column: float) -> float:
        return (column + 0.5) * self._bin - 0.5

    def _about_one_axis(self, stack: np.ndarray) -> np.ndarray:
        centers, at = self._found.centers[self.rows] / self._bin, np.arange(self.views.shape[2])
        pairs = zip(stack[:, self._kept], centers - centers[0], strict=True)
        return np.array([[np.interp(at + shift, at, view) for view in views] for views, shift in pairs])

    def _rays(self) -> Rays:
        beam, center = self.axis.beam, self._coarse(self._found.centers[self.rows[0]])
        bend = (beam.sense or 1) * self._bin / beam.focal_length if beam else 0.0
        facing = None if beam is None or beam.source_column is None else self._coarse(beam.source_column)
        return Rays(tuple(self.setup.angles[self._kept]), center, bend, facing)

    @cached_property
    def _offsets(self) -> dict[Kind, Response]:
        """What the monitor and the air say of the beam."""
        setup, offsets = self.setup, {}
        if setup.monitor is not None and np.all(setup.monitor > 0):
            offsets[Kind.MONITOR] = Response(flux=-np.log(setup.monitor))
        return offsets | self._of_the_air(0.0)

    def _of_the_air(self, known: np.ndarray | float) -> dict[Kind, Response]:
        views = {row: part - np.reshape(known, (-1, 1)) for row, part in self._binned.items()}
        found = {Kind.FLUX: Response(flux=flux_of(views, self._airs))}
        levels = beam_levels(views, self._airs, self._height, self.setup.has_flats)
        return found if levels is None or self.sample.airless_edges else found | {Kind.LEVEL: Response(levels=levels)}

    def _subtracted(self, kind: Kind) -> models.Model:
        offsets = -self._offsets[kind].levelled(np.zeros_like(self.views), self.rows)[:, self._kept]
        return models.subtracted(kind, offsets, kind is Kind.MONITOR)

    def _models(self) -> list[models.Model]:
        setup, rays, columns = self.setup, self.sample.rays, self.views.shape[2]
        air = self.sample.air
        between = [(air.left + columns - air.right - 1) / 2] if air.left and air.right else []
        found = [models.axis(rays.center, between, columns)]
        if Kind.MONITOR in self._offsets:
            monitor = self._subtracted(Kind.MONITOR)
            if self.score(monitor.apply(self.sample, ())) < 0.98 * self.score(self.sample):
                flux = self._offsets[Kind.MONITOR].flux
                assert flux is not None
                self._offsets |= self._of_the_air(flux)
                found.append(monitor)
        found += [self._subtracted(kind) for kind in (Kind.FLUX, Kind.LEVEL) if kind in self._offsets]
        if not self.are_slices:
            return found
        if setup.straighten != "off" and not self.score.is_truncated:
            found += [models.scatter(), models.hardening(self._top)]
        if self._runs_one_way:
            sides = (0,) * (not air.left) + (-1,) * (not air.right)
            found.append(models.angle_range(setup.angles, self.sample.height_at(sides) < _TRUNCATED))
        if rays.bend or not setup.is_parallel:
            found.append(models.distance(rays.bend, columns, setup.sense))
        return found + [models.slant()] * (bool(rays.bend) and rays.facing is None and not setup.is_curved)

    @cached_property
    def _top(self) -> float:
        return max(float(np.percentile(self.views, 99.9)), 1e-6)

    def select(self) -> Fit:
        return Selection(self.sample, self.score, self._models()).run()

    def score_as_it_is(self) -> float:
        """With the rows' own response."""
        views = self._found.rows.response(self.views, self.rows)
        return self.score(replace(self.sample, views=self._about_one_axis(views)))

    def better_axis(self, found: Alignment, fit: Fit) -> float:
        """How many columns from that of `found` the axis lies, if that is sure, and else 0.

        It is sure where the score is clearly lower, or where the score is down to the noise and the error is small.
        """
        sample, own = fit.sample, self._coarse(found.centers[self.rows[0]])
        there, is_quiet = self.score(sample.along(center=own)), fit.score < _NEAR_THE_FLOOR * self.score.floor(sample)
        center, error = sample.rays.center, self.score.axis_error(sample)
        if is_quiet and not sample.rays.bend and sample.air.left and sample.air.right:
            other, its_error = centroid_axis(sample.views, np.array(sample.rays.angles), ~sample.air.mask)
            if its_error < error and self.score(sample.along(center=other)) <= there:
                center, error = other, its_error
        shift, error = (center - own) * self._bin, error * self._bin
        is_sure = error < tolerance(found.rows.detector.columns) / 8 and (is_quiet or fit.score < CLEAR * there)
        return float(shift) if self.are_slices and is_sure and abs(shift) > max(_DEVIATIONS * error, _FINE) else 0.0

    def surroundings(self, found: Alignment, angles: np.ndarray) -> Surroundings | None:
        """Of a sample that crosses the detector's edges in all views."""
        rows, (axis, columns) = found.rows, (found.axis, found.rows.detector.columns)
        views, edges = rows.response(self.views, self.rows)[:, self._kept], self.sample.crossed_edges
        wide = height_at(views, edges) > _TRUNCATED * self.contrast if edges else np.zeros(0, bool)
        if not wide.any():
            return None
        radius, doubt = fit_radius(views[wide], angles[self._kept], *self._binned_axis(found), edges)
        return Surroundings(radius, doubt, edges, profile_of(radius, columns, axis.center, plain_fan(axis.beam), edges))

    def cupping(self, found: Alignment, fit: Fit) -> tuple[Response, bool] | None:
        """The hardening that would flatten the slice unless the views speak against it, and whether they speak for it.

        Those of a round sample on the axis do neither.
        """
        sample, (center, beam) = fit.sample, self._binned_axis(found)
        if not self.are_slices or sample.linear is not None or self.score.is_truncated:
            return None
        reach = max(center - sample.air.left, sample.air.columns - sample.air.right - center)
        spokes = Spokes(np.array(sample.rays.angles), sample.air.columns, center, beam, max(reach, 4))
        if not (square := flattening_square(spokes, sample.views, self._top)):
            return None
        curve = Response(hardening=(square, 0.0, self._top))
        straight = replace(sample, views=curve.straightened(sample.views), linear=sample.views)
        ratio = self.score(straight) / fit.score
        return (curve, ratio < _BORNE_OUT) if ratio < 1 / CLEAR else None

    def _binned_axis(self, found: Alignment) -> tuple[float, FanBeam | None]:
        fan = plain_fan(found.axis.beam)
        return self._coarse(found.centers[self.rows[0]]), fan and replace(fan, pixel_size=fan.pixel_size * self._bin)

    def response(self, fit: Fit) -> Response:
        values = {model.kind: at for model, at in fit.values.items()}
        offsets = [response for kind, response in self._offsets.items() if kind in values]
        fluxes = [response.flux for response in offsets if response.flux is not None]
        return Response(
            np.sum(fluxes, 0) if fluxes else None,
            next((response.levels for response in offsets if response.levels is not None), None),
            (values[Kind.SCATTER][0], values[Kind.SCATTER][1]) if Kind.SCATTER in values else None,
            models.curve_of(values[Kind.HARDENING], self._top) if Kind.HARDENING in values else None,
        )

    def geometry(self, fit: Fit) -> tuple[float, FanBeam | None]:
        """The factor on the angles' range, and the beam."""
        factor = 1.0
        for model, at in fit.values.items():
            if model.kind is Kind.ANGLE_RANGE:  # Rounded, so that another machine resumes the same work.
                factor = at[0] if at in model.round_values else round(at[0], 5)
        rays, beam = fit.sample.rays, self.axis.beam
        if (rays.bend, rays.slant) == (self.sample.rays.bend, 0):
            return factor, beam
        focal, sense = float(f"{self._bin / abs(rays.bend):.4g}"), int(math.copysign(1, rays.bend))
        if beam is None:
            beam = FanBeam(focal, focal, 1.0)
            beam = ConeBeam.about(beam) if self._found.rows.detector.adjacent else beam
        if math.isclose(abs(rays.bend), abs(self.sample.rays.bend)):
            focal = beam.focal_length
        if rays.slant:
            foot = self.fine(rays.center) - sense * focal * math.sin(rays.slant)
            beam, focal = replace(beam, source_column=foot), focal * math.cos(rays.slant)
        # The detector cannot lie before the axis. Where it would, it is the pixels that are larger than was said.
        distance = max(focal * beam.pixel_size, beam.source_distance)
        pixel = beam.pixel_size if distance > beam.source_distance else distance / focal
        return factor, replace(beam, detector_distance=distance, pixel_size=pixel, sense=sense)
