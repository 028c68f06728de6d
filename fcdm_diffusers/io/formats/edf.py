"""EDF, as the ESRF saved before NXtomo: a folder with one frame a file, and the scan's .info file."""

import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..format import Format
from ..frames import Angles, DamagedError, Recording
from ..instrument import magnitude, per_projection
from ..limits import check_claim
from ..series.files import FrameFiles, Header, Layout, library, naming_damage
from ..text import Settings

_MOST_HELD, _LONGEST_HEADER = 2**28, 2**16  # bytes
_SIZES = r"dim_\d|size|edf_binarysize|edf_headersize"
_quietly = partial(naming_damage, logger="fabio.edfimage")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with library("fabio.edfimage", "EDF").EdfImage() as image:
        with _quietly(path):
            _check_blocks(path)
            image.read(str(path))
            if image.incomplete_file:  # fabio would pad it with zeros
                raise DamagedError("it is truncated")
        yield image


def _check_blocks(path: Path) -> None:
    """fabio takes memory for whatever a block's header announces, before it looks at the file's size."""
    zipped = path.suffix.lower() == ".gz"
    with gzip.open(path) if zipped else path.open("rb") as file:
        start = 0
        while end := re.search(rb"}\r?\n", text := file.read(_LONGEST_HEADER)):
            pairs = re.findall(rb"(\w+)\s*=\s*([^;]*?)\s*;", text[: end.start()])
            header = {key.lower().decode(): value.lower() for key, value in pairs}
            sizes = {key: abs(int(value)) for key, value in header.items() if re.fullmatch(_SIZES, key)}
            pixels = prod(size for key, size in sizes.items() if key.startswith("dim"))
            stored = sizes.get("edf_binarysize", sizes.get("size", 0))
            check_claim(path, start + max(stored, sizes.get("edf_headersize", 0)), "data", zipped)
            if "edf_binaryfilename" not in header:
                check_claim(path, pixels, "a frame", zipped or not header.get("compression", b"no").startswith(b"no"))
            file.seek(start := start + end.end() + stored)


def _layout(path: Path) -> Layout:
    with _opened(path) as image, _quietly(path):
        *leading, rows, columns = image.shape
        packed = path.suffix.lower() == ".gz" or image.header.get("Compression", "no").lower()[:2] != "no"
        return Layout(image.nframes * prod(leading), (rows, columns), np.dtype(image.dtype), compressed=packed)


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    image, held = None, 0

    def read(index: int) -> np.ndarray:
        nonlocal image, held
        if image is None or held > _MOST_HELD:  # fabio keeps every frame that it has read
            stack.close()
            image, held = stack.enter_context(_opened(path)), 0
        with _quietly(path):
            *leading, rows, columns = image.shape
            number, plane = divmod(index, prod(leading))
            pixels = np.reshape(image.get_frame(number).data, (-1, rows, columns))
        held += pixels.nbytes * (image.nframes > 1)
        return pixels[plane]

    with ExitStack() as stack:
        yield read


def _header(path: Path) -> Header:
    with _opened(path) as image:
        return _numbers(dict(image.header))


def _numbers(header: dict[str, str]) -> Header:
    """With each motor and counter under its own name."""
    for group in ("counter", "motor"):
        header |= zip(header.get(f"{group}_mne", "").split(), header.get(f"{group}_pos", "").split(), strict=False)
    numbers = {}
    for key, text in header.items():
        with suppress(ValueError):
            value, _, unit = str(text).strip().partition(" ")
            if not re.search(r"\d", unit):
                numbers[key] = float(value), unit
    return numbers


def _describe(recording: Recording) -> None:
    first, count = recording.files[0], recording.projections.shape[0]
    if not recording.frame_files:
        return
    assert recording.read_headers is not None
    if (heights := recording.read_headers().get("sz")) is not None:
        recording.instrument = replace(recording.instrument, heights=per_projection(heights.values, -1e-3))
    beside = [path for path in first.parent.glob("*.info") if first.name.startswith(path.stem)]
    if not beside:
        return
    info = Settings.read(max(beside, key=lambda path: len(path.name)))
    recording.files.append(info.path)
    recording.instrument = replace(
        recording.instrument,
        sample_pixel_size=magnitude(info.number("PixelSize"), 1e-6),
        energy=magnitude(info.number("Energy")),
        sample_detector_distance=magnitude(info.number("Distance"), 1e-3),
    )
    if (info.number("DARK_N") or 1) > 1 and any("darkend" in Path(each.name).name for each in recording.darks):
        recording.warnings.append(
            f"There is no dark.edf, so darkend is used, which may be the sum of {info.number('DARK_N'):g} darks. "
            "If it is, give their mean with --darks."
        )
    views, span, in_headers = info.number("TOMO_N"), info.number("ScanRange"), recording.read_angles
    if views and span:
        # Frames after the last view were taken on the way back, to check that the sample stood still.
        numbers = _first_number(first, info.path.stem) + np.arange(count)
        planned = np.where(numbers < views, numbers * span / views, np.nan)
        recording.read_angles = lambda: in_headers() or Angles(planned, f"{info.path.name}'s ScanRange", "degrees")


def _first_number(path: Path, prefix: str) -> int:
    digits = re.search(r"\d+", path.name.removeprefix(prefix))
    return int(digits[0]) if digits else 0


FILES = FrameFiles("EDF", (".edf", ".edf.gz"), _layout, _open, _header, _describe)
FORMAT = Format.of_frames(
    FILES,
    lambda path, start: path.name.lower().endswith(FILES.suffixes) and start.lstrip().startswith((b"{", b"\x1f\x8b")),
)
