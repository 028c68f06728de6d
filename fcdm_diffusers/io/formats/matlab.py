"""MATLAB's files of version 5, which its versions up to 7 write. Version 7.3 is HDF5, and is read as that."""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from ..format import Source
from ..frames import DamagedError, Frames, Recording
from ..limits import check_claim, check_memory
from ..named import NamedArrays, check_list, checked_stack, format_of, stack_shape
from ..series.files import naming_damage

_HEADER, _DEEPEST = 128, 32
_MATRIX, _COMPRESSED, _SPARSE = 14, 15, 5
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


class _Variables(NamedArrays):
    """All in memory, as the format cannot be read in parts. A structure's fields are named `structure/field`."""

    label = "MATLAB 5"

    def __init__(self, source: Source) -> None:
        from scipy.io import loadmat

        path = source.path
        check_memory(f"Reading {path}", 3 * path.stat().st_size)
        with naming_damage(path):
            content = memoryview(path.read_bytes())
            _check_elements(path, content[_HEADER:], "<" if content[126:128] == b"IM" else ">")
            del content
            self._arrays = dict(_flattened(loadmat(path)))
        super().__init__(source, {key: array.shape for key, array in self._arrays.items()})

    def frames(self, key: str, least_axes: int) -> Frames:
        """As stored, with MATLAB's axes reversed, which is also how version 7.3 shows them."""
        name, array = f"{self.path}: {key}", self._arrays[key].T
        return checked_stack(name, array.reshape(stack_shape(name, array.shape, least_axes)))

    def numbers(self, key: str) -> np.ndarray:
        check_list(f"{self.path}: {key}", self.shapes[key])
        return self._arrays[key].real.astype(float).ravel()

    def amend(self, recording: Recording) -> None:
        recording.matlab_version = 5


def _flattened(variables: dict[str, object], above: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if not isinstance(value, np.ndarray) or name.startswith("__") or not value.size:
            continue
        if value.dtype.names and value.size == 1:
            yield from _flattened({field: value[field].item() for field in value.dtype.names}, f"{above}{name}/")
        elif value.dtype.kind in "iufc":
            yield above + name, value


def _check_elements(path: Path, content: memoryview, order: str, depth: int = 0) -> None:
    """SciPy trusts the type and the size in each element's tag, and crashes or takes all memory if they are wrong."""
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # up to four bytes lie within the tag
        check_claim(path, at + 8 + size, "a variable", size=len(content))
        inner = content[at + 8 : at + 8 + size]
        if depth > _DEEPEST or kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
            raise DamagedError(f"it has an element of type {kind} at depth {depth}")
        if kind == _COMPRESSED:
            announced = struct.unpack(f"{order}II", zlib.decompressobj().decompress(inner[: 2**12], 8))[1]
            check_claim(path, announced, "a variable", compressed=True)
            check_memory(f"Reading {path}", 3 * announced)
            _check_elements(path, memoryview(zlib.decompressobj().decompress(inner, announced + 8)), order, depth + 1)
        elif kind == _MATRIX and size:
            _check_elements(path, inner, order, depth + 1)
            flags, _, sizes_type, length = struct.unpack_from(f"{order}4I", inner, 8)
            if flags & 0xFF != _SPARSE and sizes_type == 5:
                sizes = np.frombuffer(inner, f"{order}u4", length // 4, 24).tolist()
                check_claim(path, prod(sizes), "an array", size=size)
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


FORMAT = format_of("MATLAB", ".mat", lambda path, start: start.startswith(b"MATLAB 5"), _Variables)
