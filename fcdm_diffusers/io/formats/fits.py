"""FITS, as neutron instruments save it: a folder with one frame a file, or one cube."""

import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..angles.headers import from_headers, names_an_angle
from ..format import Format, source_of
from ..frames import Angles, DamagedError, Recording
from ..instrument import magnitude
from ..limits import check_claim
from ..series.files import FrameFiles, Header, Layout, library, naming_damage
from ..writing import Volume, array_writer

_BLOCK = 2880
_FLOAT = np.dtype(">f4")
_SIZE_CARD = re.compile(rb"(Z?NAXIS\d*|BITPIX|[PG]COUNT|TFIELDS) *= *([-+]?\d+)")
_FAN_KEYS = {"source_distance": "SRC_DIST", "detector_distance": "DET_DIST", "pixel_size": "DET_PIX"}
_STALE = ("BLANK", "BUNIT", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "EXTNAME", "INHERIT")


def _fits() -> Any:
    return library("astropy.io.fits", "FITS")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file's parts, and the first that holds an image."""
    with naming_damage(path):
        _check_parts(path)
        parts = _fits().open(path, memmap=False, ignore_missing_end=True)
    with parts:
        with naming_damage(path):
            image = next((part for part in parts if part.is_image and len(part.shape) >= 2), None)
            if image is None:
                raise DamagedError("it holds no image")
        yield parts, image


def _check_parts(path: Path) -> None:
    """astropy counts through as many axes and columns as a header names, and takes memory for what they span."""
    zipped = path.suffix.lower() == ".gz"
    with gzip.open(path) if zipped else path.open("rb") as file:
        numbers: dict[bytes, int] = {}
        while len(card := file.read(80)) == 80 and (numbers or card.startswith((b"SIMPLE", b"XTENSION", b"BITPIX"))):
            if found := _SIZE_CARD.match(card):
                numbers[found[1]] = abs(int(found[2]))
                if found[1] in (b"NAXIS", b"ZNAXIS", b"TFIELDS") and numbers[found[1]] > 999:
                    raise DamagedError(f"its {found[1].decode()} is {numbers[found[1]]:,}")
            elif card.rstrip(b" \0") == b"END":
                sides = [numbers.get(b"NAXIS%d" % (axis + 1), 0) for axis in range(numbers.get(b"NAXIS", 0))]
                size = (
                    (prod(sides or [0]) + numbers.get(b"PCOUNT", 0))
                    * numbers.get(b"GCOUNT", 1)
                    * numbers.get(b"BITPIX", 8)
                    // 8
                )
                start, numbers = -(-file.tell() // _BLOCK) * _BLOCK, {}
                check_claim(path, (start + size) * bool(size), "data", zipped)
                file.seek(start + -(-size // _BLOCK) * _BLOCK)


def _layout(path: Path) -> Layout:
    with _opened(path) as (_, image), naming_damage(path):
        *leading, rows, columns = image.shape
        packed = type(image) is _fits().CompImageHDU or path.suffix.lower() == ".gz"
        check_claim(path, prod(image.shape) * abs(image.header["BITPIX"]) // 8, "frames", packed)
        last = image.section[(*(size - 1 for size in leading), rows - 1)]  # fails if the file is cut short
        is_plain = not packed and not {"BZERO", "BSCALE", "BLANK"} & {*image.header} and image.header["BITPIX"] < 0
        offset = image.fileinfo()["datLoc"] if is_plain else None
    axes = tuple(("", size) for size in leading if size > 1)
    return Layout(
        prod(leading), (rows, columns), last.dtype.newbyteorder(">"), offset, axes, packed or not is_plain
    )  # scaling widens the type


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    def read(index: int) -> np.ndarray:
        with naming_damage(path):
            place = np.unravel_index(index, image.shape[:-2]) if len(image.shape) > 2 else ()
            return np.asarray(image.section[*map(int, place), :, :])

    with _opened(path) as (_, image):
        yield read


def _header(path: Path) -> Header:
    numbers = {}
    with _opened(path) as (parts, image), naming_damage(path):
        for card in [*parts[0].header.cards, *image.header.cards]:
            with suppress(ValueError, TypeError, _fits().VerifyError):
                value, _, unit = str(card.value).strip().partition(" ")
                numbers[card.keyword] = float(value), f"{unit} {card.comment}"
    return numbers


def _describe(recording: Recording) -> None:
    path = recording.files[0]
    if recording.read_headers is None:
        recording.read_headers = lambda: _per_frame(path)
        recording.read_angles = lambda: from_headers(str(path), _per_frame(path))
        recording.angle_place = "no table in it has a column of them"
    with suppress(DamagedError):
        header = _header(path)
        if {*_FAN_KEYS.values()} <= {*header}:
            recording.fan = {length: header[key][0] for length, key in _FAN_KEYS.items()}
        if "kev" in header.get("ENERGY", (0, ""))[1].lower():
            recording.instrument = replace(recording.instrument, energy=magnitude(header["ENERGY"][0]))
        if "VOXEL" in header:
            recording.instrument = replace(recording.instrument, sample_pixel_size=header["VOXEL"][0])


def _per_frame(path: Path) -> dict[str, Angles]:
    """The numbers that a cube has for each frame: the columns of its tables, and its third axis."""
    found = {}
    with _opened(path) as (parts, image), naming_damage(path):
        count, header = image.shape[0], image.header
        axis = len(image.shape)
        if f"CDELT{axis}" in header and (name := header.get(f"CTYPE{axis}")):
            steps = np.arange(1, count + 1) - header.get(f"CRPIX{axis}", 1)
            values = header.get(f"CRVAL{axis}", 0) + header[f"CDELT{axis}"] * steps
            found[name] = Angles(values.astype(float), f"its axis {name}", header.get(f"CUNIT{axis}"))
        for table in (part for part in parts if not part.is_image and part.data is not None):
            for column in table.columns:
                if (values := table.data[column.name]).shape == (count,) and values.dtype.kind in "iuf":
                    found[column.name] = Angles(values.astype(float), f"its column {column.name}", column.unit)
    return found


def _lay_out(path: Path, shape: tuple[int, ...], volume: Volume) -> int:
    fits = _fits()
    header = fits.PrimaryHDU(np.zeros((1,) * len(shape), _FLOAT)).header
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(reversed(shape), 1)}, EXTEND=True)
    columns = [
        fits.Column("THETA", "D", "deg", array=volume.degrees),
        fits.Column("MEASURED", "L", array=volume.ever_measured),
    ]
    with naming_damage(path):
        if source := source_of(volume, FILES):
            columns += _inherit(source, header, volume)
        header["BUNIT"] = volume.values
        if voxel := volume.instrument.voxel_size:
            header["VOXEL"] = voxel, "[m] a column's width at the axis"
        if energy := volume.instrument.energy:
            header["ENERGY"] = energy, "[keV]"
        for length, value in (volume.fan or {}).items():
            header[_FAN_KEYS[length]] = value, f"fan beam: {length.replace('_', ' ')}"
        start = header.tostring().encode()
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + -(-prod(shape) * _FLOAT.itemsize // _BLOCK) * _BLOCK)
    table = fits.BinTableHDU.from_columns(columns, name="VIEWS")
    fits.append(path, table.data, table.header, verify=False)
    return len(start)


def _inherit(source: Path, header: Any, volume: Volume) -> list[Any]:
    """Copy the input's cards into `header`, and return those that change from frame to frame as columns."""
    assert volume.scan is not None
    fits, scan = _fits(), volume.scan
    numbers = scan.recording.read_headers() if scan.recording.read_headers else {}
    changing = {key: each.values[scan.frames.positions] for key, each in numbers.items()}
    changing = {key: values for key, values in changing.items() if len(np.unique(values[np.isfinite(values)])) > 1}
    axis = str(len(scan.frames.axes))
    with _opened(source) as (parts, image):
        for part in [parts[0]] if image is parts[0] else [parts[0], image]:
            for card in part.header.copy(strip=True).cards:
                key = card.keyword
                is_of_the_views = key[:5] in ("CTYPE", "CRVAL", "CDELT", "CRPIX", "CUNIT") and key[5:] == axis
                if key not in changing and key not in _STALE and not is_of_the_views:
                    with suppress(ValueError, fits.VerifyError):
                        card.verify("silentfix")
                        header.append(card)
    if "CRPIX2" in header:
        header["CRPIX2"] -= volume.detector_rows.start
    names = [key for key in changing if not names_an_angle(key) and key.upper() != "MEASURED"]
    return [fits.Column(key, "D", array=volume.interpolate(changing[key])) for key in names]


_SUFFIXES = (".fits", ".fit", ".fts")
FILES = FrameFiles("FITS", (*_SUFFIXES, ".fits.gz", ".fits.fz"), _layout, _open, _header, _describe)
FORMAT = Format.of_frames(
    FILES,
    lambda path, start: start.startswith(b"SIMPLE  ") or path.name.lower().endswith(".fits.gz"),
    writers=(array_writer(_SUFFIXES, _lay_out, _FLOAT),),
    needs="astropy.io.fits",
)
