"""The scans that laboratory scanners leave as a folder: a settings file, and one image a view."""

import glob
import re
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

from ..format import Format, Source
from ..frames import Recording, listed
from ..series.patterns import matches
from ..series.reading import Series
from ..text import Settings
from . import connected, nikon, north_star, rigaku, skyscan, tescan, waygate
from .set_up import SetUp, apply

_MAKERS = (nikon, skyscan, waygate, tescan, north_star, rigaku)
_PARSERS = {name: maker.parse for maker in _MAKERS for name in maker.NAMES}
_AMONG_OTHER_FRAMES = (*waygate.NAMES, *tescan.NAMES, *north_star.NAMES, *rigaku.NAMES)
_ABOVE_THEIR_FRAMES = (*nikon.NAMES, *north_star.NAMES, *rigaku.NAMES)
_LARGEST_FILE = 2**20


def format_for(series: Series) -> Format:
    """The settings files, with frames of the kinds that `series` reads."""
    return Format(
        "the settings files of Nikon, SkyScan, Waygate, TESCAN, North Star and Rigaku",
        (".pca", ".mnri"),
        recognises=lambda path, start: _parse(path) is not None,
        read=lambda source: _read(source.path, source, series),
    )


def read_folder(source: Source, series: Series) -> Recording | None:
    """A folder or pattern whose frames only the settings file tells apart. None for any other."""
    place = source.path
    files = list(place.iterdir()) if place.is_dir() else matches(place)
    connected.refuse_several(place, files, series)
    own = list(filter(None, map(_parse, _named(files, _AMONG_OTHER_FRAMES))))
    is_one_scan = len({(each.prefix, each.folder) for each in own}) == 1  # TESCAN leaves several copies
    return _read(min(own, key=lambda each: len(each.path.name)).path, source, series) if is_one_scan else None


def describe(recording: Recording, source: Source, series: Series) -> None:
    """Apply the settings file beside a series of frames, if there is one."""
    if set_up := _find(recording):
        _apply(set_up, recording, source, series)


def _read(path: Path, source: Source, series: Series) -> Recording:
    set_up = _parse(path)
    assert set_up is not None
    prefixes = [set_up.prefix]
    if connected.PART.fullmatch(path.stem):
        prefixes = [path.stem]
    elif connected.PART.fullmatch(set_up.prefix):  # the log of the whole names only its first part
        parts = sorted(path.parent.glob(f"{glob.escape(set_up.prefix[:-2])}[0-9]*"))
        connected.refuse_several(path, parts, series)
        prefixes += [part.name[: len(set_up.prefix)] for part in parts if series.format_of(part) is not None][:1]
    folders = [path.parent, path.parent / set_up.folder.replace("\\", "/").rstrip("/").rpartition("/")[2]]
    series = Series([set_up.files]) if set_up.files else series
    suffixes = [glob.escape(set_up.files.suffixes[0][1:])] if set_up.files else ["tif*", "png", "bmp"]
    patterns = (
        folder / f"{glob.escape(prefix)}{gap}[0-9]*.{suffix}"
        for suffix in (re.sub("[a-z]", lambda letter: f"[{letter[0]}{letter[0].upper()}]", each) for each in suffixes)
        for folder in folders
        for prefix in prefixes
        for gap in ("_", "", "?")
    )
    place = next((pattern for pattern in patterns if matches(pattern)), folders[folders[1].is_dir()])
    given = ("flats", "darks") if set_up.is_corrected else (*source.given, *set_up.references)
    recording = series.read_folder(place, source.stack, source.exclude, given)
    _apply(set_up, recording, source, series)
    return recording


def _apply(set_up: SetUp, recording: Recording, source: Source, series: Series) -> None:
    first = recording.files[0]
    if set_up.maker == "SkyScan" and re.search(r"_rec\D{0,5}\d+$", first.stem) and not set_up.prefix.endswith("_rec"):
        raise ValueError(f"{source.path} holds NRecon's reconstructed slices. Give the folder of the projections.")
    if set_up.maker == "SkyScan" and (part := connected.PART.match(first.name)):
        settings = Settings.read(set_up.path)
        set_up = skyscan.parse(settings, part[0]) or set_up
        if (count := settings.number("Number of connected scans") or 1) > 1:
            said = recording.notes if part[0] in source.path.name else recording.warnings
            said.append(f"This is {part[0]} alone, one of {count:g} connected scans.")
    elif set_up.maker == "SkyScan" and (others := Settings.read(set_up.path).changed({"Number of connected scans": 1})):
        recording.warnings.append(f"{set_up.path.name} has {others[0]}, and only these frames are used.")
    for role, file in set_up.references.items():
        if role not in source.given:
            setattr(recording, role, [(set_up.files or series.kinds[0]).frames(file, source.stack)])
            recording.files.append(file)
    apply(set_up, recording, source.how)


def _named(files: Iterable[Path], names: Iterable[str]) -> list[Path]:
    return sorted(file for file in files if any(fnmatchcase(file.name.lower(), name) for name in names))


def _parse(path: Path) -> SetUp | None:
    parse = next((parse for name, parse in _PARSERS.items() if _named([path], [name])), None)
    return parse(Settings.read(path)) if parse and path.is_file() and path.stat().st_size <= _LARGEST_FILE else None


def _find(recording: Recording) -> SetUp | None:
    """The settings file that names these frames, or else the only one beside a series of them."""
    first = recording.files[0]
    found: list[SetUp] = []
    with suppress(PermissionError):
        found += filter(None, map(_parse, sorted(first.parent.iterdir())))
        above = filter(None, map(_parse, _named(first.resolve().parent.parent.iterdir(), _ABOVE_THEIR_FRAMES)))
        found += [each for each in above if each.folder == first.resolve().parent.name]
    named = [each for each in found if first.name.startswith((each.prefix, each.path.stem))]
    if named:
        return max(
            named, key=lambda each: (first.name.startswith(each.path.stem), len(each.prefix), -len(each.path.name))
        )
    if len(found) == 1 and recording.frame_files:
        return found[0]
    if found:
        recording.warnings.append(
            f"Did not use {listed(each.path.name for each in found)}, made for frames of other names, so the beam's "
            "geometry is not known. Give it with --source-distance, --detector-distance and --pixel-size."
        )
    return None
