"""NumPy's .npy and .npz files. Only their headers are parsed and their numbers read: nothing is ever unpickled."""

import io
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from ..format import Format, Source
from ..frames import Angles, BinaryArray, DamagedError, Frames, Recording
from ..limits import check_claim
from ..named import NamedArrays, check_list, checked_stack, format_of, stack_shape
from ..series.files import naming_damage
from ..writing import FLOAT, Volume, array_writer

_LONGEST_HEADER = 2**16


class _Archive(NamedArrays):
    label = "NumPy archive"

    def __init__(self, source: Source) -> None:
        with naming_damage(source.path):
            self._file = source.stack.enter_context(zipfile.ZipFile(source.path))
        shapes: dict[str, tuple[int, ...]] = {}
        for name in (name for name in self._file.namelist() if name.endswith(".npy")):
            shapes[name[:-4]] = ()
            with suppress(OSError, ValueError), self._member(name[:-4], source.path) as member:  # named if needed
                shapes[name[:-4]] = _header(member, name).shape
        super().__init__(source, shapes)

    def frames(self, key: str, least_axes: int) -> Frames:
        name = f"{self.path}: {key}"
        with self._member(key, self.path) as member:
            array = _header(member, name)
            frames = _frames(name, array, least_axes)
            check_claim(self.path, prod(array.shape) * array.dtype.itemsize, key, compressed=True)
            # A zip member cannot be read out of order, so it goes to a temporary file first.
            array.file, array.offset = self.source.stack.enter_context(tempfile.TemporaryFile()), 0  # noqa: SIM115
            shutil.copyfileobj(member, array.file)
        array.check_whole(name)
        return frames

    def numbers(self, key: str) -> np.ndarray:
        with self._member(key, self.path) as member:
            return _numbers(member, f"{self.path}: {key}")

    @contextmanager
    def _member(self, key: str, path: Path) -> Iterator[IO[bytes]]:
        try:
            with self._file.open(f"{key}.npy") as member:
                yield member
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise DamagedError(f"{path} is damaged or incomplete: {error}. Copy it again.") from error


def _read_array(source: Source, least_axes: int = 2) -> Frames:
    array = _header(source.stack.enter_context(source.path.open("rb")), source.path)
    frames = _frames(str(source.path), array, least_axes)
    check_claim(source.path, array.offset + prod(array.shape) * array.dtype.itemsize, "frames")
    return frames


def _read_angles(source: Source) -> Angles:
    return Angles(_numbers(source.stack.enter_context(source.path.open("rb")), source.path), source.path.name)


def _numbers(file: IO[bytes], name: object) -> np.ndarray:
    array = _header(file, name, "iufb")
    check_list(name, array.shape)
    if len(content := file.read(size := prod(array.shape) * array.dtype.itemsize)) < size:
        raise DamagedError(f"{name} is truncated. Copy it again.")
    return np.frombuffer(content, array.dtype).astype(float)


def _header(file: IO[bytes], name: object, kinds: str = "iuf") -> BinaryArray:
    start = io.BytesIO(file.read(_LONGEST_HEADER))
    try:
        old = np.lib.format.read_magic(start) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = parse(start)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise DamagedError(f"{name} is damaged or incomplete: {error}") from error
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if dtype.kind not in kinds or min(shape, default=0) < 0:
        raise ValueError(f"{name} holds {dtype} of shape {shape}, not an array of integers or real numbers.")
    return BinaryArray(file, file.seek(start.tell()), shape, dtype, fortran_order)


def _frames(name: str, array: BinaryArray, least_axes: int) -> Frames:
    if len(array.shape) != 4 or array.fortran_order or not least_axes:
        array.shape = stack_shape(name, array.shape, least_axes)
    return checked_stack(name, array)


def _lay_out(path: Path, shape: tuple[int, ...], volume: Volume) -> int:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": FLOAT.str, "fortran_order": False, "shape": shape})
        return file.tell()


FORMAT = Format(
    ".npy",
    (".npy",),
    recognises=lambda path, start: start.startswith(b"\x93NUMPY"),
    read=lambda source: Recording("NumPy array", _read_array(source), [source.path], axes_known=False),
    read_references=lambda source, role: ([_read_array(source, least_axes=0)], [source.path]),
    read_angles=_read_angles,
    writers=(array_writer((".npy",), _lay_out),),
)
ARCHIVE_FORMAT = format_of(".npz", ".npz", lambda path, start: start.startswith(b"PK"), _Archive)
