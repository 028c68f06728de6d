"""The scans that laboratory scanners leave as a folder: a settings file, and one image a view."""

import glob
import re
from contextlib import suppress
from pathlib import Path

from ..format import Format, Source
from ..frames import Recording, listed
from ..series.reading import Series
from ..text import Settings
from . import connected, nikon, skyscan, waygate
from .set_up import SetUp, apply

_PARSERS = {suffix: maker.parse for maker in (nikon, skyscan, waygate) for suffix in maker.SUFFIXES}
_LARGEST_FILE = 2**20


def format_for(series: Series) -> Format:
    """The settings files, with frames of the kinds that `series` reads."""
    return Format(
        "Nikon .xtekct, SkyScan .log, Waygate .pca",
        (".pca",),
        recognises=lambda path, start: _parse(path) is not None,
        read=lambda source: _read(source.path, source, series),
    )


def read_folder(source: Source, series: Series) -> Recording | None:
    """A folder or pattern whose frames only the settings file tells apart. None for any other."""
    place = source.path
    files = list(place.iterdir()) if place.is_dir() else [Path(name) for name in glob.glob(str(place))]
    connected.refuse_several(place, files, series)
    own = [file for file in files if file.suffix.lower() in waygate.SUFFIXES and _parse(file)]
    return _read(own[0], source, series) if len(own) == 1 else None


def describe(recording: Recording, source: Source) -> None:
    """Apply the settings file beside a series of frames, if there is one."""
    if set_up := _find(recording):
        _apply(set_up, recording, source)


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
    patterns = (
        Path(glob.escape(str(folder)), f"{glob.escape(prefix)}{gap}[0-9]*.{suffix}")
        for suffix in ("[tT][iI][fF]*", "[pP][nN][gG]", "[bB][mM][pP]")
        for folder in folders
        for prefix in prefixes
        for gap in ("_", "", "?")
    )
    place = next((pattern for pattern in patterns if glob.glob(str(pattern))), path.parent)
    given = ("flats", "darks") if set_up.is_corrected else source.given
    recording = series.read_folder(place, source.stack, source.exclude, given)
    _apply(set_up, recording, source)
    return recording


def _apply(set_up: SetUp, recording: Recording, source: Source) -> None:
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
    apply(set_up, recording, source.how)


def _parse(path: Path) -> SetUp | None:
    parse = _PARSERS.get(path.suffix.lower())
    return parse(Settings.read(path)) if parse and path.is_file() and path.stat().st_size <= _LARGEST_FILE else None


def _find(recording: Recording) -> SetUp | None:
    """The settings file that names these frames, or else the only one beside a series of them."""
    first = recording.files[0]
    found: list[SetUp] = []
    with suppress(PermissionError):
        found += filter(None, map(_parse, sorted(first.parent.iterdir())))
        above = filter(None, map(_parse, sorted(first.resolve().parent.parent.glob("*.xtekct"))))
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
