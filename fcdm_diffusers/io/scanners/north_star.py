"""North Star Imaging's .nsipro file. Its sections have closing tags, as in XML, and its values have none."""

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from ..frames import Angles
from ..text import Settings, read_text
from .set_up import SetUp

NAMES = ("*.nsipro",)
_VECTORS = ("source", "reference", "axis", "normal", "horizontal")


@dataclass(frozen=True)
class _Tags:
    path: Path
    content: str

    def text(self, section: str, tag: str) -> str:
        within = self.content.partition(f"<{section}>")[2].partition(f"</{section}>")[0]
        return found[1].strip() if (found := re.search(f"<{tag}>([^<\r\n]*)", within)) else ""

    def is_true(self, section: str, tag: str) -> bool:
        return self.text(section, tag).lower() in ("true", "1")

    def numbers(self, section: str, tag: str, count: int) -> np.ndarray:
        text = self.text(section, tag)
        try:
            values = np.array(text.replace(",", ".").split(), float)
        except ValueError:
            values = np.empty(0)
        if len(values) != count or not np.isfinite(values).all():
            raise ValueError(f"{self.path}: <{tag}> in <{section}> is {text!r}, where {count} numbers are expected.")
        return values

    def number(self, section: str, tag: str) -> float | None:
        return float(self.numbers(section, tag, 1)[0]) if self.text(section, tag) else None


def parse(settings: Settings) -> SetUp:
    tags = _Tags(path := settings.path, read_text(path))
    if not tags.text("Result", "source"):
        raise ValueError(
            f"{path} has no geometry (<Result>). Calibrate the scan in North Star's program, or move this file away "
            "and give the folder of radiographs with --angle-range and the three lengths."
        )
    source, corner, axis, normal, across = (tags.numbers("Result", tag, 3) for tag in _VECTORS)
    width, height = tags.numbers("Object Radiograph", "pitch", 2).tolist()
    normal, across, axis = (each / (np.linalg.norm(each) or 1) for each in (normal, across, axis))
    down = np.cross(normal, across)
    if not (width > 0 and height > 0 and abs(axis @ down) > 0.01 and source @ normal < 0):
        raise ValueError(f"{path}: the vectors in <Result> and the <pitch> describe no scan that can be taken.")
    axis *= np.sign(axis @ down)
    to_axis = axis * (source @ down) / (axis @ down) - source  # in the source's plane; the axis holds the origin
    detector, column = (corner - source) @ normal, (source - corner) @ across / width

    turns, rest = divmod(tags.number("Correction", "rotate") or 0, 90)
    shape = tags.number("Detector", "height pixels"), tags.number("Detector", "width pixels")
    step, named = tags.number("Object Radiograph", "angleStep"), PureWindowsPath(tags.text("Object Radiograph", "file"))
    folders = [named.parent.name, *sorted(each.name for each in path.parent.glob("Radiographs*"))]
    references = {"flats": sorted(path.parent.glob("*/gain0.tif")), "darks": sorted(path.parent.glob("*/offset.tif"))}
    return SetUp(
        maker="North Star",
        path=path,
        prefix=named.name.partition("*")[0] if "*" in named.name else "",
        first_number=0,
        folder=next((name for name in folders if name and (path.parent / name).is_dir()), ""),
        references={role: found[0] for role, found in references.items() if found},
        flips=(tags.is_true("Correction", "flipV"), tags.is_true("Correction", "flipH")),
        quarter_turns=int(turns),
        views=tags.number("Object Radiograph", "number"),
        shape=shape[::-1] if turns % 2 else shape,
        source_distance=float(np.linalg.norm(to_axis)),
        detector_distance=float(detector),
        pixel_size=width,
        aspect=height / width,
        angles=lambda places: Angles(step * places, f"{path.name}'s angleStep", "degrees") if step else None,
        counter_clockwise=None if tags.is_true("Processed", "clockwise") else f"{path.name} is not clockwise",
        sense=-1,
        counts_from_the_corner=True,
        row_offset=float((source - corner) @ down / height),
        column_offset=float(column),
        axis_offset=float(column + detector * (to_axis @ across) / (to_axis @ normal) / width),
        tilt=float(np.rad2deg(np.arctan(axis @ across / (axis @ down)))) or None,
        lean=float(np.rad2deg(np.arcsin(axis @ normal))),
        is_helical=bool(re.search(r"type>[^<\n]*(vortex|helical|spiral)", tags.content, re.IGNORECASE)),
        other_geometry=[f"<rotate>{90 * turns + rest:g}"] if rest else [],
    )
