"""An output that keeps its input's layout: all its metadata, with whatever describes the frames brought up to date."""

import posixpath
import warnings
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from ..counts import References
from ..frames import listed
from ..origin import DARK, DXCHANGE, FLAT, NXTOMO, PROJECTION, Layout
from ..pixels.values import LINE_INTEGRALS
from ..scan import ScanWarning
from ..writing import FLOAT, Volume
from . import storage
from .copying import Node, TreeCopy, identity, values_of
from .per_frame import PerFrame
from .tree import CIL_AXES, MIRROR, is_within

LOCATIONS = {PROJECTION: "/exchange/data", FLAT: "/exchange/data_white", DARK: "/exchange/data_dark"}

# These say how the input's numbers were stored, which the output's are not.
_STALE = {"units", "unit", "axes", "scale", "offset", "scaling_factor", "valid_range", "target", "replaced"}
_LARGEST_DATASET, _MOST_BYTES = 2**24, 2**28
_OF_ROTATION = ("start", "step", "end", "stop", "range")
_SIDES = [(f"dimension_{axis}", f"array_size_{axis}", f"size_{axis}") for axis in "yx"]
_OURS = ("fcdm", "measured", "std", "/process/fcdm")
_PARTS = {"projections": PROJECTION, "flats": FLAT, "darks": DARK}


class Inheritance:
    """Copies all that `layout`'s file holds into the file of `data`, the output's frames."""

    def __init__(self, volume: Volume, layout: Layout, references: References, data: h5py.Dataset) -> None:
        assert volume.scan is not None
        self._volume, self._scan, self._layout = volume, volume.scan, layout
        self._references, self._data = references, data
        self._lists = PerFrame(volume, layout, references, layout.kind == NXTOMO or layout.keys is not None)
        self._parts = {identity(node): role for node, role in layout.references}
        self._has_own_frames = layout.kind not in (NXTOMO, DXCHANGE) and layout.keys is None
        self._bytes, self._detector = 0, (volume.scan.window.height, volume.scan.window.width)
        if self._has_own_frames:
            self._parts[identity(layout.data)] = "projections"

    def copy(self, entry: h5py.Group | None = None) -> dict[str, list[str]]:
        """Copy, into `entry` what the input's entry holds, and return what the record is to say of the exceptions."""
        layout = self._layout
        tree = TreeCopy(self._write, self._is_bulk, self._skipped(), _STALE)
        if not self._has_own_frames:
            tree.replace(layout.data, self._data)
        if entry is not None:
            tree.replace(layout.file[layout.entry], entry)
        tree.replace(layout.file["/"], self._data.file["/"])
        tree.run()
        for paths, why in [(tree.left_out, "as broken links or unreadable"), (tree.too_large, "as too large to copy")]:
            if paths:
                warnings.warn(f"Left out of the output, {why}: {listed(paths)}.", ScanWarning, stacklevel=2)
        return {"left_out": paths} if (paths := tree.left_out + tree.too_large) else {}

    def _skipped(self) -> list[Node]:
        """The file's other scans, and what an earlier run added."""
        layout = self._layout
        file, entry, paths = layout.file, layout.file[layout.entry], []
        for path in layout.other_scans:
            while not is_within(layout.entry, posixpath.dirname(path)):
                path = posixpath.dirname(path)
            paths.append(path)
        if storage.optional(entry, "fcdm/record", "/process/fcdm/record") is not None:
            paths += [posixpath.join(layout.entry, name) for name in _OURS]
        if layout.kind == DXCHANGE and not self._references.series:
            paths += [f"{layout.entry}/{name}_{role}" for name in ("data", "theta") for role in ("white", "dark")]
        mirrors = [storage.optional(file, path) for path in ("entry0000", f"{layout.entry}/tomo_entry")]
        nodes = [*(storage.optional(file, path) for path in paths), *(m for m in mirrors if m and MIRROR in m.attrs)]
        unused = [node for node, _ in layout.references if not self._references.series]
        return [node for node in nodes if node is not None] + unused

    def _part_of(self, node: h5py.Dataset) -> int | None:
        """The key of the frames that a dataset holds, if they lie apart from the others in the input."""
        return _PARTS.get(self._parts.get(identity(node)) or storage.text(node.attrs.get(MIRROR)))

    def _is_bulk(self, node: h5py.Dataset) -> bool:
        """Large, or another stack of the detector's images. A map of the detector is never too large."""
        shape, size = node.shape or (), node.nbytes if node.shape else 0
        if self._part_of(node) is not None:
            return False
        if shape[-2:] == self._detector:
            return np.prod(shape[:-2]) > 1
        if size > _LARGEST_DATASET or (size > 2**16 and self._bytes > _MOST_BYTES):
            return True
        self._bytes += size
        return False

    def _write(self, node: h5py.Dataset, group: h5py.Group, name: str) -> None:
        if (key := self._part_of(node)) is not None:
            self._show_frames(key, node, group, name)
            return
        values, shape = values_of(node), node.shape or ()
        rows = self._volume.detector_rows
        if shape[-2:] == self._detector:  # a map of the detector
            values = self._binned(values)[..., rows.start : rows.stop, :]
        elif name == "HDF5FrameLocation" and self._layout.keys is not None:
            group[name] = np.array([LOCATIONS[key] for key in self._references.image_keys()], "S")
            return
        elif name in ("theta_white", "theta_dark") and node.size:
            values = np.resize(values, self._references.count(FLAT if name == "theta_white" else DARK))
        elif name == "roi" and shape == (4,):
            window, kept = self._scan.window, self._scan.window.detector_rows(rows)
            if values[3] - values[1] == window.height:
                values[[1, 3]] = values[1] + np.array([kept.start, kept.stop])
            if values[2] - values[0] == window.width:
                values[[0, 2]] = values[0] + np.array([window.kept.start, window.kept.stop])
        elif self._lists.fits(shape):
            if name == "data" and group.name.endswith("/control") and node.dtype.kind == "f":
                values = self._lists.against_one_flat(values)
            values = self._lists.carry(name, values)
        elif node.size == 1 and self._update(node, group, name):
            return
        retyped = isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
        group.create_dataset(name, data=values, dtype=values.dtype if retyped else node.dtype)

    def _binned(self, values: np.ndarray) -> np.ndarray:
        """A map of the detector in the scan's bins: the mean, or for a mask of bits all that are set in the bin."""
        window = self._scan.window
        if window.is_whole or values.dtype.kind == "f":
            return window(values)
        (rows, columns), kept = window.shape, values[..., window.kept.start : window.kept.stop]
        bins = kept[..., : rows * window.row_bin, :].reshape(*values.shape[:-2], rows, window.row_bin, columns, -1)
        return np.bitwise_or.reduce(bins, axis=(-3, -1))

    def _update(self, node: h5py.Dataset, group: h5py.Group, name: str) -> bool:
        """Write a single number anew if it describes the frames and has changed, and return whether it has."""
        word = name.removeprefix("rotation_")
        of_rotation = word in _OF_ROTATION and group.name.endswith("/rotation")
        if not (of_rotation or name in self._settings) or (old := storage.setting(node.parent, node.name)) is None:
            return False
        new = self._rotation(word, old) if of_rotation else self._settings[name]
        if new == old or any(name in names and old != size for names, size in zip(_SIDES, self._detector, strict=True)):
            return False
        is_whole = node.dtype.kind in "iu" and float(new).is_integer()
        group[name] = np.full(node.shape, new, np.promote_types(node.dtype, "i4") if is_whole else float)
        group[name].attrs["as_measured"] = node.attrs.get("as_measured", old)
        return True

    @cached_property
    def _settings(self) -> dict[str, float]:
        volume, count = self._volume, self._references.count
        settings: dict[str, float] = dict.fromkeys(["tomo_n", "num_angles", "num_projections"], volume.shape[0])
        settings |= {name: size for names, size in zip(_SIDES, volume.shape[1:], strict=True) for name in names}
        if volume.values != LINE_INTEGRALS:
            settings |= {"num_flat_fields": count(FLAT), "num_dark_fields": count(DARK)}
            settings |= {} if volume.counts else {"flat_field_value": 1, "dark_field_value": 0}
        return settings

    def _rotation(self, word: str, old: float) -> float:
        """An end or a range reaches the last view, or a step further, as the input's did."""
        degrees, planned = self._volume.degrees, np.rad2deg(self._scan.planned_angles)
        step, span = degrees[1] - degrees[0], np.ptp(planned)
        old_span = abs(old if word == "range" else old - planned[0])
        end = degrees[-1] + step * (old_span > span + span / (len(planned) - 1) / 2)
        return float({"start": degrees[0], "step": step, "range": end - degrees[0]}.get(word, end))

    def _show_frames(self, key: int, node: h5py.Dataset, group: h5py.Group, name: str) -> None:
        """A virtual dataset of the output's views, flats or darks, where the input has them on their own."""
        frames = np.flatnonzero(self._references.image_keys() == key)
        layout = h5py.VirtualLayout((len(frames), *self._data.shape[1:]), FLOAT)
        source, done = h5py.VirtualSource(".", self._data.name, self._data.shape), 0
        for run in filter(len, np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)):
            layout[done : done + len(run)] = source[run[0] : run[-1] + 1]
            done += len(run)
        attributes: dict[str, Any] = {MIRROR: next(role for role, its in _PARTS.items() if its == key)}
        if "dim0" in node.attrs:
            attributes |= {f"dim{axis}": label for axis, label in enumerate(CIL_AXES)}
            attributes["num_pixels_v"] = self._data.shape[1]
        group.create_virtual_dataset(name, layout).attrs.update(attributes)
