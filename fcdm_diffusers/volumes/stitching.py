"""A tall sample that was scanned in parts, each with a cone of its own: their slices, stacked into one output."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io import ScanWarning, open_scan
from ..io.record import name_of
from ..io.scanners.connected import Part
from ..options.reading import Reading
from ..options.volumes import Reconstruction, Running, Storing, StrPath
from .job import Outcome, VolumeJob, decisive
from .running import select_rows, start_run
from .slicing import Slicing
from .stacks.base import Writer

_OF_STORING = ("values", "dtype", "window", "voxel_size_um")


def stitch(
    scan: StrPath,
    parts: list[Part],
    writer: Writer,
    path: Path,
    log: Callable[[str], None] | None,
    progress: bool,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Stage each part's slices as a job of its own, and then write them as one. `rows` count through them all."""
    method, storing = Reconstruction.among(options), Storing.among(options)
    wanted = select_rows(Running.among(options).rows, sum(len(part.rows) for part in parts))
    with (
        warnings.catch_warnings(action="ignore", category=ScanWarning),  # each part's run issues them
        open_scan(parts[0].place, **vars(Reading.among(options))) as first,
    ):
        first.require_circle("Joining the parts of a scan")
        parts = _within(parts, wanted, bin := first.window.row_bin)
    rows = range(wanted.start // bin, wanted.start // bin + sum(len(part.rows) // bin for part in parts))
    slicings, outcomes = list[Slicing](), list[Outcome]()
    with ExitStack() as held:
        for number, part in enumerate(parts, 1):
            heading = f"Part {number} of {len(parts)}, from the top: rows {part.rows.start}:{part.rows.stop}."
            run = held.enter_context(start_run(part.place, options | {"rows": part.rows}, log, heading))
            if number == 1:
                whole = _over(rows, Slicing.of(run, method, storing, writer, path, progress))
                run.processes.on_main(whole.check_disk)
                held.enter_context(whole.claimed())
            run = run.calibrated(method, progress, slicings[0].run if slicings else None)
            slicings.append(slicing := Slicing.of(run, method, storing, writer, path, progress))
            outcomes.append(run.fill(slicing.job, method, run.scan.angles, earlier=outcomes))
            method = replace(method, size=len(outcomes[0].middle))  # the first part settles "full"
        details, whole = _details(scan, rows, outcomes), _over(rows, slicings[0])
        places = [(one.staging, row) for each, one in zip(slicings, outcomes, strict=True) for row in each.stack.order]
        source = dict(zip(whole.product.order, places, strict=True))
        shown, middle = slicings[len(parts) // 2], outcomes[len(parts) // 2]

        def draw(role: str) -> bytes:
            return shown.draw(
                role, replace(middle, details=middle.details | {key: details[key] for key in _OF_STORING})
            )

        whole.publish(
            replace(outcomes[0], details=details), draw, lambda row, key: source[row][0].load(source[row][1], key)
        )
    run.say(f"Wrote {path}: {len(rows)} slices, joined from {len(parts)} parts.")
    shown.tell_of_extras(middle)
    return details


def _over(rows: range, part: Slicing) -> VolumeJob:
    return replace(part.job, rows=rows, product=replace(part.stack, rows=rows))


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


def _details(scan: StrPath, rows: range, outcomes: list[Outcome]) -> dict[str, Any]:
    records = [outcome.details for outcome in outcomes]
    settings = [decisive(record["settings"]) | {"size": None} for record in records]
    if any(each != settings[0] for each in settings):
        raise ValueError("The model changed between two parts. Run again: those that it made as it is now are kept.")
    details = {"input": name_of(scan), "rows": [rows.start, rows.stop], "settings": records[0]["settings"]}
    warned = dict.fromkeys(each for record in records for each in record["warnings"])
    return details | {"parts": records, "warnings": list(warned)}
