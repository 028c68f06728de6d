"""The largest scans that are accepted. Sizes are checked from a file's header, before anything is allocated."""

import shutil
from pathlib import Path

from .frames import DamagedError
from .machine import memory_limit

MIN_VIEWS, MAX_VIEWS = 4, 200_000
MIN_COLUMNS, MAX_COLUMNS = 8, 32_768
MAX_ROWS = 65_536

# Correcting a frame or a sinogram holds the raw values, their float32 copy, masks and temporaries at once.
_BYTES_A_PIXEL = 32
# Deflate packs by 1,032 at best. Other codecs pass that on constant data alone, which is no scan.
_BEST_COMPRESSION, _HARMLESS = 1100, 2**24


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


def check_disk(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"{folder} has {in_units(free)} of free disk space, and the work needs {in_units(needed)}. "
            "Make room, write elsewhere, or select fewer rows with --rows."
        )


def in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
