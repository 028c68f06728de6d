"""One round of fitting: a sample of the aligned rows, the models that could apply to it, and what those kept mean."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..geometry import ConeBeam, FanBeam
from ..geometry.angles import arc_order
from . import models
from .air import Air, beam_levels, contrast_of, find_air, flux_of
from .alignment import Alignment, rows_around, source_plane
from .axis.slices import tolerance
from .consistency import Rays, Sample, Score
from .findings import Kind
from .inputs import Setup
from .response import Response
from .selection import CLEAR, Fit, Selection

_COLUMNS, _VIEWS, _ROWS, _SURVEYED_ROWS = 128, 128, 3, 9
_FEWEST_VIEWS, _FEWEST_COLUMNS = 12, 24
_NEAR_THE_FLOOR, _FINE, _DEVIATIONS = 2.0, 0.03, 3.0  # The second is in columns.
_FAINT, _CLEAR_ROW = 0.2, 0.6  # Of the clearest row's contrast.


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
        chosen = list(dict.fromkeys(clear[round(at)] for at in np.linspace(0, len(clear) - 1, _ROWS)))
        if found.axis.beam and rows.detector.adjacent:
            plane = source_plane(replace(setup, beam=found.axis.beam), self._height)
            rows.hold(near := rows_around(plane + 0.5, _ROWS, self._height))
            chosen, self.are_slices = list(near), -1 < plane < self._height
            self._binned |= {row: self._read(row) for row in near}
        self.rows, self.views = np.array(chosen), np.array([self._binned[row] for row in chosen])
        self._airs = {row: find_air(views[self._kept]) for row, views in self._binned.items()}
        self.sample = Sample(
            self._about_one_axis(self.views), self._rays(), Air.shared([self._airs[row] for row in chosen])
        )
        self.score = Score(self.sample)
        self.are_slices &= self.score.contrast >= _FAINT * self.contrast > 0

    def _read(self, row: int) -> np.ndarray:
        views = self._found.rows.measured(row)
        return views[:, : views.shape[1] // self._bin * self._bin].reshape(len(views), -1, self._bin).mean(2, float)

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
            found.append(models.angle_range(setup.angles))
        if rays.bend or not setup.is_parallel:
            found.append(models.distance(rays.bend, columns, setup.sense))
        return found + [models.slant()] * (bool(rays.bend) and rays.facing is None)

    @cached_property
    def _top(self) -> float:
        return max(float(np.percentile(self.views, 99.9)), 1e-6)

    def select(self, step: Callable[[], object]) -> Fit:
        return Selection(self.sample, self.score, self._models(), step).run()

    def score_as_it_is(self) -> float:
        """With the rows' own response."""
        views = self._found.rows.response(self.views, self.rows)
        return self.score(replace(self.sample, views=self._about_one_axis(views)))

    def better_axis(self, found: Alignment, fit: Fit) -> float:
        """How many columns from that of `found` the score puts the axis, if it is sure of that, and else 0.

        It is sure where it is clearly lower there, or where it is down to the noise, and that fixes the axis finely.
        """
        center, columns = float(found.centers[self.rows[0]]), found.rows.detector.columns
        shift, error = self.fine(fit.sample.rays.center) - center, self.score.axis_error(fit.sample) * self._bin
        is_clear = fit.score < CLEAR * self.score(fit.sample.along(center=self._coarse(center)))
        is_fine = fit.score < _NEAR_THE_FLOOR * self.score.floor(fit.sample) and error < _FINE
        is_sure = (is_fine or (is_clear and error < tolerance(columns) / 8)) and abs(shift) > _DEVIATIONS * error
        return shift if self.are_slices and is_sure and abs(shift) > _FINE else 0.0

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
        factor = next((at[0] for model, at in fit.values.items() if model.kind is Kind.ANGLE_RANGE), 1.0)
        rays, beam = fit.sample.rays, self.axis.beam
        if (rays.bend, rays.slant) == (self.sample.rays.bend, 0):
            return factor, beam
        focal, sense = self._bin / abs(rays.bend), int(math.copysign(1, rays.bend))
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
