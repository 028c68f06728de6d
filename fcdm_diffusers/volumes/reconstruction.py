"""A scan through the pipeline into a file of its slices."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..io.scanners.connected import ConnectedScans
from ..options.declaring import takes
from ..options.reading import Reading
from ..options.volumes import Reconstruction, Running, Storing, StrPath
from .job import Outcome
from .joining import join_parts
from .processes import join_process_group
from .running import Run, start_run
from .slice_stack import Cuts, SliceStack
from .stacks import writer_of
from .staging import whole_or_absent

_MOST_COMPARED_ROWS = 512  # as a report's pictures show no more


@takes(Reconstruction, Storing, Running, Reading)
def reconstruct_scan(
    scan: StrPath, output: StrPath, *, log: Callable[[str], None] | None = None, progress: bool = True, **options: Any
) -> dict[str, Any] | None:
    """Reconstruct the slices of a scan on disk, as `fcdm reconstruct` does.

    `output` ends in .tif, .ome.zarr, .h5 or .npy, or is a folder for a TIFF a slice. It gets `(rows, size, size)`,
    with the axis in the middle, oriented as `fbp`'s. The arguments, the result and resuming are as for `inpaint_scan`.
    """
    with join_process_group():
        try:
            return _reconstruct(scan, output, log, progress, options)
        except ConnectedScans as several:
            if not (parts := several.parts):
                raise
        return join_parts(scan, parts, output, log, progress, options, _reconstruct)


def _reconstruct(
    scan: StrPath, output: StrPath, log: Callable[[str], None] | None, progress: bool, options: dict[str, Any]
) -> dict[str, Any] | None:
    method, storing, (writer, output) = Reconstruction.among(options), Storing.among(options), writer_of(output)
    with start_run(scan, options, log) as run:
        rows, say = run.rows, run.say
        cuts = {role: Cuts(rows[len(rows) // 2]) for role in ("data", "std")} if storing.report else None
        stack = SliceStack(run.scan, rows, output, writer, storing, method.std, method.size, cuts)
        job = run.job(stack, output, progress)
        run.check_extra(job, "--report writes a web page", storing.report, ".html", ".htm")
        if (outcome := run.execute(job, method, run.scan.angles)) is None:
            return None
        say(f"Wrote {output}: {_described(stack, outcome)}.")
        if (picture := run.options.preview) is not None:
            _draw(picture, stack, outcome, method.method.upper())
            say(f"Wrote {picture}: row {outcome.middle_row} by FBP of the measured views, and as written.")
        if storing.report is not None:
            _report(Path(storing.report), run, stack, outcome, method.method.upper())
            say(f"Wrote {storing.report}.")
        return outcome.details


def _described(stack: SliceStack, outcome: Outcome) -> str:
    details, width = outcome.details, len(outcome.middle)
    voxels = f"voxels {stack.voxel_size[2]:.6g} µm wide" if stack.voxel_size else "voxels of unknown size"
    text = f"{len(stack.rows)} slices of {width} × {width} {voxels}, in {details['values']}"
    return text + (
        ", as {} from {:.6g} to {:.6g}".format(details["dtype"], *details["window"]) if details["window"] else ""
    )


def _draw(path: StrPath, stack: SliceStack, outcome: Outcome, name: str) -> None:
    from ..evaluation.figures import save_slices
    from .plain import plain_slices

    row = range(outcome.middle_row, outcome.middle_row + 1)
    (plain,) = plain_slices(stack.scan, row, outcome.findings, len(outcome.middle), stack.output.parent)
    save_slices(path, {"FBP of the measured views": stack.presented(plain), name: stack.presented(outcome.middle)})


def _report(path: Path, run: Run, stack: SliceStack, outcome: Outcome, name: str) -> None:
    from .plain import plain_slices
    from .report import page

    assert stack.cuts is not None
    scan, details, middle = run.scan, outcome.details, outcome.middle_row
    cuts = {name: stack.cuts["data"].images(stack.order)}
    if name != "FBP":
        step, plain = -(-len(run.rows) // _MOST_COMPARED_ROWS), Cuts(middle)
        rows = run.rows[len(run.rows) // 2 % step :: step]
        slices = plain_slices(scan, rows, outcome.findings, len(outcome.middle), stack.output.parent)
        for row, image in zip(rows, slices, strict=True):
            plain.add(row, stack.presented(image))
        cuts["FBP of the measured views"] = plain.images(stack.order)
    center, tilt = outcome.findings["center"], outcome.findings["tilt"]
    facts = {
        "Scan": f"{scan.path}: {len(scan.angles)} views of {scan.rows} rows × {scan.columns} columns",
        "Output": f"{stack.output}: {_described(stack, outcome)}",
        "Axis": f"At the detector's column {scan.window.detector_column(center):.2f}, tilted by {tilt:.3f}°",
    }
    errors = stack.cuts["std"].images(stack.order) if stack.has_std else None
    warned = list(dict.fromkeys([*scan.warnings, *details["warnings"], *run.say.warnings]))
    with whole_or_absent(path) as file:
        file.write(page(stack.output.name, facts, cuts, errors, details, run.say.lines, warned).encode())
