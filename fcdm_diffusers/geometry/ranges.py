"""Runs of rows or slices."""

from collections.abc import Iterator


def overlap(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def grown(part: range, by: int) -> range:
    return range(part.start - by, part.stop + by)


def slabs(cells: range, most: int) -> Iterator[range]:
    return (cells[first : first + most] for first in range(0, len(cells), most))
