"""HDF5 storage: opening, links, compression filters and virtual datasets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ..frames import SINOGRAM_ORDER, Angles, DamagedError, Frames, Recording, listed, parse_axes, stack_of
from ..limits import MAX_VIEWS, check_shape

with suppress(ImportError):
    import hdf5plugin  # noqa: F401  (importing it registers Blosc, bitshuffle, LZ4 and Zstandard)

_DEEPEST = 5


def open_file(path: Path) -> h5py.File:
    """Open read-only, also where locks do not work or the acquisition program never closed the file."""
    failures = []
    for options in ({}, {"locking": False}, {"locking": False, "swmr": True}):
        try:
            return h5py.File(path, "r", **options)
        except PermissionError:
            raise
        except (OSError, RuntimeError) as error:
            failures.append(error)
            if isinstance(error, BlockingIOError):
                raise OSError(f"{path} is being written by another program. Try again when that has ended.") from error
    raise DamagedError(f"{path} is damaged or incomplete: {failures[0]}. Copy it again.")


@contextmanager
def naming_damage(path: object) -> Iterator[None]:
    """h5py reports a broken structure by errors of several types, none of which names the file."""
    try:
        yield
    except (DamagedError, FileNotFoundError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise DamagedError(f"{path} is damaged: {error}") from error


def find(group: h5py.Group, *names: str) -> h5py.Group | h5py.Dataset | None:
    """The first of `names` that exists. A link that leads nowhere is an error, not an absence."""
    for name in names:
        node = _follow(group, name, _DEEPEST)
        if node is not None:
            return node
    return None


def _follow(group: h5py.Group, name: str, hops: int) -> h5py.Group | h5py.Dataset | None:
    node = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        place = f"{node.file.filename}: {node.name.rstrip('/')}/{part}"
        try:
            node = node[part]
        except (KeyError, OSError, RuntimeError) as error:
            if isinstance(link, h5py.ExternalLink):
                raise FileNotFoundError(
                    f"{place} links to {link.path} in {link.filename}, which is missing or damaged. "
                    "Put that file beside this one."
                ) from error
            if isinstance(link, h5py.SoftLink):
                if hops:
                    _follow(node, link.path, hops - 1)  # names the external file, if one is the cause
                raise FileNotFoundError(f"{place} links to {link.path}, which is missing.") from error
            raise DamagedError(f"{place} is damaged: {error}") from error
    return node


def optional(group: h5py.Group, *names: str) -> h5py.Group | h5py.Dataset | None:
    """The first of `names` that can be reached, for what a scan can do without."""
    for name in names:
        with suppress(OSError, KeyError, RuntimeError):
            if (node := find(group, name)) is not None:
                return node
    return None


def setting(group: h5py.Group, *names: str) -> float | None:
    """An optional number, or the median of one a frame. Programs write text such as "unknown" there too."""
    for name in names:
        if (node := optional(group, name)) is not None:
            with suppress(OSError, ValueError):
                values = np.array([float(word)]) if (word := text(node)) else numbers(node)
                if np.isfinite(values).any():
                    return float(np.median(values[np.isfinite(values)]))
    return None


def unit_of(node: h5py.Group | h5py.Dataset) -> str:
    return next((unit for name in ("units", "unit", "angle_unit") if (unit := text(node.attrs.get(name)))), "")


def text(value: object) -> str:
    """A string attribute or dataset, in any of the ways that HDF5 writers store one; "" for anything else."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    if isinstance(value, np.ndarray):
        return ":".join(text(item) for item in value.flat)
    if isinstance(value, bytes):
        try:
            return text(value.decode())
        except UnicodeDecodeError:
            return text(value.decode("latin-1"))
    return value.strip("\0 ") if isinstance(value, str) else ""


def numbers(node: h5py.Group | h5py.Dataset) -> np.ndarray:
    """A short list of numbers, such as one a frame."""
    place = f"{node.file.filename}: {node.name}"
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
        raise ValueError(f"{place} does not hold numbers.")
    if (node.size or 0) > MAX_VIEWS:
        raise ValueError(f"{place} has {node.size:,} values: the limit is {MAX_VIEWS:,} views.")
    check_whole(node)
    return np.asarray(node[()] if node.size else [], float).ravel()


def check_whole(node: h5py.Dataset) -> None:
    """HDF5 would read a virtual dataset's missing source as the fill value."""
    if gone := _Storage(node).gone:
        place = f"{node.file.filename}: {node.name}"
        raise FileNotFoundError(f"{place} is kept in {listed(gone)}, which is missing or damaged.")


def angles(node: h5py.Group | h5py.Dataset) -> Angles:
    return Angles(numbers(node), node.name.lstrip("/"), unit_of(node) or None)


class Stored:
    """A dataset of frames, with the files that it is spread over."""

    def __init__(self, dataset: h5py.Group | h5py.Dataset) -> None:
        name = f"{dataset.file.filename}: {dataset.name}"
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise ValueError(f"{name} is not an array of frames.")
        self._storage = _Storage(dataset)
        self.files = self._storage.files
        axes = parse_axes(text(dataset.attrs.get("axes")))
        self.axes_known = axes is not None and len(axes) == dataset.ndim
        self.frames = stack_of(name, dataset, self._storage.chunks)
        if axes and self.axes_known:
            self.frames = Frames(name, dataset, axes, self._storage.chunks)

    def absent(self) -> dict[int, str]:
        """The frames of a virtual dataset whose source is gone. HDF5 would read them as the fill value."""
        absent: dict[int, str] = {}
        if self._storage.gone:
            check_shape(self.frames.name, *self.frames.shape)
        for source, regions in self._storage.gone.items():
            for region in regions:
                covered = dict(zip(self.frames.axes, region, strict=True))
                if len(covered.get("y", [0])) < self.frames.shape[1] or len(covered["x"]) < self.frames.shape[2]:
                    raise FileNotFoundError(
                        f"{self.frames.name} keeps a part of the detector in {source}, which is missing or damaged."
                    )
                absent |= dict.fromkeys(covered["theta"].tolist(), f"in {source}, which is missing or damaged")
        return absent

    def present(self) -> Frames:
        """The frames whose source is there."""
        absent = self.absent()
        if absent and len(absent) == self.frames.shape[0]:
            raise FileNotFoundError(f"{self.frames.name} is {absent[0]}.")
        return self.frames.pick(~np.isin(self.frames.positions, list(absent))) if absent else self.frames


def add_references(recording: Recording, role: str, group: h5py.Group, name: str) -> None:
    """Add a dataset of flats or darks (`role`) if it exists, or note why it cannot be reached."""
    try:
        dataset = find(group, name)
        if dataset is None or not getattr(dataset, "size", 0):
            return
        stored = Stored(dataset)
        frames, projections = stored.present(), recording.projections
    except FileNotFoundError as error:
        recording.lost_references[role] = str(error)
        return
    unfit = not stored.axes_known and len(frames.axes) == 3 and frames.shape[1:] != projections.shape[1:]
    getattr(recording, role).append(
        replace(frames, axes=SINOGRAM_ORDER) if unfit and projections.axes[0] == "y" else frames
    )
    recording.files += stored.files


class _Storage:
    """Where a dataset's bytes lie: its files, its chunks, and the regions whose source file is gone."""

    def __init__(self, dataset: h5py.Dataset, depth: int = 0) -> None:
        home = Path(dataset.file.filename)
        self.files = [home, *(Path(name) for name, _, _ in dataset.external or [] if Path(name).exists())]
        self.chunks: tuple[int, ...] | None = dataset.chunks
        self.gone: dict[str, list[list[np.ndarray]]] = {}
        _check_filters(dataset)
        if depth > _DEEPEST:
            raise ValueError(f"{home}: the virtual dataset {dataset.name} refers to itself.")
        if not dataset.is_virtual:
            return
        layout = dataset.id.get_create_plist()
        for index in range(layout.get_virtual_count()):
            name, inner = layout.get_virtual_filename(index), layout.get_virtual_dsetname(index)
            if "%b" in name + inner:  # a pattern for a growing series: HDF5 ends the dataset at the first gap
                self.files += home.parent.glob(Path(name).name.replace("%b", "*"))
                continue
            source = self._source(dataset, name, inner, depth)
            if source is None:
                region = _region(layout.get_virtual_vspace(index), dataset.shape)
                self.gone.setdefault(inner if name == "." else name, []).append(region)
                continue
            self.files += source.files
            if source.chunks:
                self.chunks = ((1,) * dataset.ndim + source.chunks)[-dataset.ndim :]

    @staticmethod
    def _source(dataset: h5py.Dataset, name: str, inner: str, depth: int) -> "_Storage | None":
        if name == ".":
            path: Path | None = Path(dataset.file.filename)
        else:
            home, given = Path(dataset.file.filename).parent, Path(name)
            prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home)).split(os.pathsep)
            relative = given.name if given.is_absolute() else name
            folders: list[str | Path] = [
                *filter(None, prefixes),
                home,
                ".",
                Path(dataset.file.filename).resolve().parent,
            ]
            places = [given] * given.is_absolute() + [Path(folder, relative) for folder in folders]
            path = next((place for place in places if place.is_file()), None)
        if path is None:
            return None
        try:
            with open_file(path) as file:
                source = find(file, inner)
                return _Storage(source, depth + 1) if isinstance(source, h5py.Dataset) else None
        except OSError:
            return None


def _region(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The indices along each axis that a selection touches."""
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        region = []
        for size, start, stride, count, block in zip(shape, *space.get_regular_hyperslab(), strict=True):
            offsets = np.arange(min(size, MAX_VIEWS + 1) - start)
            inside = offsets < min(block, size) if count == 1 else offsets % stride < block
            region.append(start + offsets[inside & ((count == 1) | (offsets // stride < min(count, size)))])
        return region
    return [np.arange(low, min(high, MAX_VIEWS) + 1) for low, high in zip(*space.get_select_bounds(), strict=True)]


def _check_filters(dataset: h5py.Dataset) -> None:
    layout = dataset.id.get_create_plist()
    for index in range(layout.get_nfilters()):
        code, _, _, name = layout.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"{dataset.file.filename}: {dataset.name} is compressed with HDF5 filter {code} "
                f"({text(name).partition(';')[0] or 'unnamed'}), which is not installed. "
                "This package's extra 'compression' adds the usual ones."
            )
