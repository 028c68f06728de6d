"""Frames without a header, whose shape and type the user gives: one file of them all, or a folder."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ...options.reading import Reading
from ..frames import DamagedError, Recording
from ..series.files import FrameFiles, Layout, uncompressed

SUFFIXES = (".raw", ".bin", ".dat", ".img", ".prj")
ADVICE = "For frames without a header, give --raw-shape ROWS COLUMNS and --raw-type."


def files_of(how: Reading) -> FrameFiles | None:
    """The format that the options describe, if they do."""
    if how.raw_shape is None and how.raw_type is None and how.raw_offset is None:
        return None
    if how.raw_shape is None or how.raw_type is None:
        raise ValueError("Give both --raw-shape ROWS COLUMNS and --raw-type, such as uint16.")
    (rows, columns), dtype, offset = how.raw_shape, _type(how.raw_type), how.raw_offset or 0

    def layout(path: Path) -> Layout:
        size, frame = path.stat().st_size, rows * columns * dtype.itemsize
        count, rest = divmod(size - offset, frame)
        if count < 1 or rest:
            raise DamagedError(
                f"{path} has {size:,} bytes, which is not {offset:,} and a whole number of frames of {rows} × "
                f"{columns} {dtype.name}, {frame:,} each. Check --raw-shape, --raw-type and --raw-offset."
            )
        return Layout(count, (rows, columns), dtype, offset)

    return uncompressed("Raw", SUFFIXES, layout, describe=_check_reading)


def _type(name: str) -> np.dtype:
    """Little-endian unless it says otherwise, on any machine. `float` would be 64 bits in NumPy and 32 in C."""
    with suppress(TypeError, ValueError, SyntaxError):
        order, word = (str(name)[0], str(name)[1:]) if str(name).startswith(("<", ">")) else ("<", name)
        if (dtype := np.dtype(word)).kind in "iuf" and word not in ("float", "int", "uint"):
            return dtype.newbyteorder(">" if order == ">" else "<")
    raise ValueError(f"--raw-type takes a type such as uint8, uint16, float32 or big-endian '>u2', not {name!r}.")


def _check_reading(recording: Recording) -> None:
    """A swapped shape or byte order fits the files' size too, but leaves neighbours with little in common."""
    frames = recording.projections
    present = np.setdiff1d(frames.positions, list(recording.absent))
    with suppress(DamagedError):
        frame = frames.pick(present[len(present) // 2, None]).read()[0]
        others = {"bytes in the other order (--raw-type)": (frame.byteswap(), 1)}
        if min(frame.shape) > 2:
            others["rows and columns swapped (--raw-shape)"] = frame.reshape(frame.shape[::-1]), 0
        for way, (other, axis) in others.items():
            if _roughness(other, axis) < 0.3 * _roughness(frame, axis):
                recording.warnings.append(f"The frames look like noise or stripes, and far less so with their {way}.")


def _roughness(frame: np.ndarray, axis: int) -> float:
    """The mean step between neighbours, by rank, which any garbage of a float has."""
    ranks = np.unique(frame, return_inverse=True)[1].reshape(frame.shape)
    return float(np.abs(np.diff(ranks, axis=axis)).mean()) if frame.shape[axis] > 1 else 0.0
