"""A tall sample that was scanned in parts, each with a cone of its own: their slices, stacked into one output."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io import ScanWarning, limits, open_scan
from ..io.record import sidecar_of
from ..io.scanners.connected import Part
from ..options.reading import Reading
from ..options.volumes import Reconstruction, Running, Storing, StrPath
from .processes import join_process_group
from .running import select_rows
from .slice_stack import SliceStack
from .stacks import writer_of
from .staging import Staging, claimed, was_publishing

_Log = Callable[[str], None] | None
_Reconstruct = Callable[[StrPath, StrPath, _Log, bool, dict[str, Any]], object]


def join_parts(
    scan: StrPath,
    parts: list[Part],
    output: StrPath,
    log: _Log,
    progress: bool,
    options: dict[str, Any],
    reconstruct: _Reconstruct,
) -> dict[str, Any] | None:
    """`reconstruct` each part into the staging folder, and then write them as one. `rows` count through them all."""
    method, storing = Reconstruction.among(options), Storing.among(options)
    running, reading = Running.among(options), Reading.among(options)
    (writer, path), total = writer_of(output), sum(len(part.rows) for part in parts)
    wanted = select_rows(running.rows, total)
    with join_process_group() as processes, ExitStack() as held:
        say = log if log and processes.rank == 0 else lambda text: None
        with warnings.catch_warnings(action="ignore", category=ScanWarning):  # each part's run issues them
            first = held.enter_context(open_scan(parts[0].place, **vars(reading)))
        parts = _within(parts, wanted, bin := first.window.row_bin)
        rows = range(wanted.start // bin, wanted.start // bin + sum(len(part.rows) // bin for part in parts))
        stack = SliceStack(first, rows, path, writer, storing, method.std, method.size)

        def check() -> None:
            for role, file in stack.files.items():
                stack.check_place(file, first.files, running.overwrite or (role != "data" and was_publishing(path)))

        processes.on_main(check)
        processes.on_main(lambda: held.enter_context(claimed(path)))
        staging = Staging(path, _digest(parts, [first.fingerprint(), repr(reading), repr(method)]))
        if not processes.on_main(staging.folder.exists):
            size = len(rows) * stack.row_shape[0] ** 2 * 4 * (1 + method.std)
            processes.on_main(partial(limits.check_disk, path.parent, round(size * (1 + stack.disk_share))))
            processes.on_main(staging.folder.mkdir)
        files = [staging.folder / f"part{number}.npy" for number in range(len(parts))]
        plain = {name: value for name, value in options.items() if name not in vars(storing) and name != "preview"}
        for number, (part, file) in enumerate(zip(parts, files, strict=True)):
            say(f"Part {number + 1} of {len(parts)}, from the top: rows {part.rows.start}:{part.rows.stop}.")
            shown = {"preview": running.preview, "report": storing.report} if number == len(parts) // 2 else {}
            if not processes.on_main(file.exists):
                reconstruct(part.place, file, log, progress, plain | shown | {"rows": part.rows})
            plain["size"] = processes.on_main(partial(_record, file))["shape"][-1]  # the first part settles "full"
        if processes.rank > 0:
            return None
        check()
        details = _write(replace(stack, size=plain["size"]), staging, files, os.fspath(scan))
    say(f"Wrote {path}: {len(rows)} slices, joined from {len(parts)} parts.")
    return details


def _within(parts: list[Part], wanted: range, bin: int) -> list[Part]:
    """The parts' shares of these rows of the joined volume, in whole bins."""
    shares, top = [], 0
    for part in parts:
        rows = part.rows[max(wanted.start - top, 0) : max(wanted.stop - top, 0)]
        if rows and (whole := range(rows.start // bin * bin, rows.stop // bin * bin)):
            shares.append(replace(part, rows=whole))
        top += len(part.rows)
    if not shares:
        raise ValueError(f"--rows {wanted.start}:{wanted.stop} holds no whole bin of {bin} rows.")
    return shares


def _digest(parts: list[Part], settings: list[str]) -> str:
    """A part's files all begin with the name of its log."""
    files = sorted(
        file for part in parts for file in part.place.parent.iterdir() if file.name.startswith(part.place.stem)
    )
    states = [(file.name, (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files if file.is_file()]
    return hashlib.sha256(repr([parts, settings, states]).encode()).hexdigest()[:16]


def _record(file: Path) -> dict[str, Any]:
    return dict(json.loads(sidecar_of(file).read_bytes()))


def _write(stack: SliceStack, staging: Staging, files: list[Path], scan: str) -> dict[str, Any]:
    records = [_record(file) for file in files]
    places = [
        (file, record, at) for file, record in zip(files, records, strict=True) for at in range(record["shape"][0])
    ]
    details = {"input": scan, "rows": [stack.rows.start, stack.rows.stop], "settings": records[0]["settings"]}
    details |= {
        "parts": records,
        "warnings": list(dict.fromkeys(each for record in records for each in record["warnings"])),
    }
    with (
        staging.publishing(stack.files) as drafts,
        stack.create(drafts, details, lambda row, key: np.array(places[row - stack.rows.start][1]["range"])) as write,
    ):
        for row, (file, _, at) in enumerate(places):
            for role, source in [("data", file), ("std", file.with_suffix(".std.npy"))][: 1 + stack.has_std]:
                write(role, row, np.array(np.load(source, mmap_mode="r")[at : at + 1]))
    return details
