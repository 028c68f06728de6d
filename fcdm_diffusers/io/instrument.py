"""What a file says of the set-up that took the scan."""

from dataclasses import dataclass, field, fields, replace
from math import isfinite
from typing import Any, Self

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


@dataclass(frozen=True)
class Instrument:
    """The set-up, with None for all that the file does not say. Lengths are in metres.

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
        sample_name: The sample's name.
        source_row: The row that faces the source squarely, as an index.
        source_column: The column that does.
        axis_column: The axis in the middle row, as the scanner has it. It may be stale, or of another sign.
        axis_tilt: Its tilt in degrees, positive where its column grows with the row. The same holds.
        heights: The stage's position along the axis for each projection, lost ones included.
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
    sample_name: str | None = None
    heights: tuple[float, ...] | None = field(default=None, repr=False)
    source_row: float | None = None
    source_column: float | None = None
    axis_column: float | None = None
    axis_tilt: float | None = None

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
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "heights"}
        return {name: value for name, value in values.items() if value is not None}

    def completed(self, known: dict[str, Any]) -> Self:
        """With its gaps filled from another's `known()`."""
        gaps = {each.name for each in fields(self) if getattr(self, each.name) is None}
        return replace(self, **{name: value for name, value in known.items() if name in gaps})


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
