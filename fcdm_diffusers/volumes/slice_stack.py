"""The product of `reconstruct_scan`, in the forms that image viewers open."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from ..io import Scan, formats
from ..io.frames import listed
from ..io.hdf5.writing import PatientFile, reserve
from ..io.record import FORMAT_VERSION, PROGRAM
from ..io.scan import Slices
from ..io.writing import FLOAT, open_arrays
from .job import Estimate, Findings, Staged, WriteBlock
from .staging import check_target

_HDF5, _TIFF, _NUMPY = (".h5", ".hdf5", ".hdf"), (".tif", ".tiff"), (".npy",)
_VALUES = "attenuation per column"
_LARGEST_WHOLE_TIFF = 2**32 - 2**25


@dataclass(frozen=True)
class SliceStack:
    """Float32 `(rows, columns, columns)`."""

    scan: Scan
    rows: range
    output: Path
    has_std: bool = False
    size: int | str | None = None
    disk_share = 1.0
    check_place = staticmethod(check_target)

    def __post_init__(self) -> None:
        if self.output.suffix.lower() not in (suffixes := _TIFF + _HDF5 + _NUMPY):
            raise ValueError(f"The output's name chooses its format: end {self.output.name} in {listed(suffixes)}.")
        instrument = self.scan.instrument
        effects = {"mirrored": instrument.flipped_left_right, "stacked upside down": instrument.flipped_up_down}
        if effect := " and ".join(effect for effect, flipped in effects.items() if flipped):
            warnings.warn(f"The detector is flipped, which is not undone: the slices are {effect}.", stacklevel=1)

    @property
    def row_shape(self) -> tuple[int, int]:
        width = self.size if isinstance(self.size, int) else self.scan.columns
        return width, width

    @property
    def files(self) -> dict[str, Path]:
        return formats.files_of(self.output)

    def settled(self, findings: Findings) -> "SliceStack":
        from ..physics.field import slice_width
        from .examination import axis_of

        axis = axis_of(findings)
        return replace(self, size=slice_width(self.size, axis.centers(self.scan.rows), self.scan.columns, axis.beam))

    @property
    def roles(self) -> list[str]:
        return ["data", "std"] if self.has_std else ["data"]

    @property
    def angles(self) -> np.ndarray:
        return np.empty(0)

    @property
    def voxel_size(self) -> tuple[float, float, float] | None:
        """Micrometres between slices, and along a slice's two axes, if the scan says."""
        instrument = self.scan.instrument
        if not (width := instrument.voxel_size):
            return None
        aspect = (
            instrument.pixel_height / instrument.pixel_size if instrument.pixel_height and instrument.pixel_size else 1
        )
        depth, width = (float(f"{1e6 * size:.9g}") for size in (width * aspect, width))
        return depth, width, width

    @staticmethod
    def finish(measured: Slices, estimate: Estimate) -> dict[str, np.ndarray]:
        parts = zip(("data", "std"), estimate, strict=True)
        return {role: np.asarray(part, np.float32) for role, part in parts if part is not None}

    @contextmanager
    def create(self, drafts: Mapping[str, Path], details: dict[str, Any], staged: Staged) -> Iterator[WriteBlock]:
        shape, suffix = (len(self.rows), *self.row_shape), self.output.suffix.lower()
        details["voxel_size_um"] = self.voxel_size
        head = {"program": PROGRAM, "format_version": FORMAT_VERSION, "values": _VALUES, "shape": shape}
        record = json.dumps(head | details)
        if suffix in _HDF5:
            places = self._lay_out_hdf5(drafts["data"], shape, record)
        else:
            lay_out = self._lay_out_tiff if suffix in _TIFF else _lay_out_npy
            places = {role: (drafts[role], lay_out(drafts[role], shape)) for role in self.roles}
            drafts["record"].write_text(record + "\n")
        with open_arrays(places, shape) as arrays:
            yield lambda role, first, block: arrays[role].write(first, 0, block)

    def _lay_out_hdf5(self, path: Path, shape: tuple[int, ...], record: str) -> dict[str, tuple[Path, int]]:
        with PatientFile(path, "w+") as raw, h5py.File(raw, "w") as file:
            file["implements"] = "exchange:process"
            exchange = file.create_group("exchange")
            places = {role: (path, reserve(exchange, role, shape, _VALUES)) for role in self.roles}
            for dataset in exchange.values():
                dataset.attrs["axes"] = "z:y:x"
                if self.voxel_size:
                    dataset.attrs["element_size_um"] = self.voxel_size  # the name that Fiji's HDF5 plugin reads
            file["process/fcdm/format_version"], file["process/fcdm/record"] = FORMAT_VERSION, record
        if raw.failure:
            raise raw.failure
        return places

    def _lay_out_tiff(self, path: Path, shape: tuple[int, ...]) -> int:
        """An ImageJ stack. ImageJ reads no BigTIFF; beyond 4 GB its own files have one directory for all slices."""
        scale: dict[str, Any] = {"metadata": {"axes": "ZYX"}}
        if self.voxel_size:
            depth, height, width = self.voxel_size
            scale["metadata"] |= {"unit": "um", "spacing": depth}
            scale["resolution"] = 1 / width, 1 / height
        large = int(np.prod(shape)) * FLOAT.itemsize + 256 * shape[0] > _LARGEST_WHOLE_TIFF
        with tifffile.TiffWriter(path, imagej=True, byteorder="<") as file:
            place = file.write(shape=shape, dtype=FLOAT, truncate=large, returnoffset=True, **scale)
        assert place is not None
        return place[0]


def _lay_out_npy(path: Path, shape: tuple[int, ...]) -> int:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": FLOAT.str, "fortran_order": False, "shape": shape})
        return file.tell()
