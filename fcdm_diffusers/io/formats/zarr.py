"""Zarr, of format 2 or 3: one array, an OME-Zarr image, or a group of arrays with the names that an .npz may have."""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..format import Source
from ..frames import Angles, DamagedError, Frames, Recording, parse_axes
from ..limits import check_claim
from ..named import NamedArrays, check_list, checked_stack, format_of, stack_shape
from ..record import refuse_slices
from ..series.files import library, naming_damage

_MARKS = ("zarr.json", ".zarray", ".zgroup")


@dataclass
class _Array:
    """With axes of length 1 dropped from the front, as OME-Zarr's time and channel, or added there."""

    path: Path
    stored: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        with naming_damage(self.path):
            if (extra := self.stored.ndim - len(key)) < 0:
                return np.reshape(self.stored[...], self.shape)[key]
            return self.stored[(0,) * extra + key]


class _Store(NamedArrays):
    label = "Zarr"

    def __init__(self, source: Source) -> None:
        zarr, path = library("zarr", "Zarr"), source.path
        with naming_damage(path):
            root, above = zarr.open(path, mode="r"), path.resolve().parent
            records = [
                each.attrs.get("fcdm") for each in (root, *([zarr.open(above, mode="r")] if _is_store(above) else []))
            ]
            if isinstance(root, zarr.Array):
                self._arrays = {"data": root}
            else:
                self._arrays = {key: each for key, each in root.members(max_depth=4) if isinstance(each, zarr.Array)}
                for image in root.attrs.get("ome", root.attrs).get("multiscales", [])[
                    :1
                ]:  # its finest level is the scan
                    self._arrays["data"] = self._arrays.pop(image["datasets"][0]["path"])
        for record in records:
            refuse_slices(record, path)
        super().__init__(source, {key: array.shape for key, array in self._arrays.items()})
        self.files = sorted(file for file in path.rglob("*") if file.is_file())
        self._size, self._incomplete = sum(file.stat().st_size for file in self.files), list[str]()

    def frames(self, key: str, least_axes: int) -> Frames:
        name, stored = f"{self.path}: {key}", self._checked(key)
        shape = stored.shape[-3:] if prod(stored.shape[:-3]) == 1 else stored.shape
        shape = stack_shape(name, shape, least_axes)
        frames = checked_stack(
            name, _Array(self.path, stored, shape, stored.dtype), (1, 1, *stored.chunks)[-len(shape) :]
        )
        held = sum(
            not file.name.startswith((".", "zarr.json"))
            for file in (self.path / stored.path).rglob("*")
            if file.is_file()
        )
        wanted = prod(-(-size // step) for size, step in zip(stored.shape, stored.shards or stored.chunks, strict=True))
        if least_axes and 20 * held < wanted:
            raise DamagedError(f"{name} is damaged or incomplete: it has {held:,} of its {wanted:,} chunks.")
        if held < wanted and least_axes:
            self._incomplete.append(f"{name} lacks {wanted - held} of its {wanted} chunks")
        return frames

    def numbers(self, key: str) -> np.ndarray:
        check_list(f"{self.path}: {key}", self.shapes[key])
        with naming_damage(self.path):
            return np.ravel(self._checked(key)[...]).astype(float)

    def angles(self, key: str | None = None) -> Angles:
        angles = super().angles(key)
        return replace(angles, unit=angles.unit or str(self._arrays[angles.origin].attrs.get("units", "")) or None)

    def amend(self, recording: Recording) -> None:
        frames = recording.projections
        assert isinstance(frames.array, _Array)
        stored = frames.array.stored
        names = getattr(stored.metadata, "dimension_names", None) or stored.attrs.get("_ARRAY_DIMENSIONS")
        axes = parse_axes(":".join(map(str, names)) if names else str(stored.attrs.get("axes")))
        if axes and len(axes) == len(frames.axes):
            frames.axes, recording.axes_known = axes, True
        recording.warnings += [
            f"{lack}, which read as {stored.fill_value}. Unless they held only that, copy it again."
            for lack in self._incomplete
        ]

    def _checked(self, key: str) -> Any:
        array = self._arrays[key]
        if min(pieces := array.shards or array.chunks, default=1) < 1:
            raise DamagedError(f"{self.path} is damaged: {key} has chunks of {pieces}.")
        size = max(prod(array.shape), prod(pieces)) * array.dtype.itemsize
        check_claim(self.path, size, key, compressed=True, size=self._size)
        return array


def _is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _MARKS)


FORMAT = format_of("Zarr", ".zarr", lambda path, start: path.is_dir() and _is_store(path), _Store)
