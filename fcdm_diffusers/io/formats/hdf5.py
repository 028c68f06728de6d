"""Finding the scan within an HDF5 file, and the layout that reads it."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ..format import Format, Source
from ..frames import Angles, Frames, Recording, listed, stack_of
from ..hdf5 import storage
from ..hdf5.tree import MIRROR, Tree, is_within, words
from ..limits import MIN_COLUMNS, MIN_VIEWS
from ..pixels.values import LINE_INTEGRALS
from ..record import parse_record, refuse_slices, restore
from . import als, dxchange, nexus, nxtomo

_FRAME_WORDS = {"detector", "camera", "frames", "image", "images", "img", "proj", "projections", "sino", "sinogram"}


def read(source: Source) -> Recording:
    with _opened(source) as tree:
        recording = _read(tree, source.entry)
    if not recording.projections.shape[0]:
        held = " and ".join(role for role in ("flats", "darks") if getattr(recording, role))
        advice = f", only {held}. Give it with --flats or --darks" if held else ""
        raise ValueError(f"{recording.projections.name} holds no projections{advice}.")
    recording.read_angles = storage.naming_damage(source.path)(recording.read_angles)
    return replace(recording, files=[source.path, *recording.files])


def read_references(source: Source, role: str) -> tuple[list[Frames], list[Path]]:
    """The flats or darks (`role`) of a file or of one dataset, and the files that hold them.

    Where nothing is marked as such and there are no flats, the frames were saved as a scan of their own.
    """
    path, dataset = source.path, source.entry
    with _opened(source) as tree:
        node = None if dataset is None else _named(tree, dataset)
        if isinstance(node, h5py.Dataset) and node.ndim == 1:
            return [stack_of(f"{path}: {dataset}", storage.numbers(node)[None])], [path]
        if dataset and isinstance(node, h5py.Dataset) and nexus.Surroundings(tree, _absolute(dataset)).keys() is None:
            stored = storage.Stored(node)
            return [stored.present()], [path, *stored.files]
        if node is None and not _entries(tree) and not _series(tree, "/"):
            roles = {each: nexus.role_of_stack(each) for each in _stacks(tree, "/")}
            if named := [storage.Stored(tree.file[each]) for each, its in roles.items() if its == role]:
                return [stored.present() for stored in named], [path, *(f for stored in named for f in stored.files)]
            if roles and all(roles.values()):
                raise ValueError(f"{path}, given as --{role}, is a file without {role}: it has {listed(roles)}.")
        recording = _read(tree, dataset)
    frames = getattr(recording, role)
    if not frames and role in recording.lost_references:
        raise FileNotFoundError(recording.lost_references[role])
    if not frames and (recording.flats or not recording.projections.shape[0]):
        raise ValueError(f"{path}, given as --{role}, is a scan without {role}.")
    return frames or [recording.projections], [path, *recording.files]


def read_angles(source: Source) -> Angles:
    """The angles in a dataset, or else those of the file's scan, or else its only list of angles."""
    path, dataset = source.path, source.entry
    with _opened(source) as tree:
        if dataset is not None:
            node = _named(tree, dataset)
            if isinstance(node, h5py.Dataset) and node.size != max(node.shape or (1,)):
                raise ValueError(f"{path}: {dataset} has shape {node.shape}, where one angle a frame is expected.")
            return storage.angles(node)
        angles = nexus.find_angles(tree, "/", [], None)
    if angles is None:
        raise ValueError(f"{path} has no dataset that is named as angles. Name it as --angles {path}::DATASET.")
    return angles


@contextmanager
def _opened(source: Source) -> Iterator[Tree]:
    file = source.stack.enter_context(storage.open_file(source.path))
    with storage.naming_damage(source.path):
        yield Tree(file)


def _absolute(name: str) -> str:
    return "/" + name.strip("/")


def _named(tree: Tree, name: str) -> h5py.Group | h5py.Dataset:
    node = storage.find(tree.file, _absolute(name))
    if node is None:
        raise ValueError(f"{tree.file.filename} has no {name}. It has: {listed(tree.datasets, 20)}.")
    return node


def _read(tree: Tree, entry: str | None) -> Recording:
    refuse_slices(storage.text(storage.optional(tree.file, "process/fcdm/record")), tree.file.filename)
    entries = _entries(tree)
    path = _choose(tree, entries, entry)
    node = storage.optional(tree.file, path)
    if node is None:
        recording = als.read(tree, *posixpath.split(path))
    elif isinstance(node, h5py.Dataset):
        within = next((each for each in entries if is_within(path, each) and nexus.is_nxtomo(tree.groups[each])), None)
        recording = nexus.read(nexus.Surroundings(tree, path, within if _frames_of(tree, within) == node else None))
        alike = (
            each
            for each, other in tree.datasets.items()
            if other != node and other.ndim == 3 and other.shape[1:] == node.shape[1:]
        )
        if entry is None and (others := [each for each in alike if not nexus.role_of_stack(each)]):
            recording.warnings.append(f"Left out, though they are frames too: {listed(others)}. --entry chooses.")
    elif nexus.is_nxtomo(node):
        standard = [posixpath.join(path, name) for name in nexus.FRAMES]
        frames = next((each for each in standard if storage.find(tree.file, each) is not None), None)
        recording = nexus.read(nexus.Surroundings(tree, frames or _choose_stack(tree, path), path))
    elif dxchange.is_exchange(node):
        recording = dxchange.read(tree.file, path)
    else:
        recording = als.read(tree, path)
    if recording.origin and (layout := recording.origin.layout):
        layout.other_scans = [
            each for each in entries if not is_within(each, layout.entry) and not is_within(layout.entry, each)
        ]
        _restore_ours(recording, tree.file[layout.entry])
    attributes = getattr(recording.projections.array, "attrs", {})
    if storage.text(attributes.get("description")) == LINE_INTEGRALS:
        recording.values = LINE_INTEGRALS
    if "MATLAB_class" in attributes:
        recording.matlab_version = 7
    if tree.broken:
        recording.notes.append(f"Broken links that were passed over: {listed(tree.broken)}.")
    return replace(recording, format=f"{recording.format} ({path})")


def _frames_of(tree: Tree, entry: str | None) -> h5py.Group | h5py.Dataset | None:
    return None if entry is None else storage.optional(tree.groups[entry], *nexus.FRAMES)


def _restore_ours(recording: Recording, entry: h5py.Group) -> None:
    measured = storage.optional(entry, "fcdm/measured", "measured")
    content = storage.text(storage.optional(entry, "fcdm/record", "/process/fcdm/record"))
    if isinstance(measured, h5py.Dataset) and (record := parse_record(content, recording, entry.file.filename)):
        restore(recording, record, np.ravel(measured[()]))


def _entries(tree: Tree) -> list[str]:
    """The NXtomo entries, the inner one where they are nested, or else the DXchange groups."""
    found = [path for path, group in tree.groups.items() if nexus.is_nxtomo(group)]
    found = [path for path in found if not any(other != path and is_within(other, path) for other in found)]
    return found or [path for path, group in tree.groups.items() if "/exchange" in path and dxchange.is_exchange(group)]


def _choose(tree: Tree, entries: list[str], entry: str | None) -> str:
    """The path of an entry, of a dataset of frames, or of a series' group or the start of its names."""
    name, within = tree.file.filename, "/"
    if entry is not None:
        within = _absolute(entry)
        node = storage.find(tree.file, within)
        if node is None:
            group, start = posixpath.split(within)
            if group in tree.groups and any(each.startswith(start) for each in als.frames_in(tree.groups[group])):
                return within
            raise ValueError(f"{name} has no {entry}. --entry takes one of: {listed(entries or tree.file, 20)}.")
        if MIRROR in node.attrs and isinstance(node, h5py.Group):
            return storage.text(node.attrs[MIRROR])
        if isinstance(node, h5py.Dataset):
            group, last = posixpath.split(within)
            return group if last == "data" and group in entries and not nexus.is_nxtomo(tree.groups[group]) else within
        entries = [each for each in entries if is_within(each, within)]
        if not entries and (nexus.is_nxtomo(node) or dxchange.is_exchange(node)):
            return within
    elif "/exchange" in entries:
        return "/exchange"
    entries = entries or _series(tree, within)
    if len(entries) > 1:
        raise ValueError(f"{name} holds {len(entries)} scans: {listed(entries, 20)}. Choose one with --entry.")
    return entries[0] if entries else _choose_stack(tree, within)


def _series(tree: Tree, within: str) -> list[str]:
    """The groups with one dataset a frame, unless there is a whole stack too."""
    if any(
        node.ndim == 3 and len(node) >= MIN_VIEWS and not nexus.role_of_stack(path)
        for path, node in tree.within(within).items()
    ):
        return []
    return [path for path, group in tree.groups.items() if is_within(path, within) and als.frames_in(group)]


def _stacks(tree: Tree, within: str) -> list[str]:
    return [path for path, node in tree.within(within).items() if node.ndim in (2, 3) and node.dtype.kind in "iuf"]


def _choose_stack(tree: Tree, within: str) -> str:
    """The only dataset that can be the frames, or the only one with image keys or angles beside it."""
    stacks = _stacks(tree, within)
    unnamed = [path for path in stacks if not nexus.role_of_stack(path)]
    likely = [path for path in unnamed if _can_be_a_scan(tree.file[path].shape)]
    likely = [path for path in likely if tree.file[path].ndim == 3] or likely
    marks = {path: _marks(nexus.Surroundings(tree, path)) for path in likely}
    best = [path for path in likely if marks[path] == max(marks.values())]
    lost = [path for path in tree.broken if is_within(path, within)]
    lost_frames = [
        path for path in lost if words(" ".join(path.split("/")[-2:])) & _FRAME_WORDS and _may_be_frames(path)
    ]
    if lost and (not best or (lost_frames and not any(marks[best[0]]))):
        raise FileNotFoundError(tree.broken[(lost_frames or lost)[0]])
    if len(best := best or unnamed or stacks) == 1:
        return best[0]
    advice = f" Name the projections with --entry: {listed(best, 20)}." if best else ""
    raise ValueError(f"{tree.file.filename} has neither DXchange's exchange/data nor an NXtomo entry.{advice}")


def _can_be_a_scan(shape: tuple[int, ...]) -> bool:
    return max(shape[:-1]) >= MIN_VIEWS and shape[-1] >= MIN_COLUMNS


def _may_be_frames(path: str) -> bool:
    """Not a detector's temperature, say."""
    name = posixpath.basename(path)
    return name == "data" or bool(words(name) & _FRAME_WORDS)


def _marks(found: nexus.Surroundings) -> tuple[bool, bool]:
    """Whether a dataset has image keys, and whether it has angles."""
    has_angles = True
    with suppress(OSError, ValueError):  # angles that are there and cannot be used
        has_angles = found.angles({found.data.shape[0]}) is not None
    return bool(found.key_paths()), has_angles


FORMAT = Format(
    "DXchange, NXtomo, other HDF5",
    (".h5", ".hdf5", ".hdf", ".nx", ".nxs"),
    recognises=lambda path, start: h5py.is_hdf5(path),
    read=read,
    read_references=read_references,
    read_angles=read_angles,
    has_entries=True,
    writers=(dxchange.WRITER, nxtomo.WRITER),
)
