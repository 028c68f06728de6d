"""The output formats. Each lays out a file with room for the pixels, which are then written as plain bytes.

That keeps one block of rows in memory whatever the format, and makes a full disk an ordinary OSError.
"""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from .frames import BinaryArray, listed
from .readers.nxtomo import DARK, FLAT, PROJECTION
from .record import FORMAT_VERSION, PROGRAM, sidecar_of
from .values import LINE_INTEGRALS

_FLOAT = np.dtype("<f4")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**25


@dataclass(frozen=True)
class Volume:
    """All of an output but its pixels."""

    shape: tuple[int, int, int]  # (views, rows, columns)
    degrees: np.ndarray
    measured: np.ndarray
    values: str  # transmission or line integrals
    has_std: bool
    is_sinogram: bool  # the input was 2-D, so a TIFF or .npy output is too
    details: dict[str, Any]

    def record(self) -> dict[str, Any]:
        head = {"program": PROGRAM, "format_version": FORMAT_VERSION, "values": self.values, "shape": self.shape}
        return head | self.details


class _PatientFile(io.FileIO):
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


def files_of(output: Path) -> dict[str, Path]:
    """The files that an output may consist of, by role. The main one comes last."""
    suffix = output.suffix.lower()
    if suffix in _ENTRIES:
        return {"data": output}
    if suffix in _ARRAYS:
        return {"std": output.with_suffix(f".std{output.suffix}"), "record": sidecar_of(output), "data": output}
    raise ValueError(f"The output's name chooses its format: end {output.name} in {listed([*_ENTRIES, *_ARRAYS], 9)}.")


@contextmanager
def create(suffix: str, paths: dict[str, Path], volume: Volume) -> Iterator[dict[str, BinaryArray]]:
    """Write all but the pixels to `paths`, by role, and give the arrays "data" and perhaps "std" to fill."""
    roles = ["data", "std"] if volume.has_std else ["data"]
    if suffix in _ENTRIES:
        with _PatientFile(paths["data"], "w+") as raw, h5py.File(raw, "w") as file:
            offsets = _ENTRIES[suffix](file, volume)
        if raw.failure:
            raise raw.failure
        paths = dict.fromkeys(roles, paths["data"])
    else:
        shape = volume.shape[::2] if volume.is_sinogram else volume.shape
        offsets = {role: _ARRAYS[suffix](paths[role], shape) for role in roles}
        lists = {"theta": volume.degrees.tolist(), "measured": volume.measured.tolist()}
        paths["record"].write_text(json.dumps(volume.record() | lists) + "\n")
    with ExitStack() as stack:
        yield {
            role: BinaryArray(stack.enter_context(paths[role].open("r+b")), offsets[role], volume.shape, _FLOAT)
            for role in roles
        }


def _dxchange(file: h5py.File, volume: Volume) -> dict[str, int]:
    file["implements"] = "exchange:process"
    exchange = file.create_group("exchange")
    offsets = {"data": _reserve(exchange, "data", volume.shape, volume.values)}
    if volume.has_std:
        offsets["std"] = _reserve(exchange, "std", volume.shape, LINE_INTEGRALS)
    for name in offsets:
        exchange[name].attrs["axes"] = "theta:y:x"
    exchange["theta"], exchange["measured"] = volume.degrees, volume.measured
    exchange["theta"].attrs["units"] = "degrees"
    if volume.values != LINE_INTEGRALS:
        for name, level in [("white", 1), ("dark", 0)]:
            exchange[f"data_{name}"] = np.full((1, *volume.shape[1:]), level, _FLOAT)
            exchange[f"data_{name}"].attrs["axes"] = f"theta_{name}:y:x"
    _add_record(file.create_group("process/fcdm"), volume)
    return offsets


def _nxtomo(file: h5py.File, volume: Volume) -> dict[str, int]:
    groups = {}
    for name, kind in [
        ("", "NXentry"),
        ("instrument", "NXinstrument"),
        ("instrument/detector", "NXdetector"),
        ("sample", "NXsample"),
        ("data", "NXdata"),
        ("fcdm", "NXcollection"),
    ]:
        groups[kind] = file.create_group(f"entry0000/{name}".rstrip("/"))
        groups[kind].attrs["NX_class"] = kind
    entry, detector, sample, results = (groups[kind] for kind in ("NXentry", "NXdetector", "NXsample", "NXcollection"))
    file.attrs["default"], entry.attrs["default"], groups["NXdata"].attrs["signal"] = "entry0000", "data", "data"
    entry["definition"] = entry.attrs["definition"] = "NXtomo"
    sample["name"] = Path(volume.details["input"]).stem.encode(errors="replace").decode()

    references = [] if volume.values == LINE_INTEGRALS else [DARK, FLAT]
    views, rows, columns = volume.shape
    start = _reserve(detector, "data", (len(references) + views, rows, columns), volume.values)
    for index, key in enumerate(references):
        detector["data"][index] = np.full((rows, columns), key == FLAT, _FLOAT)
    detector["image_key"] = detector["image_key_control"] = np.array(references + [PROJECTION] * views, np.int32)
    sample["rotation_angle"] = np.r_[[volume.degrees[0]] * len(references), volume.degrees]
    sample["rotation_angle"].attrs["units"] = "degree"
    for target in (detector["data"], detector["image_key"], sample["rotation_angle"]):
        groups["NXdata"][target.name.rpartition("/")[2]] = h5py.SoftLink(target.name)

    offsets = {"data": start + len(references) * rows * columns * _FLOAT.itemsize}
    if volume.has_std:
        offsets["std"] = _reserve(results, "std", volume.shape, LINE_INTEGRALS)
    results["measured"] = volume.measured
    _add_record(results, volume)
    return offsets


def _reserve(group: h5py.Group, name: str, shape: tuple[int, ...], description: str) -> int:
    """Make a contiguous dataset without writing it, and return its place in the file."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = group.create_dataset(name, shape, _FLOAT, dcpl=settings)
    dataset.attrs["description"] = description
    return int(dataset.id.get_offset())


def _add_record(group: h5py.Group, volume: Volume) -> None:
    group["format_version"] = FORMAT_VERSION
    group["record"] = json.dumps(volume.record())


def _tiff(path: Path, shape: tuple[int, ...]) -> int:
    size = int(np.prod(shape)) * _FLOAT.itemsize + 256 * shape[0]  # with a directory for each page
    with tifffile.TiffWriter(path, bigtiff=size > _LARGEST_CLASSIC_TIFF, byteorder="<") as file:
        place = file.write(shape=shape, dtype=_FLOAT, photometric="minisblack", returnoffset=True)
    assert place is not None
    return place[0]


def _npy(path: Path, shape: tuple[int, ...]) -> int:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": _FLOAT.str, "fortran_order": False, "shape": shape})
        return file.tell()


_ENTRIES: dict[str, Callable[[h5py.File, Volume], dict[str, int]]] = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], _dxchange),
    **dict.fromkeys([".nx", ".nxs"], _nxtomo),
}
_ARRAYS: dict[str, Callable[[Path, tuple[int, ...]], int]] = {".tif": _tiff, ".tiff": _tiff, ".npy": _npy}
