"""A scan through the pipeline into a file of its slices."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..io import Scan
from ..options.declaring import takes
from ..options.reading import Reading
from ..options.volumes import Reconstruction, Running, StrPath
from .job import Outcome
from .running import start_run
from .slice_stack import SliceStack


@takes(Reconstruction, Running, Reading)
def reconstruct_scan(
    scan: StrPath, output: StrPath, *, log: Callable[[str], None] | None = None, progress: bool = True, **options: Any
) -> dict[str, Any] | None:
    """Reconstruct the slices of a scan on disk, as `fcdm reconstruct` does.

    `output` is a .tif, .h5 or .npy file of float32 `(rows, size, size)`, with the axis in the middle, oriented as
    `fbp`'s, in attenuation per column. The arguments, the result and resuming are as for `inpaint_scan`.
    """
    method, output = Reconstruction.among(options), Path(output)
    with start_run(scan, options, log) as run:
        stack = SliceStack(run.scan, run.rows, output, method.std, method.size)
        if (outcome := run.execute(run.job(stack, output, progress), method, run.scan.angles)) is None:
            return None
        voxels = f"voxels {stack.voxel_size[2]:.6g} µm wide" if stack.voxel_size else "voxels of unknown size"
        run.say(f"Wrote {output}: {len(run.rows)} slices of {len(outcome.middle)} × {len(outcome.middle)} {voxels}.")
        if (picture := run.options.preview) is not None:
            _draw(picture, run.scan, outcome)
            run.say(f"Wrote {picture}: row {outcome.middle_row} by FBP of the measured views, and as written.")
        return outcome.details


def _draw(path: StrPath, scan: Scan, outcome: Outcome) -> None:
    from ..evaluation.figures import reconstruct, save_slices
    from .examination import axis_of, corrected

    row, axis = outcome.middle_row, axis_of(outcome.findings)
    measured = corrected(scan, outcome.findings).line_integrals(slice(row, row + 1))[0]
    plain = reconstruct(measured, scan.angles, float(axis.centers(scan.rows)[row]), axis.beam)
    save_slices(path, {"FBP of the measured views": plain, "FCDM": outcome.middle})
