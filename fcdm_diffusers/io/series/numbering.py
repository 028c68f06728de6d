"""The numbers in the names of a series of files: which of them counts the frames, and which frames are lost."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..frames import listed
from ..limits import MIN_VIEWS
from ..text import NUMBER
from .patterns import way_to_choose

_MOST_RUNS = 12


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def by_run(paths: list[Path]) -> dict[tuple[str, ...], list[Path]]:
    """Files whose names differ only in numbers, by their run numbers. "#" stands for each other number."""
    numbers = [NUMBER.findall(stem_of(path)) for path in paths]
    kinds = [len(set(texts)) for texts in zip(*numbers, strict=True)]
    counter = max(reversed(range(len(kinds))), key=kinds.__getitem__, default=0)
    repeats = max(kinds, default=len(paths)) < len(paths)
    is_run = [repeats and at != counter and 1 < count <= _MOST_RUNS for at, count in enumerate(kinds)]
    runs = defaultdict(list)
    for path, texts in zip(paths, numbers, strict=True):
        runs[tuple(text if literal else "#" for text, literal in zip(texts, is_run, strict=True))].append(path)
    return runs


def in_sequence(paths: list[Path], references: Iterable[Path]) -> tuple[list[Path | None], list[Path]]:
    """The files in the order of their numbers, with None for each that was skipped, and those that lie far off."""
    if len(paths) == 1:
        return [*paths], []
    numbers = _counter(paths)
    order = np.argsort(numbers)
    paths, numbers, strays = [paths[index] for index in order], numbers[order], []
    while len(paths) > MIN_VIEWS:  # a lone number far from the rest, such as 9999, is not of the series
        steps = np.diff(numbers)
        end = 0 if steps[0] > steps[-1] else -1
        if steps[end] <= 2 * (steps.sum() - steps[end]):
            break
        strays.append(paths.pop(end))
        numbers = np.delete(numbers, end)

    # Where one counter runs through all files, flats taken during the scan leave gaps that are no lost views.
    others = [float(found[-1]) for path in {*references} if (found := NUMBER.findall(stem_of(path)))]
    if len({*others, *numbers}) == len(others) + len(numbers) and np.median(np.diff(numbers)) == 1:
        numbers = numbers - np.searchsorted(sorted(others), numbers)
    return with_gaps(paths, numbers), strays


def with_gaps(paths: list[Path], numbers: np.ndarray) -> list[Path | None]:
    """Files in the ascending order of their numbers, with None for each number that was skipped."""
    sequence: list[Path | None] = [paths[0]]
    for path, step in zip(paths[1:], _steps(np.diff(numbers)), strict=True):
        sequence += [None] * (step - 1) + [path]
    return sequence


def _steps(differences: np.ndarray) -> list[int]:
    """How many views each difference between file numbers stands for. The numbers may stride, or be rounded angles."""
    least = differences.min()
    multiples = differences / (1 if least == 1 else differences[differences < 1.4 * least].mean())
    if np.abs(multiples - multiples.round()).max() > 0.25 and (differences % 1 == 0).all():
        multiples = differences / np.gcd.reduce(differences.astype(np.int64))
    if multiples.mean() > 50:  # times of day or the like: they give the order and nothing more
        return [1] * len(differences)
    return [int(step) for step in multiples.round()]


def _counter(paths: list[Path]) -> np.ndarray:
    """Of the numbers in the files' names, those that count the frames."""
    fields = []
    for texts in zip(*(NUMBER.findall(stem_of(path)) for path in paths), strict=True):
        if len({text.partition(".")[0] for text in texts}) == 1 and all("." in text for text in texts):
            texts = tuple(text.partition(".")[2] for text in texts)  # scan7.0001
        fields.append(np.array(texts, float))
    counters = [values for values in reversed(fields) if len(set(values)) == len(paths)]
    best = min(counters, key=lambda values: (bool((values % 1).any()), np.ptp(values)), default=None)
    if best is None or _starts_again(fields[-1][np.argsort(best)]):
        raise ValueError(
            f"The numbers in the names of {listed((path.name for path in paths), 4)} repeat, so {paths[0].parent} "
            f"holds more than one series. {way_to_choose(_first_series(paths, fields))}."
        )
    return best


def _first_series(paths: list[Path], fields: list[np.ndarray]) -> list[Path]:
    """Those with the lowest leading numbers and the shortest names, and no count twice."""
    counts = fields[-1] if fields else np.zeros(len(paths))
    alike = np.ones(len(paths), bool)
    for values in [*fields[:-1], np.array([len(path.name) for path in paths])]:
        lowest = alike & (values == values[alike].min())
        if len(set(counts[alike])) < alike.sum() and lowest.sum() >= MIN_VIEWS:
            alike = lowest
    return [paths[at] for at in np.flatnonzero(alike)[np.unique(counts[alike], return_index=True)[1]]]


def _starts_again(numbers: np.ndarray) -> bool:
    """Whether a counter goes back to its start once or twice, while a time in the same names goes on."""
    (breaks,) = np.nonzero(np.diff(numbers) != 1)
    again = (numbers[breaks + 1] == numbers[0]) & (numbers[breaks] >= MIN_VIEWS) & (numbers[breaks] != 59)
    return bool(len(breaks) in (1, 2) and numbers[0] in (0, 1) and again.all())
