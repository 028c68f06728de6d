"""What a file says of the set-up that took the scan."""

from dataclasses import dataclass, field, fields, replace
from math import isfinite
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

_METRES_IN = {
    name: size
    for names, size in [
        (("m", "meter", "metre"), 1.0),
        (("cm", "centimeter", "centimetre"), 1e-2),
        (("mm", "millimeter", "millimetre"), 1e-3),
        (("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e-6),
        (("nm", "nanometer", "nanometre"), 1e-9),
        (("å", "angstrom"), 1e-10),
    ]
    for name in names
}
_KEV_IN = {"ev": 1e-3, "electron_volt": 1e-3, "kev": 1.0, "kiloelectron_volt": 1.0, "j": 6.241509e15}
FAR_SOURCE = 20.0  # metres: a beamline
_UNSEEN_SHIFT = 0.5  # columns
MOVES = ("heights", "sideways", "depths")
_PER_PROJECTION = (*MOVES, "leans", "monitor")


@dataclass(frozen=True)
class Instrument:
    """The set-up, with None for all that the file does not say. Lengths are in metres.

    `heights`, `sideways`, `depths`, `leans` and `monitor` have one value for each projection, lost ones included;
    `of_views` narrows them. In an opened scan the first four are finite, the moves count from the first view, and each
    is None if it is too small to show. No reader's signs for them were checked on a real scan. Nikon's lean follows
    CIL's reader, and CIL's own follows its definitions. The rest are recalled: that a stage's height counts upwards,
    and all that is sideways or along the beam. A stage may also move just to keep the sample in its place.

    Attributes:
        pixel_size: A column's width at the detector, binning included.
        pixel_height: The same for a row.
        sample_pixel_size: A column's width at the axis, where the file states it apart from the detector's.
        energy: In keV.
        source_distance: From the source to the axis.
        sample_detector_distance: From the axis to the detector.
        propagation_distance: The parallel beam's equivalent of that distance, for phase retrieval.
        flipped_left_right: Whether the stored frames are mirrored, as seen from the source.
        flipped_up_down: Whether they are upside down.
        half_acquisition: Whether the axis was put near the detector's edge, to widen the field of view.
        is_helical: Whether the file calls the scan helical.
        is_curved: Whether the columns lie at equal angles, on a cylinder about the source.
        sample_name: The sample's name.
        source_row: The row that faces the source squarely, as an index.
        source_column: The column that does.
        axis_column: The axis in the middle row, as the scanner has it. It may be stale, or of another sign.
        axis_tilt: Its tilt in degrees, positive where its column grows with the row. The same holds.
        sense: `FanBeam`'s, as this maker's scans have it with the scan's angles. A hint, for views that cannot tell.
        heights: How far the sample has moved along the axis, towards the higher rows as they are stored.
        sideways: How far the axis has moved, with the sample, towards the higher columns.
        depths: How far it has moved away from the source. The detector stays where it is.
        leans: Radians by which the axis leans from upright along the beam, positive where its end at the higher rows
            leans away from the source.
        monitor: The beam's strength over its strength in the view's flat. Transmission is to be divided by it.
    """

    pixel_size: float | None = None
    pixel_height: float | None = None
    sample_pixel_size: float | None = None
    energy: float | None = None
    source_distance: float | None = None
    sample_detector_distance: float | None = None
    propagation_distance: float | None = None
    flipped_left_right: bool | None = None
    flipped_up_down: bool | None = None
    half_acquisition: bool | None = None
    is_helical: bool | None = None
    is_curved: bool | None = None
    sample_name: str | None = None
    source_row: float | None = None
    source_column: float | None = None
    axis_column: float | None = None
    axis_tilt: float | None = None
    sense: int | None = None
    heights: tuple[float, ...] | None = field(default=None, repr=False)
    sideways: tuple[float, ...] | None = field(default=None, repr=False)
    depths: tuple[float, ...] | None = field(default=None, repr=False)
    leans: tuple[float, ...] | None = field(default=None, repr=False)
    monitor: tuple[float, ...] | None = field(default=None, repr=False)

    @property
    def is_one_circle(self) -> bool:
        """Whether the file says nothing against an upright axis that stays in its place."""
        return not (self.is_helical or self.heights or self.sideways or self.depths or self.leans)

    def as_one_circle(self) -> Self:
        """Without its moves and leans."""
        return replace(self, is_helical=None, heights=None, sideways=None, depths=None, leans=None)

    def of_views(self, which: np.ndarray, count: int) -> Self:
        """With the values of some of its `count` projections, by a mask or by their indices."""
        lists = {name: values for name in _PER_PROJECTION if len(values := getattr(self, name) or ()) == count}
        narrowed: dict[str, Any] = {name: per_projection(np.array(values)[which]) for name, values in lists.items()}
        return replace(self, **narrowed)

    @property
    def detector_distance(self) -> float | None:
        """From the source to the detector."""
        if self.source_distance is None or self.sample_detector_distance is None:
            return None
        return self.source_distance + self.sample_detector_distance

    @property
    def voxel_size(self) -> float | None:
        """A column's width at the axis."""
        if self.sample_pixel_size or not self.pixel_size:
            return self.sample_pixel_size
        if self.source_distance and self.detector_distance:
            return self.pixel_size * self.source_distance / self.detector_distance
        return self.pixel_size

    @property
    def phase_distance(self) -> float | None:
        """The propagation distance that goes with `voxel_size` in phase retrieval."""
        behind, source = self.sample_detector_distance, self.source_distance
        return self.propagation_distance or (behind * source / (behind + source) if behind and source else behind)

    def fan(self, columns: int) -> dict[str, float | None] | None:
        """`FanBeam`'s three lengths in millimetres, with None for any that is missing. None for a parallel beam.

        A beam counts as parallel if its source is far, or its divergence moves no point of the slice by half a column.
        """
        source, detector, pixel, voxel = self.source_distance, self.detector_distance, self.pixel_size, self.voxel_size
        if not source or source >= FAR_SOURCE:
            return None
        if voxel is not None and (columns / 2) ** 2 * voxel / source / 2 < _UNSEEN_SHIFT:
            return None
        if self.sample_pixel_size:  # it holds the magnification of any lens too
            detector = detector or source * max((pixel or 0) / self.sample_pixel_size, 1)
            pixel = self.sample_pixel_size * detector / source
        lengths = {"source_distance": source, "detector_distance": detector, "pixel_size": pixel}
        return {name: None if length is None else float(f"{1e3 * length:.12g}") for name, length in lengths.items()}

    def with_pixels_of(self, width: float) -> Self:
        """With columns of this width at the detector, and the pixels' shape kept."""
        height = width * self.pixel_height / self.pixel_size if self.pixel_height and self.pixel_size else None
        return replace(self, pixel_size=width, pixel_height=height, sample_pixel_size=None)

    def known(self) -> dict[str, Any]:
        """The single values that are known, by name, fit for JSON."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _PER_PROJECTION}
        return {name: value for name, value in values.items() if value is not None}

    def completed(self, known: dict[str, Any]) -> Self:
        """With its gaps filled from another's `known()`."""
        gaps = {each.name for each in fields(self) if getattr(self, each.name) is None}
        return replace(self, **{name: value for name, value in known.items() if name in gaps})


def per_projection(values: ArrayLike | None, factor: float = 1.0) -> tuple[float, ...] | None:
    """In the form of `Instrument`'s lists. None if there are no values."""
    return None if values is None else tuple((factor * np.ravel(values).astype(float)).tolist()) or None


def metres_in(unit: str) -> float | None:
    """The size of a unit of length, or None if it is not one."""
    word = unit.strip(" .").lower()
    return _METRES_IN.get(word, _METRES_IN.get(word.removesuffix("s")))


def kev_in(unit: str) -> float | None:
    """The size of a unit of energy, or None if it is not one."""
    return _KEV_IN.get(unit.strip(" .").lower())


def magnitude(value: float | None, unit: float | None = 1.0) -> float | None:
    """A length or an energy without its sign. Programs write 0 or NaN for one that they do not know."""
    return abs(value) * unit if value and unit and isfinite(value) else None
