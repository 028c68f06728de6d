"""From the text of a log or a spreadsheet to the rows and cells of its table of angles."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

_LEAST_ROWS = 3
_UNIT = r"°|º|deg(?:rees?)?|m?rad(?:ians?)?"
NUMBER = re.compile(rf"([-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan))\s*({_UNIT})?", re.IGNORECASE)
UNIT_WORD = re.compile(rf"(?<![a-z])(?:{_UNIT})(?![a-z])", re.IGNORECASE)
ANGLE_WORD = re.compile(r"angle|angul|ángul|winkel|theta|θ|omega|(?<![a-z])(?:rot|phi(?![a-z]))", re.IGNORECASE)
_LABELLED = re.compile(r"([^\W\d][^:=]*?)\s*[:=\s]\s*((?:[-+.]?\d|nan)[^:=]*)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(?:#(?![A-Z/]+[!?A])|%|//)")  # but not a spreadsheet's #N/A or #VALUE!


@dataclass
class TableLine:
    line: int
    cells: list[str]
    labels: dict[int, str] = field(default_factory=dict)  # of the cells that read "label: number"

    def numeric(self) -> tuple[bool, ...]:
        return tuple(NUMBER.fullmatch(cell) is not None for cell in self.cells)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class _Table:
    lines: list[tuple[int, str]] = field(default_factory=list)
    heading: list[str] = field(default_factory=list)
    rows: int = 0
    size: int = 0  # how many numbers

    @property
    def is_named(self) -> bool:
        """Whether its heading, or the labels in its lines, speak of angles."""
        return any(map(ANGLE_WORD.search, [*self.heading, *(line for _, line in self.lines[-1:])]))


def split_table(path: Path, text: str, column: str | None) -> tuple[list[str], list[TableLine]]:
    """`split_lines` of the one table in `text` that holds angles."""
    if bracketed := re.fullmatch(r"\s*(?:[\w.]+\s*=\s*)?(?:[\w.]+\()?\[([^a-df-z]*)\]\)?\s*", text):
        return [], [TableLine(1, re.split(r"[\s,;\[\]]+", bracketed[1].strip(", \r\n[]")))]
    return split_lines(path, _table_of_angles(path, text, column))


def split_lines(path: Path, numbered: Iterable[tuple[int, str]]) -> tuple[list[str], list[TableLine]]:
    """The comments above the first number, and the other lines as cells."""
    comments: list[str] = []
    lines: dict[int, str] = {}
    for number, line in numbered:
        if _COMMENT.match(line):
            comments += [] if lines else [line.lstrip("#%/ \t").strip()]
        elif line.strip(' \t,;|"') and not re.fullmatch(r"\W?sep=.\W?|[-=|:+ ]{3,}", line.strip()):
            lines[number] = re.sub(r"\s+#(\s.*)?$", "", line)
    delimiter = _delimiter(list(lines.values()))
    rows, headed = [], 0
    for number, line in lines.items():
        if delimiter == " ":
            line = re.sub(rf" (?=[(\[]|(?:{_UNIT})(?!\w))", "", " ".join(line.split()))
            line = re.sub(r"(?<=\d): ", " ", line)  # Nikon numbers its lines "1:"
            line = re.sub(r" ?([:=]) ?", r"\1", line)
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}, is not a row of a table: {error}") from error
        cells = [cell.strip().removeprefix("=").strip("'\" ") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(TableLine(number, [re.sub(r"^(\d+):$", r"\1", cell) for cell in cells]))
    _take_labels_off(rows)
    for row in rows:
        if delimiter != " " and any(row.numeric()):
            row.cells += [""] * (headed - len(row.cells))
        else:
            headed = len(row.cells)
    return comments, rows


def _table_of_angles(path: Path, text: str, column: str | None) -> list[tuple[int, str]]:
    """The numbered lines of the one table that holds the angles. A heading under numbers starts another table."""
    tables: list[_Table] = [_Table()]
    for number, line in enumerate(text.splitlines(), 1):
        cells = [cell for cell in re.split(r"""[\s,;|"'=:()\[\]]+""", line) if cell]
        table, numbers = tables[-1], sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        is_named = bool(ANGLE_WORD.search(line))
        if table.rows and not numbers and line.strip() not in table.heading:
            is_heading = len(cells) > 1 and not _COMMENT.match(line) and bool(re.search(r"[^\W\d]{3}", line))
            if (
                is_named
                or is_heading
                or (not cells and table.rows < _LEAST_ROWS and table.heading and not table.is_named)
            ):
                tables.append(table := _Table())
        if numbers and not _COMMENT.match(line):
            table.rows += 1
            table.size += numbers
        elif cells and not table.rows:
            table.heading.append(line.strip())
        table.lines.append((number, line))
    filled = [table for table in tables if table.size]
    if len(filled) < 2:
        return [line for table in tables for line in table.lines]
    long = [table for table in filled if table.rows >= _LEAST_ROWS] or filled
    asked = [
        table for table in long if column and not column.isdigit() and column.lower() in " ".join(table.heading).lower()
    ]
    first, *others = sorted(asked or [table for table in long if table.is_named] or long, key=lambda table: -table.size)
    if others and others[0].size > first.size / 2:
        places = " and ".join(str(table.lines[0][0]) for table in (first, others[0]))
        raise ValueError(f"{path} has several tables that may hold the angles, from lines {places}. Keep one of them.")
    return first.lines


def _take_labels_off(rows: list[TableLine]) -> None:
    """Turn cells such as "angle: 1.8" into numbers, where line after line has the same label."""
    found = [
        (row, index, match[1], match[2].strip())
        for row in rows
        for index, cell in enumerate(row.cells)
        if (match := _LABELLED.fullmatch(cell)) and NUMBER.fullmatch(match[2].strip())
    ]
    uses = Counter(label for _, _, label, _ in found)
    for row, index, label, number in found:
        if uses[label] >= max(_LEAST_ROWS, len(rows) / 4):
            row.cells[index], row.labels[index] = number, label


def _delimiter(lines: list[str]) -> str:
    data = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines if re.search(r"\d", line)]
    if lines and "\t" in lines[0].strip() and all("\t" in line for line in lines):
        return "\t"
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in data) > len(data):
            return delimiter
    if 2 * sum("," in line for line in data) < len(data) and not any(line.endswith(",") for line in data):
        return " "
    # What is left is whether commas part the cells or are decimal marks.
    numeric = [line for line in data if re.fullmatch(r"[-+\d,.e ]+", line, re.IGNORECASE)] or data
    if 2 * sum(bool(re.search(r"\d\.\d|, |,$|^,|,[^\d]|[^\d],|,\d+,", line)) for line in numeric) > 0:
        return ","
    pairs = [line.split(",") for line in numeric]
    if any(len(pair) != 2 or " " in "".join(pair) for pair in pairs) or any(re.match(r"0\d", b) for _, b in pairs):
        return " "
    heading = next((line for line in lines if line.strip() not in numeric and line.count(",") == 1), None)
    if heading is not None and not UNIT_WORD.fullmatch(heading.partition(",")[2].strip()):
        return ","
    counts = all(a.isdigit() for a, _ in pairs) and set(np.diff([int(a) for a, _ in pairs])) == {1}
    return "," if counts and len({b for _, b in pairs}) > len(pairs) / 2 else " "
