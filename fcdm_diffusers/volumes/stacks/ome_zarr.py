"""Slices as an OME-Zarr pyramid, in version 0.4 of the format, which the most viewers read."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...io.series.files import library
from ..job import WriteBlock
from .base import Layout, Writer

_SMALLEST_LEVEL, _CHUNK_WIDTH, _DEEPEST_CHUNK = 128, 128, 64
_MOST_HELD_VOXELS = 2**25  # Slices wait until they fill a layer of chunks, so that each chunk is written once.

_zarr = partial(library, "zarr", "OME-Zarr")


class _Level:
    """Takes its slices in order, and hands the means of 2 × 2 × 2 voxels on to the next level."""

    def __init__(self, group: Any, number: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        frames, shape = shape[:-3], shape[-3:]
        depth = min(max(_MOST_HELD_VOXELS // (shape[1] * shape[2]) // 2 * 2, 2), _DEEPEST_CHUNK, shape[0])
        sides = [min(side, _CHUNK_WIDTH * (2 if depth < 32 else 1)) for side in shape[1:]]
        self._array = group.create_array(
            str(number),
            shape=(*frames, *shape),
            dtype=dtype,
            chunks=(*(1 for _ in frames), depth, *sides),
            fill_value=0,
            compressors={"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        self._held, self._taken = np.empty((depth, *shape[1:]), dtype), 0
        is_last = number > 0 and max(shape) <= _SMALLEST_LEVEL
        self._next = (
            None if is_last else _Level(group, number + 1, (*frames, *(-(-side // 2) for side in shape)), dtype)
        )
        self.count: int = 1 + (self._next.count if self._next else 0)

    def add(self, image: np.ndarray) -> None:
        frame, index = divmod(self._taken, self._array.shape[-3])
        self._held[place := index % len(self._held)] = image
        self._taken += 1
        at_end = index + 1 == self._array.shape[-3]
        if self._next and (place % 2 or at_end):
            self._next.add(_halved(self._held[place // 2 * 2 : place + 1]))
        if place + 1 == len(self._held) or at_end:
            layer = slice(index - place, index + 1)
            self._array[(frame, layer) if self._array.ndim == 4 else layer] = self._held[: place + 1]


def _halved(slices: np.ndarray) -> np.ndarray:
    """One or two slices as one of half the width. An odd last row or column stands for itself."""
    image = np.pad(slices.mean(0, dtype=np.float32), [(0, side % 2) for side in slices.shape[1:]], "edge")
    image = (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4
    return image if slices.dtype.kind == "f" else np.rint(image)


def _multiscales(stack: Layout, role: str, levels: int) -> list[dict[str, Any]]:
    voxel, unit = np.array(stack.voxel_size or (1.0, 1.0, 1.0)), {"unit": "micrometer"} if stack.voxel_size else {}
    time = [{"name": "t", "type": "time"}] if stack.frames else []

    def placed(factor: int) -> list[dict[str, Any]]:
        first_middle = (np.array([stack.rows.start, 0, 0]) + (factor - 1) / 2) * voxel
        return [
            {"type": "scale", "scale": [1.0] * len(time) + (voxel * factor).tolist()},
            {"type": "translation", "translation": [0.0] * len(time) + first_middle.tolist()},
        ]

    datasets = [{"path": str(level), "coordinateTransformations": placed(2**level)} for level in range(levels)]
    axes = time + [{"name": name, "type": "space"} | unit for name in "zyx"]
    name = stack.values if role == "data" else f"expected error of the {stack.values}"
    return [{"version": "0.4", "name": name, "type": "mean", "axes": axes, "datasets": datasets}]


@contextmanager
def _create(paths: Mapping[str, Path], stack: Layout) -> Iterator[WriteBlock]:
    def write(role: str, first: int, block: np.ndarray) -> None:
        for image in block:
            pyramids[role].add(image)

    pyramids = {}
    for role, dtype in stack.dtypes.items():
        group = _zarr().create_group(paths[role], zarr_format=2)
        pyramids[role] = _Level(group, 0, stack.shape, dtype)
        group.attrs.update(multiscales=_multiscales(stack, role, pyramids[role].count), fcdm=json.loads(stack.record))
    yield write


def _files(output: Path) -> dict[str, Path]:
    std = re.sub(r"(\.ome)?\.zarr$", r".std\g<0>", output.name, count=1, flags=re.I)
    return {"std": output.with_name(std if std != output.name else f"{std}.std"), "data": output}


WRITER = Writer(_create, _files, is_folder=True, disk_share=8 / 7, prepare=_zarr)
