"""A scan through the pipeline into a file of all its views."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.counts import check_counts
from ..io.pixels.values import LINE_INTEGRALS
from .filled_scan import FilledScan
from .grid import plan_views
from .job import Outcome, VolumeJob
from .options import Method, Rows, StrPath, select_rows, whole_number
from .running import start_run


def inpaint_scan(
    scan: StrPath,
    output: StrPath,
    *,
    views: int | None = None,
    factor: int | None = None,
    rows: Rows = None,
    denoise: bool = False,
    std: bool = False,
    counts: bool = False,
    tilt: float | None = None,
    independent_rows: bool = False,
    model: StrPath = "fcdm-small",
    rounds: int | None = None,
    steps: int | None = None,
    samples: int = 1,
    seed: int = 0,
    projector: str = "nufft",
    device: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    preview: StrPath | None = None,
    log: Callable[[str], None] | None = None,
    progress: bool = True,
    **reading: Any,
) -> dict[str, Any] | None:
    """Fill the missing views of a scan on disk, as `fcdm inpaint` does. After an interruption, the same call resumes.

    Args:
        scan: A file, folder or pattern that `open_scan` reads.
        output: The file to write. Its suffix chooses the format.
        views: So many views over the scan's arc, whether or not the measured ones lie among them.
        factor: So many views for each step of the scan. By default gaps are filled, or there is about one a column.
        rows: The detector rows to write, such as `range(100, 200)`. Rows beyond them still serve as evidence.
        denoise: Replace the measured views by the model's estimate too.
        std: Also write each pixel's expected error.
        counts: Write counts with the scan's own flats and darks, not transmission.
        tilt: The axis' tilt in degrees, positive where its column grows with the row. By default it is found.
        independent_rows: Fill each row without the evidence of its neighbours.
        model: A bundled checkpoint, a folder or a Hub id.
        rounds: Of the slice prior. Fewer are faster, and more are more accurate.
        steps: Of the denoiser. 0 leaves it out.
        samples: If over 1, also write each pixel's expected error, from so many samples.
        seed: Of those samples.
        projector: "nufft", or "torch-radon" on CUDA.
        device: A torch device. By default a GPU if there is one.
        workers: Processes on this machine. By default one a core, within the memory, or one for a GPU.
        overwrite: Replace an existing output or preview.
        preview: A PNG file in which to draw the middle row before and after.
        log: Is handed each line that the command prints; `print` will do. Warnings go to `warnings`.
        progress: Show a progress bar.
        **reading: The options of `open_scan`, such as `angle_range`, `center` or `source_distance`.

    Returns:
        What the output's record says of the run, such as "center", "tilt" and "self_check". Under accelerate, None
        in all processes but the first.
    """
    method = Method(os.fspath(model), steps, rounds, samples, seed, projector, independent_rows, denoise, std, tilt)
    views, factor = whole_number("views", views, 0), whole_number("factor", factor, 1)
    output, picture = Path(output), None if preview is None else Path(preview)
    with start_run(scan, reading, log) as run:
        opened, say = run.scan, run.say
        selected = select_rows(rows, opened.rows)
        grid = plan_views(opened.angles, opened.planned_angles, opened.columns, views, factor, opened.fan is not None)
        product = FilledScan(opened, selected, grid, output, method.has_std, method.denoise, bool(counts))
        job = VolumeJob(opened, selected, product, output, overwrite, whole_number("workers", workers, 1), progress)
        run.check(job, picture)
        if counts:
            check_counts(opened, output)
        _announce(product, say)
        outcome = run.execute(job, method, device, grid.scan_angles, grid.angles)
        if outcome is None:
            return None
        say(f"Wrote {output}: {len(grid.degrees)} views × {len(selected)} rows × {opened.columns} columns.")
        if picture is not None:
            _draw(picture, product, outcome)
            say(f"Wrote {picture}: row {outcome.middle_row} before and after.")
        return outcome.details


def _announce(product: FilledScan, say: Callable[[str], None]) -> None:
    grid = product.grid
    say(
        f"Output: {len(grid.degrees)} views ({grid.reason}) from {grid.degrees[0]:.6g}° to {grid.degrees[-1]:.6g}°, "
        f"{len(grid.sources)} of them measured" + (" and replaced by their estimates." if product.denoise else ".")
    )
    if grid.measured.all() and not product.denoise:
        say("No view is missing, so they are only corrected and copied. --factor K or --views N asks for more.")
    if grid.warning:
        warnings.warn(grid.warning, stacklevel=3)


def _draw(path: Path, product: FilledScan, outcome: Outcome) -> None:
    from ..evaluation import save_comparison
    from .examination import axis_of

    scan, grid, row, axis = product.scan, product.grid, outcome.middle_row, axis_of(outcome.details)
    after = outcome.middle if product.values == LINE_INTEGRALS else -np.log(outcome.middle)
    # Views off the grid are drawn at their nearest place on it, or the first picture could be empty.
    before = np.full_like(after, np.nan)
    before[grid.nearest[grid.nearest >= 0]] = scan.line_integrals(slice(row, row + 1))[0, grid.nearest >= 0]
    center = float(axis.centers(scan.rows)[row])
    save_comparison(path, {"Measured": before, "FCDM": after}, grid.angles, center, axis.beam)
