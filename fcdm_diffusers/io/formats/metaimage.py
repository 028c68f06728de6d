"""MetaImage, as ITK and RTK write it: a stack in one .mha file, or in an .mhd header and the file that it names."""

import re
import tempfile
import zlib
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from ..format import Format, Source
from ..frames import BinaryArray, DamagedError, Recording
from ..instrument import Instrument, magnitude
from ..limits import check_claim, check_shape
from ..named import checked_stack
from ..series.files import naming_damage

_SUFFIXES = (".mha", ".mhd")
_LONGEST_HEADER, _PIECE = 2**16, 2**20
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_TYPES |= {f"U{name}": f"u{kind[1]}" for name, kind in _TYPES.items() if kind[0] == "i"}
_LAST_LINE = re.compile(rb"^\s*ElementDataFile\s*=.*\n?", re.MULTILINE)


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The keys, and the number of bytes that they take."""
    with path.open("rb") as file:
        if (last := _LAST_LINE.search(start := file.read(_LONGEST_HEADER))) is None:
            raise DamagedError(f"{path} is damaged, or is no MetaImage: it has no ElementDataFile.")
    lines = (line.partition("=") for line in start[: last.end()].decode("utf-8-sig", "replace").splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}, last.end()


def _read(source: Source) -> Recording:
    header, length = _header(path := source.path)
    flags = {key for key, value in header.items() if value.lower() in ("true", "1")}
    if header.get("ElementNumberOfChannels", "1") != "1" or header.get("BinaryData", "").lower() == "false":
        raise ValueError(f"{path} holds several channels, or numbers as text. Save one channel, in binary.")
    with naming_damage(path):
        shape, skipped = tuple(map(int, header["DimSize"].split()[::-1])), int(header.get("HeaderSize", 0))
        order = ">" if flags & {"BinaryDataByteOrderMSB", "ElementByteOrderMSB"} else "<"
        dtype = np.dtype(order + _TYPES[header["ElementType"].removeprefix("MET_")])
        width, height, *_ = map(float, header.get("ElementSpacing", "1 1").split())
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"{path} has the DimSize {header['DimSize']}, not columns, rows and views.")
    check_shape(path, shape[0], prod(shape[1:-1]), shape[-1])
    data, size = _data_file(path, header["ElementDataFile"], shape, dtype), prod(shape) * dtype.itemsize
    check_claim(data, size, "frames", is_packed := "CompressedData" in flags)
    file: IO[bytes] = source.stack.enter_context(data.open("rb"))
    offset = data.stat().st_size - size if skipped < 0 and not is_packed else max(skipped, 0) or length * (data == path)
    if is_packed:
        file.seek(offset)
        unpacked = source.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        file, offset = _inflated(data, file, unpacked, size), 0
    (array := BinaryArray(file, offset, shape, dtype)).check_whole(data)
    recording = Recording("MetaImage", checked_stack(str(path), array), [path, data], axes_known=False)
    if len(shape) == 3 and (width, height) != (1, 1):  # which stands for no size
        recording.instrument = Instrument(pixel_size=magnitude(width, 1e-3), pixel_height=magnitude(height, 1e-3))
    return recording


def _data_file(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Path:
    if name.upper() == "LOCAL":
        return path
    if name.upper().startswith("LIST") or re.search(r"%\d*d", name):
        raise ValueError(
            f"{path} names a file for each frame. Give their folder, with --raw-shape {shape[-2]} {shape[-1]} "
            f"--raw-type '{dtype.str.lstrip('|')}'."
        )
    if not (data := path.with_name(re.split(r"[/\\]", name)[-1] or ".raw")).is_file():
        raise FileNotFoundError(f"{path} has its pixels in {name}, which does not lie beside it.")
    return data


def _inflated(path: Path, packed: IO[bytes], file: IO[bytes], size: int) -> IO[bytes]:
    """No more than `size` bytes are unpacked."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        while file.tell() < size and not stream.eof and (piece := stream.unconsumed_tail or packed.read(_PIECE)):
            file.write(stream.decompress(piece, min(size - file.tell(), 16 * _PIECE)))
    except zlib.error as error:
        raise DamagedError(f"{path} is damaged: {error}") from error
    file.flush()
    return file


FORMAT = Format("MetaImage", _SUFFIXES, lambda path, start: path.suffix.lower() in _SUFFIXES, _read)
