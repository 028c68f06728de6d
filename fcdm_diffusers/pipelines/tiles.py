"""Cutting a network's input into overlapping parts, which bounds its memory."""

import math

_LONGEST = 864


def tiles(size: int, multiple: int, halo: int) -> list[tuple[slice, slice]]:
    """Along one axis: each tile's range with its `halo`, and the part of that to keep."""
    side = multiple * math.ceil(size / math.ceil(size / _LONGEST) / multiple)
    parts = []
    for start in range(0, size, side):
        first, stop = max(0, start - halo), min(size, start + side)
        parts.append((slice(first, min(size, stop + halo)), slice(start - first, stop - first)))
    return parts
