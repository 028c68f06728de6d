"""Lists and tables of angles, as people, scripts and spreadsheets save them."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from ..frames import Angles, listed
from ..text import LARGEST_FILE, decode
from .cells import ANGLE_WORD, NUMBER, UNIT_WORD, TableLine, split_table

_COUNTER_WORD = re.compile(
    r"index|idx|frame|image|img|count|number|(?<![a-z])(?:nr|no|id|num|n)(?![a-z])|#", re.IGNORECASE
)
_OTHER_WORD = re.compile(
    r"time|zeit|date|monitor|current|expos|temp|volt|speed|veloc|\((?:m?s|m?A|kV)\)", re.IGNORECASE
)


def read_angle_file(path: Path, column: str | None = None) -> Angles:
    """The angles in a text file. `column` is a heading or a number from 1, for a table that leaves doubt."""
    with path.open("rb") as file:
        content = file.read(LARGEST_FILE + 1)
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) or len(content) > LARGEST_FILE:
        raise ValueError(f"{path} is not a text file of angles. Save it as CSV, plain text or .npy.")

    comments, rows = split_table(path, decode(content), column)
    shapes = Counter(row.numeric() for row in rows if any(row.numeric()))
    if not shapes:
        raise ValueError(f"{path} holds no angles: no line of it has a number on its own or in a column.")
    if (cells := _as_one_list(rows)) and column is None:
        body, heading, index = cells, " ".join([*comments[-1:], *_words(rows)]), 0
    else:
        usual = shapes.most_common(1)[0][0]
        matching = [at for at, row in enumerate(rows) if _fits(row, usual)]
        body, above = rows[matching[0] : matching[-1] + 1], [row.cells for row in rows[: matching[0]]]
        above = above or [re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", comment) for comment in comments[-1:]]
        headings = _headings(above, len(usual))
        body = [row for row in body if row.cells not in above]  # a heading repeated on each page
        if len(usual) == 1 and above and _counts_rows(_values(body, 0)):
            headings = [" ".join(above[-1])]
        headings = _with_labels(headings, body)
        index = _choose_column(path, body, usual, headings, column)
        body, heading = _in_frame_order(body, index), headings[index]
        if len(usual) == 1 and above and not body[0].labels:
            heading = " ".join(above[-1])

    found = [NUMBER.fullmatch(row.cell(index)) for row in body]
    for row, match in zip(body, found, strict=True):
        if match is None:
            raise ValueError(f"{path}, line {row.line}: {row.cell(index)!r} is not an angle. Correct it, or write nan.")
    units = [match[2] for match in found if match and match[2]] or UNIT_WORD.findall(heading)
    return Angles(_values(body, index), path.name, units[0] if units else None)


def _with_labels(headings: list[str], body: list[TableLine]) -> list[str]:
    """A label in the cells, or in the cells before them, says more than a heading that may have slipped."""
    labels = dict(body[0].labels)
    for index in range(1, len(headings)):
        before = {row.cell(index - 1).strip(":= ") for row in body}
        word = before.pop() if len(before) == 1 < len(body) and index not in labels else ""
        is_label = re.fullmatch(r"\D+", word) and not UNIT_WORD.fullmatch(word)
        if is_label and (ANGLE_WORD.search(word) or not headings[index]):
            labels[index] = word
    if any(map(ANGLE_WORD.search, labels.values())):
        headings = [
            heading if index in labels or not ANGLE_WORD.search(heading) else ""
            for index, heading in enumerate(headings)
        ]
    units = [" ".join(UNIT_WORD.findall(heading)) for heading in headings]
    return [
        f"{labels[index]} {units[index]}".strip() if index in labels else heading
        for index, heading in enumerate(headings)
    ]


def _words(rows: list[TableLine]) -> list[str]:
    return [cell for row in rows for cell, numeric in zip(row.cells, row.numeric(), strict=True) if not numeric]


def _as_one_list(rows: list[TableLine]) -> list[TableLine]:
    """One row for each number, if the file is a list that runs along its lines and not a table."""
    rows = [row for row in rows if sum(row.numeric()) > len(row.cells) / 2]
    wide = [row for row in rows if len(row.cells) > 3]
    named = [row for row in wide if ANGLE_WORD.search(row.cells[0])]
    if len(named) == 1 and len(rows) < len(named[0].cells):  # a table on its side
        rows = wide = named
    if len(wide) == 1 and len(rows) <= 3:
        return [TableLine(wide[0].line, [cell]) for cell in wide[0].cells[0 if wide[0].numeric()[0] else 1 :]]
    if len(rows) < 2 or not all(all(row.numeric()) for row in rows) or len(rows[0].cells) == 1:
        return []
    cells = [TableLine(row.line, [cell]) for row in rows for cell in row.cells]
    steps = np.diff(_values(cells, 0))
    return cells if steps.min() * steps.max() > 0 and np.ptp(steps) < 0.5 * np.abs(steps).min() else []


def _fits(row: TableLine, usual: tuple[bool, ...]) -> bool:
    """Whether a row is one of the table's own, and not a title, a heading or a total."""
    numeric = row.numeric()
    if len(numeric) == len(usual) and (row.labels or (numeric[0] and usual[0])):
        return True
    return any(numeric) and all(found or not cell for found, cell, wanted in zip(numeric, row.cells, usual) if wanted)  # noqa: B905


def _headings(above: list[list[str]], width: int) -> list[str]:
    """Each column's heading, with the line of units that may stand under it."""
    full = [cells for cells in above[-2:] if len(cells) == width]
    return [" ".join(cells[column] for cells in full).strip() for column in range(width)]


def _values(body: list[TableLine], column: int) -> np.ndarray:
    found = (NUMBER.fullmatch(row.cell(column)) for row in body)
    return np.array([float(match[1].replace(",", ".")) if match else np.nan for match in found])


def _is_counter(values: np.ndarray) -> bool:
    return bool((np.diff(np.sort(values)) == 1).all() and values[0] % 1 == 0)


def _counts_rows(values: np.ndarray) -> bool:
    """Like `_is_counter`, but frames may have been dropped."""
    steps = np.diff(np.sort(values))
    return len(values) > 1 and bool((values % 1 == 0).all() and steps.min() >= 1 and np.median(steps) == 1)


def _is_something_else(heading: str, values: np.ndarray, alone: bool) -> bool:
    counts = _counts_rows(values)
    if ANGLE_WORD.search(heading):
        return bool(counts and _COUNTER_WORD.search(heading) or re.search("speed|veloc|time", heading, re.IGNORECASE))
    return bool(_COUNTER_WORD.search(heading) or _OTHER_WORD.search(heading) or (counts and not alone))


def _spans_a_turn(values: np.ndarray) -> bool:
    return bool(2.5 < np.ptp(values) < 6.3 or 150 < np.ptp(values) < 361)


def _choose_column(
    path: Path, body: list[TableLine], usual: tuple[bool, ...], headings: list[str], given: str | None
) -> int:
    numeric = [index for index, found in enumerate(usual) if found]
    choices = listed((f"{index + 1} {headings[index]}".strip() for index in numeric), 20)
    if given is not None:
        for index in numeric:
            if given.lower().replace(" ", "") in (str(index + 1), headings[index].lower().replace(" ", "")):
                return index
        raise ValueError(f"{path} has no column {given!r} of numbers. --angle-column takes one of: {choices}.")
    values = {index: np.nan_to_num(_values(body, index)) for index in numeric}
    named = [index for index, heading in enumerate(headings) if ANGLE_WORD.search(heading)]
    with_unit = [index for index in numeric if UNIT_WORD.search(f"{headings[index]} {body[0].cell(index)}")]
    # A column is not the angles if its heading says so, or if it counts the rows and nothing says that it is.
    possible = [
        index
        for index in numeric
        if index in with_unit
        and not _OTHER_WORD.search(headings[index])
        or not _is_something_else(headings[index], values[index], alone=len(usual) == 1)
    ]
    varying = [index for index in possible if np.ptp(values[index]) > 0] or (possible if len(usual) == 1 else [])
    left = [index for index in varying if index in named] or [index for index in varying if index in with_unit]
    if not varying or (named and not left and any(index in possible or index not in numeric for index in named)):
        raise ValueError(
            f"{path} has no numbers in a column of angles: the others count frames or measure something else. "
            f"If one does hold the angles, give --angle-column: {choices}."
        )
    left = left or [index for index in varying if _spans_a_turn(values[index])]
    may_be_degrees = any(150 < np.ptp(values[index]) < 361 for index in numeric)  # though it seems to count
    if not left and len(usual) > 1 and (headings[varying[0]] or may_be_degrees):
        raise ValueError(f"{path} has no column that is clearly the angles. Give --angle-column: {choices}.")
    left = left or varying
    if not all(np.array_equal(values[left[0]], values[index]) for index in left):
        raise ValueError(f"{path} has several columns that may be the angles. Give --angle-column: {choices}.")
    return left[0]


def _in_frame_order(body: list[TableLine], angle_column: int) -> list[TableLine]:
    """Undo a spreadsheet's sorting, where a column of file names or frame numbers tells the frames' order."""
    for column in range(len(body[0].cells)):
        if all(re.search(r"\d\D*\.(?:tiff?|fits?|edf|mrc)$", row.cell(column), re.IGNORECASE) for row in body):
            return sorted(body, key=lambda row: [int(digits) for digits in re.findall(r"\d+", row.cell(column))])
    if angle_column > 0 and _is_counter(numbers := _values(body, 0)):
        return [body[index] for index in np.argsort(numbers)]
    return body
