"""Slices as one ImageJ stack, or a hyperstack with a time axis."""

import math
from pathlib import Path
from typing import Any

import tifffile

from .base import Layout, bare_array

_LARGEST_WHOLE_TIFF = 2**32 - 2**25


def calibration(stack: Layout, role: str, axes: str) -> dict[str, Any]:
    """tifffile's arguments for ImageJ's voxel size, and for its straight line from integers to values."""
    metadata: dict[str, Any] = {"axes": axes}
    if scaling := stack.scaling(role):
        metadata |= {"cf": 0, "c0": scaling[0], "c1": scaling[1], "vunit": stack.unit or "1/voxel"}
    if not stack.voxel_size:
        return {"metadata": metadata}
    depth, height, width = stack.voxel_size
    return {"metadata": metadata | {"unit": "um", "spacing": depth}, "resolution": (1 / width, 1 / height)}


def _lay_out(path: Path, stack: Layout, role: str) -> int:
    """ImageJ reads no BigTIFF; beyond 4 GB its own files have one directory for all slices."""
    shape, dtype, scale = stack.shape, stack.dtypes[role], calibration(stack, role, stack.axes.upper())
    large = math.prod(shape) * dtype.itemsize + 256 * stack.count > _LARGEST_WHOLE_TIFF
    with tifffile.TiffWriter(path, imagej=True, byteorder="<") as file:
        place = file.write(shape=shape, dtype=dtype, truncate=large, returnoffset=True, **scale)
    assert place is not None
    return place[0]


WRITER = bare_array(_lay_out)
