"""The .pca file of Waygate's (GE's) phoenix scanners, with the tables .pcp and .pcj of its frames."""

import re
from pathlib import Path
from statistics import mode

import numpy as np

from ..frames import Angles
from ..limits import MAX_VIEWS
from ..text import Settings, read_text
from ..trajectory import shows
from .set_up import SetUp

NAMES = ("*.pca",)
_MOVES = {"YS": ("heights", -1), "XS": ("sideways", 1), "ZS": ("depths", -1)}  # ZS is minus the source's distance
_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?")


def parse(settings: Settings) -> SetUp | None:
    if not settings.text("FOD") and not settings.text("FDD"):
        return None
    path, source, detector = settings.path, settings.number("FOD"), settings.number("FDD")
    voxel, rows, columns = settings.number("VoxelSizeX"), settings.number("DimY"), settings.number("DimX")
    aspect = (settings.number("VoxelSizeY") or voxel) / voxel if voxel else 1.0
    views, sector = settings.number("[CT]NumberImages"), settings.number("RotationSector")
    row, column, axis = settings.number("cy"), settings.number("cx"), settings.number("CalibValue")
    column_offset = column - (columns - 1) / 2 if columns and column is not None else None
    tables = [path.with_suffix(suffix) for suffix in (".pcp", ".pcj")]
    frames, stage = map(_table, tables)
    needed = zip(tables, ("RotPos" in frames, "YS" in stage), strict=True)
    unread = [table.name for table, is_read in needed if table.is_file() and not is_read]

    def angles(places: np.ndarray) -> Angles | None:
        if "RotPos" in frames:
            listed = np.append(frames["RotPos"], np.nan)
            return Angles(listed[np.minimum(places, len(listed) - 1)], f"{path.stem}.pcp", "degrees")
        return Angles(places * sector / views, f"{path.name}'s RotationSector", "degrees") if views and sector else None

    corrections = np.nan_to_num(frames.get("CValue", np.zeros(1)))
    project = path.with_suffix(".pcr")
    is_tilted = shows(np.deg2rad(settings.number("[Geometry]Tilt") or 0), columns or 2000)
    return SetUp(
        maker="Waygate",
        path=path,
        prefix=path.stem,
        first_number=1,
        views=views,
        shape=(rows, columns),
        source_distance=source,
        detector_distance=detector,
        pixel_size=voxel * detector / source if voxel and source and detector else None,
        voxel_size=voxel,
        aspect=aspect,
        angles=angles,
        row_offset=row - (rows - 1) / 2 if rows and row is not None else None,
        column_offset=column_offset,
        axis_offset=column_offset + axis if axis and column_offset is not None else None,
        sense=-1,
        moves={name: sign * stage[motor] for motor, (name, sign) in _MOVES.items() if motor in stage},
        other_geometry=[
            *_other_geometry(settings, stage),
            *settings.changed({"[Geometry]Tilt": 0} if is_tilted else {}),
        ],
        white_level=settings.number("FreeRay"),
        air=None
        if project.is_file() and Settings.read(project).number("UseFreeRayFromPCP") == 0
        else frames.get("MeanGV"),
        is_corrected=True,
        unusable=np.flatnonzero(frames.get("Use", np.ones(1)) == 0).tolist(),
        unapplied={
            "That is not a table as the scanner writes it, so even steps on one circle are assumed.": unread,
            "The axis is taken as square to the beam, and its tilt is found from the views.": [
                each for key in ("DetectorRot", "Tilt") for each in settings.changed({f"[Geometry]{key}": 0})
            ],
            "The frames are taken as upright. If the slices are mirrored, give --reverse-angles.": settings.changed(
                {"[Image]Rotation": 0, "MirrorX": 0, "MirrorY": 0}
            ),
            "Only this one of the scans is used.": settings.changed({"[Multiscan]Active": 0}),
            "The views' shifts are found, and --align removes even small ones.": ["CValue in its .pcp"]
            if np.ptp(corrections) > 0.25
            else [],
            "Values will differ from those of Waygate's program. --hardening takes a polynomial.": settings.changed(
                {"BHC_Param": 0}
            ),
            "The pixels are taken as square.": settings.changed({"VoxelSizeY": 0}) if abs(aspect - 1) > 1e-3 else [],
        },
    )


def _other_geometry(settings: Settings, stage: dict[str, np.ndarray]) -> list[str]:
    """A trajectory is known only from the table of the motors. XD shifts the detector, and the frames are put back."""
    motors = (name for name in stage if re.fullmatch("[A-Z][SDT]", name) and name not in (*_MOVES, "RS", "XD"))
    moving = [f"a moving {name}" for name in motors if (np.abs(np.diff(stage[name])) > 1e-3).any()]
    kinds = settings.changed({"[CT]Type": 0, "[Trajectory]Active": 0})
    unknown = [f"{kind} without a .pcj of the motors' positions" for kind in kinds if "YS" not in stage]
    return [*settings.changed({"NoRotation": 0}), *unknown, *moving]


def _table(path: Path) -> dict[str, np.ndarray]:
    """The columns by their headings, each by the frame's place in the scan, with NaN for frames that it skips."""
    text = read_text(path) if path.is_file() else ""
    lines = [line.lstrip(";").split() for line in text.splitlines()]
    headings = next((cells for cells in lines if "RotPos" in cells or cells[:1] == ["ImgNr"]), [])
    body = [cells for cells in lines if len(cells) > 1 and _NUMBER.fullmatch(cells[0])]
    if not headings or not body:
        return {}
    values = np.full((len(body), len(headings)), np.nan)
    usual = mode(map(len, body))
    for at, cells in enumerate(body):
        # In a line that lacks a cell, it is not known which column the others belong to.
        for column, cell in enumerate(cells[: len(headings) if len(cells) >= usual else 1]):
            values[at, column] = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
    numbers = values[:, 0] - min(values[:, 0].min(), 1) if headings[0] == "ImgNr" else np.arange(len(body))
    if numbers.max() > MAX_VIEWS:
        raise ValueError(f"{path} is damaged: it numbers a frame {numbers.max():.0f}.")
    table = np.full((int(numbers.max()) + 1, len(headings)), np.nan)
    table[numbers.astype(int)] = values  # a frame that was taken again counts last
    return dict(zip(headings, table.T, strict=True))
