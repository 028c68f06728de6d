"""SkyScan's connected scans: a tall sample in parts NAME~00, NAME~01 and so on, each a cone-beam scan of its own."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..frames import Frames
from ..series.reading import Series
from ..text import Settings
from .glimpse import glimpse

PART = re.compile(r".*~\d\d")
_FRAME = re.compile(rf"({PART.pattern})_?\d+\.(?:tiff?|png|bmp)", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    place: Path  # what opens it alone
    rows: range  # those that the joined volume takes from it


class ConnectedScans(ValueError):
    """The scan is several, whose slices can be stacked: `parts`, from the top down."""

    def __init__(self, message: str, parts: Iterable[Part] = ()) -> None:
        super().__init__(message)
        self.parts = list(parts)


def refuse_several(place: Path, files: Iterable[Path], series: Series) -> None:
    """Raise if these files, which `place` names, are the frames of more than one part of a connected scan."""
    found: dict[Path, list[Path]] = defaultdict(list)
    for file in sorted(files):
        if match := _FRAME.fullmatch(file.name):
            found[file.with_name(f"{match[1]}.log")].append(file)
    logs = list(found)
    wholes = {log.with_name(f"{log.stem[:-3]}.log") for log in logs}
    if len(logs) < 2 or len(wholes) > 1 or not any(map(Path.is_file, [*logs, *wholes])):
        return
    patterns = [Path(glob.escape(str(log.with_suffix(""))) + f"*[0-9]{found[log][0].suffix}") for log in logs]
    places = [log if log.is_file() else pattern for log, pattern in zip(logs, patterns, strict=True)]
    start = f"{place} is {len(logs)} connected scans, each at its own height"
    alone = f"Give one of the connected scans, {places[0].name} to {places[-1].name}."
    if (steps := _steps(logs, wholes.pop())) is None:
        raise ValueError(f"{start}, and their logs do not give those heights. {alone}")
    with ExitStack() as stack:
        frames = [series.read_folder(each, stack, given=("flats", "darks")).projections for each in patterns]
        rows = frames[0].shape[1]
        if len({each.shape[1:] for each in frames}) > 1 or not (0 < np.abs(steps).min() <= np.abs(steps).max() <= rows):
            raise ValueError(f"{start}, and they do not join into one volume. {alone}")
        tops = np.r_[0, np.cumsum(steps)] * _direction(frames, steps)
    order = np.argsort(tops)
    cuts = [tops.min(), *((tops[order[:-1]] + tops[order[1:]] + rows) // 2), tops.max() + rows]
    parts = [Part(places[at], range(cuts[k] - tops[at], cuts[k + 1] - tops[at])) for k, at in enumerate(order)]
    raise ConnectedScans(f"{start}. Only `fcdm reconstruct` joins them. {alone}", parts)


def _steps(logs: list[Path], whole: Path) -> np.ndarray | None:
    """The rows from each part to the next: as NRecon matched them if it has, and else by the stage."""
    if not all(map(Path.is_file, logs)):
        return None
    settings = [Settings.read(log) for log in logs]
    heights = [each.number("Scanning position", "mm") for each in settings]
    if None in heights:
        heights = [each.number("Vertical Object Position (mm)") for each in settings]
    if None in heights or not (voxel := settings[0].number("Image Pixel Size (um)")):
        return None
    steps = np.diff(np.array(heights, float)) * 1e3 / voxel
    if whole.is_file():
        keys = (f"Sub-scan scan length [{int(log.stem[-2:])}]" for log in logs[:-1])
        matched = np.copysign(np.array([*map(Settings.read(whole).number, keys)], float), steps)
        steps = np.where(np.abs(matched - steps) < 0.05 * np.abs(steps), matched, steps)
    return np.rint(np.clip(steps, -1e6, 1e6)).astype(int)


def _direction(frames: list[Frames], steps: np.ndarray) -> int:
    """−1 if a greater position is higher on the sample, as NRecon has it, unless the overlaps clearly say +1."""
    means = [glimpse(each, 12, lambda frame: frame[:, :: frame.shape[1] // 128 + 1])[1].mean(0) for each in frames]
    mismatch = {-1: 0.0, 1: 0.0}
    for one, other, step in zip(means, means[1:], steps, strict=False):
        for sign in mismatch:
            upper, lower = (one, other) if sign * step > 0 else (other, one)
            if np.ndim(upper) == np.ndim(lower) == 2:
                mismatch[sign] += np.sum((upper[abs(step) :] - lower[: -abs(step)]) ** 2)
    return 1 if mismatch[1] < 0.5 * mismatch[-1] else -1
