"""A scan through the pipeline into a file of its slices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..io import open_scan
from ..io.scanners.connected import ConnectedScans
from ..options.declaring import takes
from ..options.reading import Reading
from ..options.series import Timing
from ..options.volumes import Reconstruction, Running, Storing, StrPath
from .processes import join_process_group
from .running import start_run
from .series import reconstruct_series
from .slicing import Slicing
from .stacks import writer_of
from .stitching import stitch


@takes(Reconstruction, Timing, Storing, Running, Reading)
def reconstruct_scan(
    scan: StrPath, output: StrPath, *, log: Callable[[str], None] | None = None, progress: bool = True, **options: Any
) -> dict[str, Any] | None:
    """Reconstruct the slices of a scan on disk, as `fcdm reconstruct` does.

    `output` ends in .tif, .ome.zarr, .h5 or .npy, or is a folder for a TIFF a slice. It gets `(rows, size, size)`,
    with the axis in the middle, oriented as `fbp`'s; a time series gets `(frames, rows, size, size)`.
    The arguments, the result and resuming are as for `inpaint_scan`.
    """
    method, storing, (writer, path) = Reconstruction.among(options), Storing.among(options), writer_of(output)
    timing = Timing.among(options)
    opener = partial(open_scan, series=timing.views_per_frame or True)
    with join_process_group() as processes:
        try:
            with start_run(scan, options, log, opener=opener) as run:
                if run.scan.recording.views_per_frame:
                    details = reconstruct_series(run, timing, method, storing, writer, path, progress)
                    return details if processes.rank == 0 else None
                if timing.reference is not None:
                    raise ValueError("--reference is for a time series. Give --views-per-frame N with it.")
                if method.size is not None and not run.scan.is_circular:
                    raise ValueError("--size is for circular scans. For any other, give --shape Z Y X.")
                if method.size is None and run.scan.window.curve and run.scan.is_circular:
                    # It is flattened to more than its field needs.
                    method = replace(method, size=run.scan.window.bins)
                with Slicing.of(run, method, storing, writer, path, progress).job.claimed():
                    slicing = Slicing.of(run.calibrated(method, progress), method, storing, writer, path, progress)
                    details = slicing.publish(slicing.run.fill(slicing.job, method, slicing.run.scan.angles))
        except ConnectedScans as several:
            if not several.parts or timing.views_per_frame:
                raise
            details = stitch(scan, several.parts, writer, path, log, progress, options)
        return details if processes.rank == 0 else None
