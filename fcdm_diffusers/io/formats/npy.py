"""NumPy's .npy and .npz files. Only their headers are parsed and their numbers read: nothing is ever unpickled."""

import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from typing import IO, Self

import numpy as np

from ..fan import LENGTHS
from ..format import Format, Source
from ..frames import SINOGRAM_ORDER, Angles, BinaryArray, DamagedError, Frames, Recording, listed, stack_of
from ..limits import MAX_VIEWS, check_shape
from ..pixels.values import LINE_INTEGRALS
from ..writing import FLOAT, Volume, array_writer

_NAMES = {
    "data": ("sinogram", "sinograms", "sino", "projections", "projs", "proj", "data"),
    "angles": ("angles", "theta", "thetas", "angle", "rotation_angle", "angles_deg", "angles_rad", "theta_deg"),
    "flats": ("flats", "flat", "data_white", "white", "whites", "ob"),
    "darks": ("darks", "dark", "data_dark", "dc"),
    "center": ("center", "centre"),
    **{length: (length,) for length in LENGTHS},
}


def _read_array(source: Source, least_axes: int = 2) -> Frames:
    array = _header(source.stack.enter_context(source.path.open("rb")), source.path)
    frames = _frames(str(source.path), array, least_axes)
    array.check_whole(source.path)
    return frames


def _read_archive(source: Source) -> Recording:
    with _Archive.opened(source.path) as archive:
        return _read_members(archive, source.stack, source.entry)


def _archived_references(source: Source, role: str) -> tuple[list[Frames], list[Path]]:
    """The entry, or else the arrays' names, tell which array holds the flats or darks (`role`)."""
    path, key = source.path, source.entry
    with _Archive.opened(path) as archive:
        if key is None and role not in archive.roles and {"flats", "darks"} & {*archive.roles}:
            raise ValueError(f"{path}, given as --{role}, has no {role}. Name the array as {path}::NAME.")
        return [archive.unpacked(archive.choose(key or archive.roles.get(role), "data"), 0, source.stack)], [path]


def _archived_angles(source: Source) -> Angles:
    with _Archive.opened(source.path) as archive:
        return archive.angles(archive.choose(source.entry, "angles"))


def _read_angles(source: Source) -> Angles:
    return Angles(read_numbers(source.stack.enter_context(source.path.open("rb")), source.path), source.path.name)


def read_numbers(file: IO[bytes], name: object) -> np.ndarray:
    """A short list of numbers, such as angles."""
    array = _header(file, name)
    count = prod(array.shape)
    if count > MAX_VIEWS or max(array.shape, default=1) < count:
        raise ValueError(f"{name} has shape {array.shape}, where a list of at most {MAX_VIEWS:,} numbers is expected.")
    content = file.read(count * array.dtype.itemsize)
    if len(content) < count * array.dtype.itemsize:
        raise DamagedError(f"{name} is truncated. Copy it again.")
    return np.frombuffer(content, array.dtype).astype(float)


class _Archive:
    """The arrays of an .npz file, and the roles that their names give them."""

    def __init__(self, path: Path, file: zipfile.ZipFile) -> None:
        self.path, self._file = path, file
        self.keys = [name.removesuffix(".npy") for name in file.namelist() if name.endswith(".npy")]
        self.roles = {
            role: key
            for role, names in _NAMES.items()
            for name in names[::-1]
            for key in self.keys
            if key.lower() == name
        }
        self.unknown = [key for key in self.keys if key not in self.roles.values()]

    @classmethod
    @contextmanager
    def opened(cls, path: Path) -> Iterator[Self]:
        try:
            with zipfile.ZipFile(path) as file:
                yield cls(path, file)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise DamagedError(f"{path} is damaged or incomplete: {error}. Copy it again.") from error

    def choose(self, key: str | None, role: str) -> str:
        chosen = key or self.roles.get(role) or (self.unknown[0] if len(self.unknown) == 1 else None)
        if chosen is None or chosen not in self.keys:
            raise ValueError(
                f"{self.path} holds the arrays {listed(self.keys, 20) or '(none)'}. "
                f"Name one as {self.path}::NAME, or the scan's with --entry."
            )
        return chosen

    def unpacked(self, key: str, least_axes: int, stack: ExitStack) -> Frames:
        # A zip member cannot be read out of order, so it goes to a temporary file first.
        with self._file.open(f"{key}.npy") as member:
            array = _header(member, f"{self.path}: {key}")
            frames = _frames(f"{self.path}: {key}", array, least_axes)
            array.file, array.offset = stack.enter_context(tempfile.TemporaryFile()), 0  # noqa: SIM115
            shutil.copyfileobj(member, array.file)
        array.check_whole(frames.name)
        return frames

    def numbers(self, key: str) -> np.ndarray:
        with self._file.open(f"{key}.npy") as member:
            return read_numbers(member, f"{self.path}: {key}")

    def angles(self, key: str) -> Angles:
        suffix = key.lower()[-3:]
        return Angles(self.numbers(key), key, suffix if suffix in ("deg", "rad") else None)


def _read_members(archive: _Archive, stack: ExitStack, entry: str | None) -> Recording:
    path, roles, chosen = archive.path, archive.roles, archive.choose(entry, "data")
    recording = Recording(f"NumPy archive ({chosen})", archive.unpacked(chosen, 2, stack), [path], axes_known=False)
    recording.angle_place = "an array named angles or theta"
    if chosen.lower().startswith("sino"):
        recording.likely_values = LINE_INTEGRALS
        if len(recording.projections.axes) == 3:
            recording.projections.axes = SINOGRAM_ORDER
    for role in ("flats", "darks"):
        if role in roles:
            getattr(recording, role).append(archive.unpacked(roles[role], 0, stack))
    if "angles" in roles:
        angles = archive.angles(roles["angles"])
        recording.read_angles = lambda: angles
    if "center" in roles and len(center := archive.numbers(roles["center"])) and np.isfinite(center).all():
        recording.center = float(center[0]) if np.ptp(center) == 0 else None
    if "source_distance" in roles:  # without it, the other two are a parallel beam's
        lengths = [key for key in LENGTHS if key in roles]
        recording.fan = {key: _single(archive.numbers(roles[key]), f"{path}: {key}") for key in lengths}
    if unused := [key for key in archive.unknown if key != chosen]:
        recording.notes.append(f"Did not use the arrays {listed(unused)}.")
    return recording


def _single(values: np.ndarray, name: str) -> float:
    if len(np.unique(values)) != 1:
        raise ValueError(f"{name} holds {len(np.unique(values))} different values, where one length is expected.")
    return float(values[0])


def _header(file: IO[bytes], name: object) -> BinaryArray:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = parse(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise DamagedError(f"{name} is damaged or incomplete: {error}") from error
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if dtype.kind not in "iuf" or min(shape, default=0) < 0:
        raise ValueError(f"{name} holds {dtype} of shape {shape}, not an array of integers or real numbers.")
    return BinaryArray(file, file.tell(), shape, dtype, fortran_order)


def _frames(name: str, array: BinaryArray, least_axes: int) -> Frames:
    if not least_axes <= len(array.shape) <= 3:
        raise ValueError(f"{name} has shape {array.shape}, not (views, rows, columns) or (views, columns).")
    array.shape = (1,) * (2 - len(array.shape)) + array.shape
    frames = stack_of(name, array)
    check_shape(name, *frames.shape)
    return frames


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
ARCHIVE_FORMAT = Format(
    ".npz",
    (".npz",),
    lambda path, start: start.startswith(b"PK"),
    _read_archive,
    _archived_references,
    _archived_angles,
    True,
)
