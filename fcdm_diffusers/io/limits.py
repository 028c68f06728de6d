"""The largest scans that are accepted. Sizes are checked from a file's header, before anything is allocated."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .frames import DamagedError
from .machine import memory_limit

MIN_VIEWS, MAX_VIEWS = 4, 200_000
MIN_COLUMNS, MAX_COLUMNS = 8, 32_768
MAX_ROWS = 65_536
MIN_VOXEL, MAX_VOXEL = 1e-12, 10.0  # metres

# Correcting a frame or a sinogram holds the raw values, their float32 copy, masks and temporaries at once.
_BYTES_A_PIXEL = 32
# Deflate packs by 1,032 at best. Other codecs pass that on constant data alone, which is no scan.
_BEST_COMPRESSION, _HARMLESS = 1100, 2**24
_NO_MEMORY = "out of memory|not enough memory|[Cc]an(not|'t) allocate memory|bad_alloc"


def check_shape(name: object, views: int, rows: int, columns: int) -> None:
    """Refuse a stack that is too large to be a scan, or to be read on this machine."""
    shape = f"{views:,} views × {rows:,} rows × {columns:,} columns"
    for count, most, what in [(views, MAX_VIEWS, "views"), (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")]:
        if count > most:
            raise ValueError(f"{name} has {shape}: the limit is {most:,} {what}.")
        if count == 0:
            raise ValueError(f"{name} is empty: it has {shape}.")
    check_memory(f"Reading {name} ({shape})", _BYTES_A_PIXEL * max(views, rows) * columns)


def check_claim(path: Path, claimed: int, what: str, compressed: bool = False, size: int | None = None) -> None:
    """Refuse a header that announces more bytes than its file holds, or could unpack to. `size` is that of several."""
    size = path.stat().st_size if size is None else size
    if claimed > (max(_BEST_COMPRESSION * size, _HARMLESS) if compressed else size):
        raise DamagedError(
            f"{path} is damaged or truncated: its header announces {claimed:,} bytes of {what}, and it has {size:,} "
            "in all. Copy it again."
        )


def check_memory(task: str, needed: int) -> None:
    """Refuse a task that needs more bytes than the machine, or the container or batch job on it, has."""
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"{task} needs about {in_units(needed)} of memory, over the limit of {in_units(limit)} here. "
            "Use fewer views, bin the detector, or take a larger machine."
        )


@contextmanager
def telling_of_memory() -> Iterator[None]:
    """Turn a failed allocation into an error for the user. torch reports its own as RuntimeError."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        said = str(error).partition("\n")[0]
        if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, said):
            raise
        raise OSError(
            f"Out of memory{f' ({said})' if said else ''}. Use fewer --workers or --views, bin the detector, or take "
            "a larger machine."
        ) from error


def check_voxel_size(name: object, metres: float | None) -> None:
    """Refuse a size by which attenuation would leave the range of float32, or that a file's header cannot state."""
    if metres is not None and not MIN_VOXEL <= metres <= MAX_VOXEL:
        raise ValueError(
            f"The pixel size of {name} makes a voxel {1e3 * metres:.3g} mm wide, and the limits are "
            f"{1e3 * MIN_VOXEL:g} and {1e3 * MAX_VOXEL:g} mm. Give the right --pixel-size, in millimetres."
        )


def check_disk(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"{folder} has {in_units(free)} of free disk space, and the work needs {in_units(needed)}. "
            "Make room, write elsewhere, or select fewer rows with --rows."
        )


def in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
