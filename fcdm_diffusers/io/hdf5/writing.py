"""What the writers of HDF5 layouts share."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..counts import References
from ..frames import BinaryArray
from ..ownership import count_links
from ..record import FORMAT_VERSION
from ..writing import FLOAT, OutputArray, Volume, Writer, open_arrays


class PatientFile(io.FileIO):
    """Keeps a failure to write for later. HDF5 must not see one: it can then crash the process as it closes files."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        whole = left = memoryview(content).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@dataclass
class Pixels:
    """Where a layout has left room for the pixels."""

    offsets: dict[str, int]  # in the file, by role
    references: References
    frames: np.ndarray  # each view's index in the stack, which may hold flats and darks too


@dataclass(kw_only=True)
class _Views(OutputArray):
    """Takes the views as transmission or line integrals, and stores them as the layout has them."""

    pixels: Pixels

    def write(self, plane: int, line: int, values: np.ndarray) -> None:
        for view, lines in enumerate(values, plane):
            super().write(int(self.pixels.frames[view]), line, self.pixels.references.stored(view, line, lines)[None])


def hdf5_writer(suffixes: tuple[str, ...], lay_out: Callable[[h5py.File, Volume], Pixels]) -> Writer:
    """`lay_out` writes all but the pixels."""

    @contextmanager
    def create(paths: dict[str, Path], volume: Volume) -> Iterator[dict[str, BinaryArray]]:
        with PatientFile(paths["data"], "w+") as raw, h5py.File(raw, "w") as file:
            pixels = lay_out(file, volume)
            count_links(file)
        if raw.failure:
            raise raw.failure
        with open_arrays(
            {role: (paths["data"], pixels.offsets[role]) for role in volume.roles}, volume.shape, flips=volume.flips
        ) as arrays:
            yield arrays | {"data": _Views(**vars(arrays["data"]), pixels=pixels)}

    return Writer(suffixes, create)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], description: str, dtype: np.dtype = FLOAT) -> int:
    """Make a contiguous dataset without writing it, and return its place in the file."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = group.create_dataset(name, shape, dtype, dcpl=settings)
    dataset.attrs["description"] = description
    return int(dataset.id.get_offset())


def nexus_group(parent: h5py.Group, path: str, kind: str) -> h5py.Group:
    """The group, made if it is not there, and of this NeXus class unless it has one."""
    group = parent.require_group(path)
    if "NX_class" not in group.attrs:
        group.attrs["NX_class"] = kind
    return group


def add_measured(group: h5py.Group, volume: Volume) -> None:
    group["measured"] = volume.ever_measured
    group["measured"].attrs["replaced"] = volume.replaced


def add_record(group: h5py.Group, volume: Volume, exceptions: dict[str, list[str]]) -> None:
    """`exceptions` are the paths of the input that were not copied."""
    group["format_version"] = FORMAT_VERSION
    group["record"] = json.dumps(volume.record() | exceptions)
