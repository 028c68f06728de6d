"""Patterns of file names: what one matches, and one to suggest that matches a series and no other."""

import glob
import shlex
from collections.abc import Callable
from pathlib import Path

from ..text import NUMBER

# For a number that changes from file to file, the shortest first.
_WILDCARDS: list[Callable[[int], str]] = [lambda digits: "*", lambda digits: "[0-9]*", lambda digits: "[0-9]" * digits]


def matches(pattern: Path) -> list[Path]:
    """A folder that exists is taken as it is spelt: scanners put dates in brackets into their folders' names."""
    if pattern.parent.is_dir():
        return [pattern.parent / name for name in glob.glob(pattern.name, root_dir=pattern.parent)]
    return list(map(Path, glob.glob(str(pattern))))


def way_to_choose(paths: list[Path]) -> str:
    """Advice on how to open just these files, whose names differ only in numbers."""
    texts = NUMBER.split(paths[0].name)
    numbers = list(zip(*(NUMBER.findall(path.name) for path in paths), strict=False))
    for wildcard in _WILDCARDS:
        parts = [each[0] if len(set(each)) == 1 else wildcard(len(each[0])) for each in numbers]
        name = "".join(glob.escape(text) + part for text, part in zip(texts, [*parts, ""], strict=False))
        if set(matches(pattern := paths[0].parent / name)) == set(paths):
            return f"Give the projections as a quoted pattern, such as {shlex.quote(str(pattern))}"
    return "Move the projections into a folder of their own, and give that"
