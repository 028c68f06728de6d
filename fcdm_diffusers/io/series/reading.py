"""A scan from files of plain frames: a folder of them, or one stack with its flats and darks beside it."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..angles.headers import from_headers, from_names
from ..frames import SINOGRAM_ORDER, Angles, DamagedError, Frames, Recording, listed, stack_of
from ..limits import MIN_VIEWS, check_shape
from ..pixels import unmarked
from ..pixels.values import as_float, is_wrapped
from . import names
from .files import FrameFiles, Layout, Pages
from .numbering import in_sequence, stem_of

_AXIS_NAMES = {"T": "time points", "C": "channels", "Z": "slices"}


@dataclass(frozen=True)
class Series:
    """Reads files of these formats. Of two series that differ only in format, it takes the one named first."""

    kinds: Sequence[FrameFiles]

    def read_file(self, path: Path, stack: ExitStack, given: Collection[str] = ()) -> Recording:
        """One file of the first format. The roles in `given` come from elsewhere."""
        kind = self.kinds[0]
        recording = _single(kind, path, stack)
        if len(recording.projections.axes) == 3:
            self._add_references(recording, names.references_beside(path.parent, path.stem, [path], self), stack, given)
            recording.warnings += [f"Left out: {problem}" for problem in recording.lost_references.values()]
            recording.lost_references = {}  # a file of that name beside a lone scan need not belong to it
        kind.describe(recording)
        return recording

    def read_folder(
        self, place: Path, stack: ExitStack, exclude: Collection[Path] = (), given: Collection[str] = ()
    ) -> Recording:
        """A folder or a pattern, less the files in `exclude`."""
        listing = names.sort_out(place, self, exclude, self._names)
        kind = self._kind_of(listing.projections[0])
        layout = _usual_layout(kind, listing.projections)
        beside = [path for path in exclude if path.parent.resolve() == listing.projections[0].parent.resolve()]
        references = [path.resolve() for path in (*listing.flats, *listing.darks, *beside)]
        sequence, strays = in_sequence(listing.projections, references)
        for end in (0, -1):  # there, a picture of another size would stretch the series and shift every angle
            while (path := sequence[end]) is None or _is_other_size(kind, path, layout):
                strays += [path] if path else []
                del sequence[end]
        if len(sequence) == 1 and sequence[0] is not None:
            recording = _single(kind, sequence[0], stack)
            recording.format = f"{kind.name} file {sequence[0].name}"
        else:
            recording = _several(kind, place, sequence, layout, stack)
        self._add_references(recording, listing, stack, given)
        recording.second_series = listing.second_series
        root = place if place.is_dir() else place.parent
        if strays := [*strays, *listing.strays]:
            recording.warnings.append(
                f"Left out, as not of the series: {_listed_from(root, strays)}. If they are flats or darks, name them "
                "with --flats or --darks."
            )
        if listing.results:
            recording.notes.append(f"Left out, as results or previews: {_listed_from(root, listing.results)}.")
        kind.describe(recording)
        return recording

    def read_sequence(
        self, place: Path, sequence: list[Path | None], stack: ExitStack, given: Collection[str]
    ) -> Recording:
        """Files whose order is known, with None for each that is lost."""
        files = [path for path in sequence if path]
        kind = self._kind_of(files[0])
        recording = _several(kind, place, sequence, _usual_layout(kind, files), stack)
        root = place if place.is_dir() else place.parent
        self._add_references(recording, names.references_beside(root, "", files, self, place.is_dir()), stack, given)
        kind.describe(recording)
        return recording

    def read_references(self, place: Path, role: str, stack: ExitStack) -> tuple[list[Frames], list[Path]]:
        paths = names.references_in(place, role, self, self._names)
        return [self._kind_of(path).frames(path, stack) for path in paths], paths

    def format_of(self, path: Path) -> int | None:
        name = path.name.lower()
        ranks = (rank for rank, kind in enumerate(self.kinds) if name.endswith(kind.suffixes) or kind.sniff(path))
        return next(ranks, None)

    def files_in(self, place: Path) -> list[Path]:
        return names.found_in(place, self, below=True)

    def candidates(self, place: Path) -> list[Path]:
        """The files of a folder or pattern whose names allow that they are projections."""
        return names.candidates(place, self)

    def is_stack(self, path: Path) -> bool:
        try:
            return self._kind_of(path).layout(path).count > 1
        except (OSError, ValueError):  # the reader names the damage, if the file turns out to be needed
            return False

    def role_of(self, paths: list[Path], projections: list[Path]) -> str | None:
        frames, views = self._glimpse(paths, 3), self._glimpse(projections, 9)
        if frames is None or views is None or frames.shape[1:] != views.shape[1:]:
            return None
        flats, darks = unmarked.among_views(views)  # the projections' own series may begin or end with some
        return unmarked.role_of(frames, views[~flats & ~darks]) or "views"

    @property
    def _names(self) -> str:
        return " or ".join(kind.name for kind in self.kinds)

    def _kind_of(self, path: Path) -> FrameFiles:
        return self.kinds[self.format_of(path) or 0]

    def _glimpse(self, paths: list[Path], count: int) -> np.ndarray | None:
        """Some rows of about `count` frames spread over these files."""
        found = []
        for index in np.unique(np.linspace(0, len(paths) - 1, count).astype(int)):
            with suppress(OSError, ValueError), ExitStack() as stack:
                frames = self._kind_of(paths[index]).frames(paths[index], stack)
                spread = np.linspace(0, frames.shape[0] - 1, max(count // len(paths), 1)).astype(int)
                raw = frames.pick(np.unique(spread)).read(slice(None, None, frames.shape[1] // 16 + 1))
                found.append(as_float(raw, is_wrapped(raw)))
        return np.concatenate(found) if len({part.shape[1:] for part in found}) == 1 else None

    def _add_references(
        self, recording: Recording, listing: names.Listing, stack: ExitStack, given: Collection[str]
    ) -> None:
        shape = recording.projections.array.shape[1:]
        for role in (role for role in names.ROLES if role not in given):
            used, problems = [], []
            for path in getattr(listing, role):
                try:
                    frames = self._kind_of(path).frames(path, stack)
                except (DamagedError, ValueError) as error:
                    problems.append(str(error))
                    continue
                if len(shape) == 2 and frames.shape[1:] not in (shape, shape[::-1]):
                    problems.append(f"{path} has frames of {frames.shape[1:]}, unlike the projections.")
                    continue
                getattr(recording, role).append(frames)
                used.append(path)
            recording.files += used
            found = listed((path.name for path in used), 3)
            if used and used[0] in listing.by_pixels:
                recording.warnings.append(f"Taken as {role} by their pixels alone: {found}. --{role} overrides.")
            elif used:
                recording.notes.append(f"Taken as {role} by their names: {found}.")
            if used:
                recording.warnings += [f"Left out of the {role}: {problem}" for problem in problems]
            elif problems:
                recording.lost_references[role] = problems[0]


def _single(kind: FrameFiles, path: Path, stack: ExitStack) -> Recording:
    frames = kind.frames(path, stack)
    if frames.shape[0] == 1:
        return Recording(f"{kind.name} sinogram", stack_of(str(path), frames.read()[0]), [path], axes_known=False)
    recording = Recording(f"{kind.name} stack", frames, [path], axes_known=False)
    if len(leading := kind.layout(path).leading) > 1:
        axes = " × ".join(f"{size} {_AXIS_NAMES.get(axis, 'stacks')}" for axis, size in leading[:-1])
        views = leading[-1][1]
        choice = f"0:{views}" if leading[-1][0] != "C" else f"0:{frames.shape[0]}:{views}"
        places = np.arange(frames.shape[0])
        recording.time_point_views = places % views if leading[-1][0] != "C" else places // views % leading[-2][1]
        if len(leading) == 2 and "C" not in (leading[0][0], leading[1][0]):
            recording.views_per_frame = views
        recording.time_points = (
            f"{path} is a hyperstack of {axes} × {views} {_AXIS_NAMES.get(leading[-1][0], 'frames')}, not one scan. "
            f"Choose one, such as --frames {choice}, or give --assume-still to take all its frames as one scan."
        )
    return recording


def _several(kind: FrameFiles, place: Path, sequence: list[Path | None], layout: Layout, stack: ExitStack) -> Recording:
    files = [path for path in sequence if path is not None]
    pages, counts = [None if path is None else (path, 0) for path in sequence], [1]
    if layout.count > 1:
        if None in sequence:
            raise ValueError(f"{place} lacks a file between {files[0].name} and {files[-1].name}, each of many pages.")
        counts = [kind.layout(path).count for path in files]
        pages = [(path, index) for path, count in zip(files, counts, strict=True) for index in range(count)]
    check_shape(place, len(pages), *layout.frame)
    frames = Frames(str(place), Pages(kind, pages, layout, stack), chunks=(1, *layout.frame))
    recording = Recording(f"{kind.name} files {files[0].name} to {files[-1].name}", frames, files, axes_known=False)
    if "sino" in files[0].name.lower():
        frames.axes = SINOGRAM_ORDER
    elif layout.count == 1:
        recording.absent = {view: "no file with that number" for view, page in enumerate(pages) if page is None}
        recording.frame_files = sequence
        recording.read_headers = headers = cache(partial(_headers, kind, sequence))
        stems = [stem_of(path) if path else None for path in sequence]
        recording.read_angles = lambda: from_headers(str(place), headers()) or from_names(stems)
        recording.angle_place = "neither the files' headers nor their names hold them; see --angle-key"
    elif len(set(counts)) == 1 and counts[0] >= 2 * MIN_VIEWS:
        recording.warnings.append(
            f"Took the {len(files)} files of {counts[0]} frames each as one scan. If each is a scan or a time point "
            "of its own, give one file."
        )
    return recording


def _headers(kind: FrameFiles, sequence: list[Path | None]) -> dict[str, Angles]:
    values: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(sequence), np.nan))
    units = {}
    for index, path in enumerate(sequence):
        with suppress(DamagedError):  # reported as a missing view
            for key, (value, unit) in (kind.header(path) if path else {}).items():
                values[key][index], units[key] = value, unit
    return {key: Angles(found, f"{key} in the headers", units[key]) for key, found in values.items()}


def _listed_from(root: Path, paths: list[Path]) -> str:
    return listed(path.relative_to(root) if path.is_relative_to(root) else path for path in paths)


def _is_other_size(kind: FrameFiles, path: Path, layout: Layout) -> bool:
    try:
        return kind.layout(path).frame != layout.frame
    except DamagedError:
        return False


def _usual_layout(kind: FrameFiles, files: list[Path]) -> Layout:
    """The layout of most of a few files, since any one may be damaged."""
    layouts: Counter[Layout] = Counter()
    for path in files[:: max(len(files) // 5, 1)]:
        with suppress(DamagedError):
            layouts[replace(kind.layout(path), offset=None)] += 1
    return layouts.most_common(1)[0][0] if layouts else kind.layout(files[0])
