"""Telling projections, flats, darks, other series and stray files apart by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from ..frames import listed
from ..limits import MIN_VIEWS
from ..record import PROGRAM, sidecar_of
from ..text import NUMBER, words_of
from .numbering import by_run, stem_of
from .patterns import matches, way_to_choose

ROLES = ("flats", "darks")

_ENDINGS = "s|field|frame|image|img|hst|pre|post|before|after"
_WORDS = {
    "darks": re.compile(rf"(dark|drk)({_ENDINGS}|current|end)*|dc|df|di"),
    "flats": re.compile(rf"(flat|white|bright|openbeam|ref|reference)({_ENDINGS})*|ob|obs|ff|io|bak|open"),
    # These mean flats at one instrument, and darks or a sample at the next.
    "hints": re.compile(rf"(bg|bkg|bkgd|background|blank|air|empty|gain|light|direct|offset|black|bias)({_ENDINGS})*"),
    "filler": re.compile(r"(field|beam|current|frame|image|img|stack|before|after|pre|post|start|end|mean|avg|run)s?"),
    "before": re.compile(r"\w*(before|pre|start)"),
    "after": re.compile(r"\w*(after|post|end)"),
    "projections": re.compile(r"(proj|projection|prj|tomo|radio|radiograph|data|raw|sample|ct)s?"),
    "results": re.compile(r"(rec|recon|reco|reconstruction|slice|preview|thumb|thumbnail|arc|spr|pp)s?"),
    "extras": re.compile(r"(align|alignment|copy|test|check|control|scout|overview|extra|deg)s?"),
}


class Files(Protocol):
    """What is asked of the files themselves where their names do not tell."""

    def format_of(self, path: Path) -> int | None:
        """The rank of a file's format by its suffix, or None if it holds no frames."""

    def is_stack(self, path: Path) -> bool: ...

    def role_of(self, paths: list[Path], projections: list[Path]) -> str | None:
        """By the pixels: "flats", "darks", "views" if they may be such, or None for frames of another kind."""


@dataclass
class Listing:
    projections: list[Path] = field(default_factory=list)
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    by_pixels: list[Path] = field(default_factory=list)  # those flats and darks whose names do not even hint at it
    strays: list[Path] = field(default_factory=list)  # they look like data
    results: list[Path] = field(default_factory=list)  # they do not
    second_series: str | None = None


def sort_out(place: Path, files: Files, exclude: Collection[Path], listing_of: str) -> Listing:
    """The files of a folder and of the folders in it, or those that a pattern matches, by their roles."""
    root = place if place.is_dir() else place.parent
    excluded = {path.resolve() for path in exclude}
    chosen = [path for path in found_in(place, files, below=True) if not excluded or path.resolve() not in excluded]
    if not chosen:
        raise ValueError(f"{place} holds no {listing_of} files of projections.")
    ours = [path for path in chosen if _is_our_output(path)]
    series = _series([path for path in chosen if path not in ours] or chosen, root, files)
    pattern = _projection_pattern(place, series, files)
    projections = series.pop(pattern)
    listing = references_beside(root, pattern, projections, files, below=place.is_dir())
    listing.projections, listing.results = projections, [path for path in ours if path not in projections]
    named, taken = [role for role in ROLES if getattr(listing, role)], {*listing.flats, *listing.darks}
    unnamed_darks = []
    for name, paths in series.items():
        if not (paths := [path for path in paths if path not in taken]):
            continue
        if _count(name, "results", pattern):
            listing.results += paths
            continue
        role = None if _role(name, pattern) else files.role_of(paths, projections)
        if role == "flats" and role not in named:
            listing.flats += paths
            listing.by_pixels += paths
        elif role == "darks" and role not in named:
            unnamed_darks += paths
        else:
            listing.strays += paths
            if role == "views" and place.is_dir() and _is_second_series(name, paths, pattern, projections):
                listing.second_series = _several_series(place, {pattern: projections, name: paths})
    for paths in (listing.darks, listing.by_pixels) if listing.flats else (listing.strays,):
        paths += unnamed_darks
    return listing


def candidates(place: Path, files: Files) -> list[Path]:
    """Those that are not named as flats, darks or results."""
    root = place if place.is_dir() else place.parent
    named = {path: os.path.relpath(path, root) for path in found_in(place, files, below=True)}
    return [path for path, name in named.items() if not _role(name) and not _count(name, "results")]


def references_beside(root: Path, pattern: str, projections: list[Path], files: Files, below: bool = False) -> Listing:
    """The flats and darks in `root`. A word that the projections' names hold too, as in white_oak, does not count."""
    listing, taken = Listing(), set(projections)
    candidates: dict[str, list[Path]] = {}
    with suppress(PermissionError):
        found = [path for path in found_in(root, files, below) if path not in taken and not _is_our_output(path)]
        candidates = _series(found, root, files)
        home = root.resolve()
        if _count(home.name, "projections"):
            for folder in sorted(home.parent.iterdir()):
                if folder != home and _names_only_a_role(folder.name, f"{pattern} {home.name}") and folder.is_dir():
                    candidates |= _series(found_in(folder, files), home.parent, files)
            pattern = f"{home.name} {pattern}" if len(words_of(home.name)) > 1 and not _role(home.name) else pattern
    hinted: dict[str | None, list[Path]] = defaultdict(list)
    for name, paths in candidates.items():
        # The neighbours of a lone file may well be other samples' scans.
        if len(projections) > 1 or _names_only_a_role(name, pattern):
            if role := _role(name, pattern):
                getattr(listing, role).extend(paths)
            elif _count(name, "hints", pattern):
                hinted[files.role_of(paths, projections)] += paths

    others = [paths[0] for name, paths in candidates.items() if not _role(name, pattern) and len(paths) >= MIN_VIEWS]
    others = [path for path in others if not any(path in paths for paths in hinted.values())]
    for role in ROLES:
        setattr(listing, role, _belonging(getattr(listing, role) or hinted[role], projections, others, files))
    if means := [path for path in listing.darks if not path.name.lower().startswith("darkend")]:
        listing.darks = means  # the ESRF's darkend is a sum, of which dark.edf is the mean
    return listing


def _belonging(paths: list[Path], projections: list[Path], others: list[Path], files: Files) -> list[Path]:
    """Those references that go with these projections, and not with `others`: scan1_flat, and not scan2_flat.

    Flats from after a scan often carry its run number, and those from before it the one before. Both belong.
    """

    def kinship(path: Path, to: Path = projections[0]) -> tuple[bool, int]:
        shared = os.path.commonprefix([path.stem, f"{stem_of(to)}_"])
        return files.format_of(path) == files.format_of(to), len(re.findall("[_ .-]", shared))

    def time_of(path: Path) -> str | None:
        name, own = (f"{each.parent.name} {each.stem}" for each in (path, projections[0]))
        return next((time for time in ("before", "after") if _count(name, time, own)), None)

    closest = max(map(kinship, paths), default=(True, 0))
    times = {time_of(path) for path in paths if kinship(path) == closest}

    def is_the_other_half(path: Path) -> bool:
        if kinship(path)[0] != closest[0] or any(kinship(path, other) > kinship(path) for other in others):
            return False
        runs = zip(*(re.findall(r"\d+", stem_of(each))[:-1] for each in (path, projections[0])), strict=False)
        steps = [int(own) - int(its) for its, own in runs if int(own) != int(its)]
        return (steps in ([], [1], [2], [-1]) and time_of(path) not in times) or (steps == [1] and len(projections) > 1)

    return sorted(path for path in paths if kinship(path) == closest or is_the_other_half(path))


def references_in(place: Path, role: str, files: Files, listing_of: str) -> list[Path]:
    """The files of a folder or pattern given as --flats or --darks: all, unless only some are named for the role."""
    paths = found_in(place, files)
    if place.is_dir():
        roles = {path: _role(str(path.relative_to(place))) for path in found_in(place, files, below=True)}
        paths = [path for path in roles if roles[path] == role] or [path for path in paths if not roles[path]] or paths
    if not paths:
        raise ValueError(f"{place}, given as --{role}, holds no {listing_of} files.")
    return paths


def _projection_pattern(place: Path, series: dict[str, list[Path]], files: Files) -> str:
    def doubt(pattern: str) -> tuple[bool, int]:
        named = sum(_count(pattern, role) for role in (*ROLES, "results"))
        return len(series[pattern]) < MIN_VIEWS and bool(long), named + bool(_count(pattern, "extras") and plain)

    # A few flats are a series too, so they must not hide projections that are the pages of one file.
    long = [name for name, paths in series.items() if len(paths) >= MIN_VIEWS]
    unnamed = [name for name in series if not _role(name) and not _count(name, "hints")]
    if not {*long} & {*unnamed} and any(files.is_stack(series[name][0]) for name in unnamed):
        long = []
    longest = max(len(series[name]) for name in unnamed or series)
    plain = any(len(series[name]) >= longest / 3 and not _count(name, "extras") for name in unnamed)
    least = min(map(doubt, series))
    likely = [name for name in series if doubt(name) == least]
    most = max(len(series[name]) for name in likely)
    rivals = [name for name in likely if len(series[name]) >= most / 3]
    if not long:
        rivals = [name for name in rivals if files.is_stack(series[name][0])] or rivals
    rivals = [name for name in rivals if _count(name, "projections")] or rivals
    first = min(files.format_of(series[name][0]) or 0 for name in rivals)
    rivals = sorted(
        (name for name in rivals if files.format_of(series[name][0]) == first), key=lambda n: -len(series[n])
    )
    if len(rivals) == 1:
        return rivals[0]
    for name in rivals[:3]:
        if all(files.role_of(series[other], series[name]) in ROLES for other in rivals if other != name):
            return name
    raise ValueError(_several_series(place, {name: series[name] for name in rivals}))


def _is_second_series(name: str, paths: list[Path], pattern: str, projections: list[Path]) -> bool:
    """Whether these files may hold the rest of the scan, or another one."""
    if _count(name, "extras", pattern) or len(projections) == 1:
        return False
    own, theirs = set(words_of(pattern)), set(words_of(name))
    if own == theirs:
        return "#" in name
    return len(paths) >= (MIN_VIEWS if own <= theirs or theirs <= own else 2 * MIN_VIEWS)


def _several_series(place: Path, series: dict[str, list[Path]]) -> str:
    patterns = {name.replace("#", "*").rpartition("|")[0] + paths[0].suffix: paths for name, paths in series.items()}
    found = listed(f"{pattern} ({len(paths)} files)" for pattern, paths in patterns.items())
    return (
        f"{place} holds more than one series: {found}. {way_to_choose(next(iter(series.values())))}, and other "
        "frames with --flats and --darks. Number the parts of a restarted scan as one series."
    )


def found_in(place: Path, files: Files, below: bool = False) -> list[Path]:
    def frames(paths: Iterable[Path]) -> list[Path]:
        return sorted(path for path in paths if files.format_of(path) is not None and not path.name.startswith("."))

    if not place.is_dir():
        return frames(matches(place))
    if not below:
        return frames(place.iterdir())
    return frames([*place.iterdir(), *place.glob("[!.]*/*")]) or frames(place.glob("[!.]*/[!.]*/*"))


def _series(paths: list[Path], root: Path, files: Files) -> dict[str, list[Path]]:
    """The files by their pattern: the path from `root`, with "#" for each number but a run's, "|" and the format."""
    alike = defaultdict(list)
    for path in paths:
        folder = "" if path.parent == root else f"{os.path.relpath(path.parent, root)}/"
        alike[folder, tuple(NUMBER.split(stem_of(path))), files.format_of(path)].append(path)
    return {
        folder + "".join(text + number for text, number in zip(texts, (*numbers, f"|{rank}"), strict=True)): run
        for (folder, texts, rank), group in alike.items()
        for numbers, run in by_run(group).items()
    }


def _is_our_output(path: Path) -> bool:
    try:
        with sidecar_of(path.with_name(path.name.replace(".std.", "."))).open("rb") as file:
            return PROGRAM.encode() in file.read(64)
    except OSError:
        return False


def _names_only_a_role(name: str, apart_from: str) -> bool:
    words = [word for word in words_of(name) - words_of(apart_from) if not _WORDS["filler"].fullmatch(word)]
    return bool(words) and all(_role(word) or _count(word, "hints") for word in words)


def _count(name: str, role: str, apart_from: str = "") -> int:
    return sum(count for word, count in (words_of(name) - words_of(apart_from)).items() if _WORDS[role].fullmatch(word))


def _role(name: str, apart_from: str = "") -> str | None:
    return next((role for role in ("darks", "flats") if _count(name, role, apart_from)), None)
