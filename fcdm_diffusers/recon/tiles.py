"""Cutting a network's input into overlapping parts, which bounds its memory."""

import math

_LONGEST, _SHORTEST, _MOST_PIXELS = 864, 256, 864**2


def tiles(size: int, multiple: int, halo: int, breadth: int = 1) -> list[tuple[slice, slice]]:
    """Along one axis: each tile's range with its `halo`, and the part of that to keep.

    Tiles that are `breadth` across are shorter where they would be large.
    """
    longest = min(_LONGEST, max(_SHORTEST, _MOST_PIXELS // breadth))
    side = multiple * math.ceil(size / math.ceil(size / longest) / multiple)
    parts = []
    for start in range(0, size, side):
        first, stop = max(0, start - halo), min(size, start + side)
        parts.append((slice(first, min(size, stop + halo)), slice(start - first, stop - first)))
    return parts
