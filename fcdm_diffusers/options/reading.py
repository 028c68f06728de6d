"""How a scan is read: the options of `open_scan`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .declaring import Declared, Group, Kind, number, one_of, option, whole

_Path = str | os.PathLike[str]
References = _Path | Sequence[_Path] | float | None
Span = str | slice | tuple[int | None, int | None]
_LENGTHS = ("source_distance", "detector_distance", "pixel_size", "pitch")
_IN_VECTORS = (*_LENGTHS, "center", "source_row", "source_column", "curved", "laminography")
_ANGLES = ("angles", "angle_range", "angle_key", "reverse_angles")
_POSITIVE = number("a number above 0", 1e-30)
_TERM = Kind(
    "auto, or a polynomial's factors",
    lambda term: term == "auto" or number().fits(term),
    lambda term: term if term == "auto" else float(term),
)


@dataclass(frozen=True, kw_only=True)
class Reading(Declared):
    center: float | None = option(
        None, "the rotation axis as a column index (default: found)", type=float, metavar="COLUMN", group=Group.COMMON
    )
    bin: int = option(1, "average N × N pixels, for a quick look", whole(1), metavar="N", group=Group.COMMON)

    source_distance: float | None = option(
        None, "from the source to the axis", type=float, metavar="MM", group=Group.GEOMETRY
    )
    detector_distance: float | None = option(
        None, "from the source to the detector", type=float, metavar="MM", group=Group.GEOMETRY
    )
    pixel_size: float | None = option(
        None,
        "a column's width at the detector; alone, a parallel beam's",
        type=float,
        metavar="MM",
        group=Group.GEOMETRY,
    )
    beam: str | None = option(
        None,
        "fan takes each row alone (default: a cone, if there is a source)",
        one_of("cone", "fan"),
        group=Group.GEOMETRY,
    )
    source_row: float | None = option(
        None,
        "the row that is level with the source (default: the middle one)",
        number(),
        metavar="ROW",
        group=Group.GEOMETRY,
    )
    source_column: float | None = option(
        None, "the column that faces the source (default: the axis')", number(), metavar="COLUMN", group=Group.GEOMETRY
    )
    curved: bool = option(False, "the columns lie at equal angles, on an arc about the source", group=Group.GEOMETRY)
    independent_rows: bool = option(False, "the rows are unrelated slices, not neighbours", group=Group.GEOMETRY)
    parallel: bool = option(False, "take the beam as parallel, whatever the file says", group=Group.GEOMETRY)
    pitch: float | None = option(
        None, "a helix: how far the sample rises in a turn", number("millimetres"), metavar="MM", group=Group.GEOMETRY
    )
    laminography: float | None = option(
        None,
        "how far the axis leans from upright towards the beam",
        number("an angle from -80 to 80 degrees", -80, 80),
        metavar="DEGREES",
        group=Group.GEOMETRY,
    )
    vectors: _Path | None = option(
        None, "any trajectory: ASTRA's 12 numbers for each view, in millimetres", metavar="FILE", group=Group.GEOMETRY
    )
    voxel_size: float | None = option(
        None, "for these three (default: a column's width in the sample)", _POSITIVE, metavar="MM", group=Group.GEOMETRY
    )
    shape: Sequence[int] | None = option(
        None,
        "the volume's voxels, for them too (default: all that was seen)",
        whole(1),
        nargs=3,
        metavar=("Z", "Y", "X"),
        group=Group.GEOMETRY,
    )

    angles: _Path | None = option(
        None, "a list, table or FILE::DATASET with one angle for each projection", metavar="FILE", group=Group.ANGLES
    )
    angle_range: Sequence[float] | None = option(
        None,
        "evenly spaced angles of all stored projections in degrees, STOP excluded",
        number("degrees"),
        nargs=2,
        metavar=("START", "STOP"),
        group=Group.ANGLES,
    )
    endpoint: bool = option(False, "the last projection lies at STOP", group=Group.ANGLES)
    angle_column: str | None = option(
        None, "the heading, or number from 1, of the angles in their table", metavar="COLUMN", group=Group.ANGLES
    )
    angle_key: str | None = option(
        None, "the key or motor of the angle in the headers of a folder's files", metavar="KEY", group=Group.ANGLES
    )
    angle_units: str | None = option(
        None, "default: by the angles' label and span", one_of("degrees", "radians"), group=Group.ANGLES
    )
    reverse_angles: bool = option(False, "the sample turned the other way, so slices are mirrored", group=Group.ANGLES)

    entry: str | None = option(
        None, "the scan within an HDF5, Zarr, MATLAB or .npz file that holds several", metavar="NAME"
    )
    axes: str | None = option(
        None, "the order of the stored axes, such as y:theta:x for a stack of sinograms", metavar="ORDER"
    )
    flats: References = option(
        None, "files, folders, quoted patterns or FILE::DATASET of flats, or their level", nargs="+", metavar="PATH"
    )
    darks: References = option(None, "the same for darks", nargs="+", metavar="PATH")
    values: str | None = option(
        None,
        "default: counts if there are flats, otherwise by the pixels",
        one_of("counts", "transmission", "line-integrals", "log-transmission"),
    )
    raw_shape: Sequence[int] | None = option(
        None, "a frame's size, in files without a header", whole(1), nargs=2, metavar=("ROWS", "COLUMNS")
    )
    raw_type: str | None = option(None, "their pixels, such as uint16, float32 or big-endian '>u2'", metavar="TYPE")
    raw_offset: int | None = option(None, "what to skip at the start of each such file", whole(0), metavar="BYTES")
    frames: Span | None = option(None, "only projections A to B - 1, such as one turn of several", metavar="A:B")
    columns: Span | None = option(None, "only the detector's columns A to B - 1", metavar="A:B")
    keep_odd_frames: bool = option(False, "keep frames that look blocked, overexposed, partly blank or empty")
    assume_still: bool = option(
        False, "take all views as one upright circle of a still sample, whatever speaks against it"
    )

    paganin: float | None = option(
        None,
        "single-distance phase retrieval, with the sample's δ/β",
        _POSITIVE,
        metavar="RATIO",
        group=Group.CORRECTIONS,
    )
    energy: float | None = option(
        None, "for --paganin, if the file lacks it", _POSITIVE, metavar="KEV", group=Group.CORRECTIONS
    )
    propagation_distance: float | None = option(
        None, "for --paganin: from the sample to the detector", _POSITIVE, metavar="MM", group=Group.CORRECTIONS
    )
    hardening: Sequence[float] | Literal["auto"] | None = option(
        None,
        "against beam hardening, a line integral p becomes C1 p + C2 p² + ...; auto finds the factors",
        _TERM,
        nargs="+",
        metavar=("C1", "C2"),
        group=Group.CORRECTIONS,
    )

    @property
    def hardening_terms(self) -> Sequence[float] | None:
        """The factors, if they were given."""
        return None if isinstance(self.hardening, str) else self.hardening

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hardening == ("auto",):
            object.__setattr__(self, "hardening", "auto")
        terms = self.hardening_terms
        arc, listed = self.angle_range, self.angles is not None
        beside = [name.replace("_", "-") for name in (*_IN_VECTORS, *_ANGLES) if getattr(self, name)]
        moves = self.vectors is not None or self.pitch or self.laminography
        for wrong, message in [
            (self.vectors is not None and beside, f"--vectors give every pose: leave out --{' and --'.join(beside)}."),
            (moves and self.assume_still, "--assume-still takes a scan as one upright circle: leave it out."),
            (listed and arc, "Give --angles or --angle-range, not both."),
            (self.angle_column is not None and not listed, "--angle-column goes with --angles FILE."),
            (self.angle_key is not None and (listed or arc), "--angle-key takes the place of other angles."),
            (self.endpoint and not arc, "--endpoint goes with --angle-range START STOP."),
            (arc and self.angle_units == "radians", "--angle-range is in degrees: leave out --angle-units."),
            (self.parallel and self.beam, f"Give --parallel or --beam {self.beam}, not both."),
            (self.curved and self.parallel, "Give --parallel or --curved, not both."),
            (
                self.curved and self.source_column is not None,
                "Every column of a curved detector faces the source: leave out --source-column.",
            ),
            (
                self.independent_rows and self.beam == "cone",
                "A cone's rows are neighbours: leave out --independent-rows.",
            ),
            (
                (self.energy or self.propagation_distance) and not self.paganin,
                "--energy and --propagation-distance go with --paganin.",
            ),
            (terms is not None and "auto" in terms, "Give --hardening auto or the factors, not both."),
            (
                terms is not None and "auto" not in terms and not (terms and terms[0] > 0),
                "--hardening starts with the factor of p, which is near 1: --hardening 1 0.05 gives p + 0.05 p².",
            ),
        ]:
            if wrong:
                raise ValueError(message)
        if arc and 3.1 < abs(arc[1] - arc[0]) < 6.3:
            raise ValueError(f"--angle-range {arc[0]:g} {arc[1]:g} looks like radians. Give it in degrees.")
