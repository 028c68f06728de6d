"""A scan through the pipeline into a file of all its views."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Scan, curved, formats
from ..io.counts import check_counts
from ..io.pixels.values import LINE_INTEGRALS, TRANSMISSION
from ..io.scan import Slices
from ..io.writing import Volume
from ..options.declaring import takes
from ..options.reading import Reading
from ..options.volumes import Inpainting, Running, StrPath
from .grid import ViewGrid, plan_along, plan_views
from .job import Findings, Finish, Outcome, RowResult, Staged, VolumeJob, WriteBlock
from .running import Run, start_run


@takes(Inpainting, Running, Reading)
def inpaint_scan(
    scan: StrPath, output: StrPath, *, log: Callable[[str], None] | None = None, progress: bool = True, **options: Any
) -> dict[str, Any] | None:
    """Fill the missing views of a scan on disk, as `fcdm inpaint` does. After an interruption, the same call resumes.

    Each of the command's flags is a keyword. What a flag takes as A:B may also be a range, a slice or a pair.

    Args:
        scan: A file, folder or pattern that `open_scan` reads.
        output: The file to write. Its suffix chooses the format.
        log: Is handed each line that the command prints; `print` will do. Warnings go to `warnings`.
        progress: Show a progress bar.

    Returns:
        What the output's record says of the run, such as "center", "tilt" and "self_check". Under accelerate, None
        in all processes but the first.
    """
    method, output = Inpainting.among(options), Path(output)
    with start_run(scan, options, log, makes_slices=False) as run:
        with _planned(run, method, output, progress)[1].claimed():
            run, say = run.calibrated(method, progress), run.say
            product, job = _planned(run, method, output, progress)
            grid = product.grid
            _announce(product, run)
            outcome = run.fill(job, method, grid.scan_angles, grid.angles)
            job.publish(outcome, lambda role: _preview(product, outcome))
        say(f"Wrote {output}: {len(grid.degrees)} views × {len(run.rows)} rows × {product.scan.columns} columns.")
        if (picture := run.options.preview) is not None:
            say(f"Wrote {picture}: row {outcome.middle_row} before and after.")
        return outcome.details if run.processes.rank == 0 else None


@dataclass(frozen=True)
class FilledScan:
    """The product: the model's views, with the measured ones put back among them."""

    scan: Scan
    rows: range
    grid: ViewGrid
    output: Path
    has_std: bool = False
    denoise: bool = False
    counts: bool = False
    disk_share = 1.0
    is_folder = False

    @property
    def row_shape(self) -> tuple[int, int]:
        return len(self.grid.degrees), self.scan.columns

    @property
    def angles(self) -> np.ndarray:
        return self.grid.angles

    @property
    def values(self) -> str:
        return LINE_INTEGRALS if self.scan.values == LINE_INTEGRALS else TRANSMISSION

    @property
    def finish(self) -> Finish:
        return partial(_merge, {} if self.denoise else self.grid.sources, self.values)

    @property
    def order(self) -> range:
        return self.rows

    @property
    def files(self) -> dict[str, Path]:
        return formats.files_of(self.output)

    def settled(self, findings: Findings) -> "FilledScan":
        return self

    @contextmanager
    def create(self, drafts: Mapping[str, Path], details: dict[str, Any], staged: Staged) -> Iterator[WriteBlock]:
        details["denoised"] = self.denoise
        details["warnings"] = [*filter(None, [self.grid.warning]), *details.get("warnings", [])]
        volume = Volume(
            shape=(len(self.grid.degrees), len(self.rows), self.scan.columns),
            degrees=self.grid.degrees,
            measured=self.grid.measured,
            values=self.values,
            has_std=self.has_std,
            is_sinogram=self.scan.is_sinogram,
            details=details,
            scan=self.scan,
            rows=self.rows,
            counts=self.counts,
            trajectory=self.grid.trajectory,
            places=self.grid.nearest if self.grid.trajectory else None,
        )
        with formats.create(self.output, dict(drafts), volume) as arrays:
            yield lambda role, first, block: arrays[role].write(0, first, block.swapaxes(0, 1))


def _merge(sources: dict[int, np.ndarray], kind: str, measured: Slices, estimate: RowResult) -> dict[str, np.ndarray]:
    """The model's values stay only where no view of `sources` has measured the pixel."""
    filled, std = estimate
    data = np.array(filled if kind == LINE_INTEGRALS else np.exp(-np.clip(filled, -80, 80)), np.float32)
    present = measured.measured[0]
    for view, repeats in sources.items():
        count = present[repeats].sum(0, dtype=np.float32)
        np.divide(np.where(present[repeats], measured.values[0, repeats], 0).sum(0), count, data[view], where=count > 0)
    return {"data": data} | ({} if std is None else {"std": np.asarray(std, np.float32)})


def _planned(run: Run, method: Inpainting, output: Path, progress: bool) -> tuple[FilledScan, VolumeJob]:
    scan = curved.as_stored(run.scan)
    if not scan.is_circular and scan.instrument.is_curved:
        raise ValueError(
            "The views of a curved detector can be filled only on a circle. fcdm reconstruct takes this scan."
        )
    if scan.is_circular:
        opening = beam.opening(scan.columns) if (beam := scan.beam) else 0.0
        grid = plan_views(scan.angles, scan.planned_angles, scan.columns, method.views, method.factor, opening)
    else:
        geometry, found = scan.geometry, run.calibration
        if found is not None:
            geometry = replace(geometry, beam=found.beam).about(found.center)
        grid = plan_along(geometry.posed(), method.views, method.factor)
    product = FilledScan(scan, run.rows, grid, output, method.has_std, method.denoise, method.counts)
    job = run.job(product, output, method, progress)
    if method.counts:
        check_counts(scan, output)
    return product, job


def _announce(product: FilledScan, run: Run) -> None:
    grid, say = product.grid, run.say
    say(
        f"Output: {len(grid.degrees)} views ({grid.reason}) from {grid.degrees[0]:.6g}° to {grid.degrees[-1]:.6g}°, "
        f"{len(grid.sources)} of them measured" + (" and replaced by their estimates." if product.denoise else ".")
    )
    if run.calibration and (kinds := [finding.kind for finding in run.calibration.corrections]):
        say(f"The measured views are written with these corrections too: {', '.join(kinds)}.")
    if grid.measured.all() and not product.denoise:
        say("No view is missing, so they are only corrected and copied. --factor K or --views N asks for more.")
    if grid.warning:
        warnings.warn(grid.warning, stacklevel=4)


def _preview(product: FilledScan, outcome: Outcome) -> bytes:
    from ..evaluation import save_comparison
    from ..evaluation.figures import save_slices
    from .preflight import axis_of, corrected

    scan, grid, row, axis = product.scan, product.grid, outcome.middle_row, axis_of(outcome.findings)
    after = outcome.middle if product.values == LINE_INTEGRALS else -np.log(outcome.middle)
    # Views off the grid are drawn at their nearest place on it, or the first picture could be empty.
    before = np.full_like(after, np.nan)
    before[grid.nearest[grid.nearest >= 0]] = corrected(scan, outcome.findings, turn=False).line_integrals(
        slice(row, row + 1)
    )[0, grid.nearest >= 0]
    if not scan.is_circular:  # A row is no slice.
        save_slices(file := io.BytesIO(), {"Measured": np.nan_to_num(before, nan=after.min()), "FCDM": after})
        return file.getvalue()
    center = float(replace(axis, tilt=outcome.findings["tilt"]).centers(scan.rows)[row])
    beam = axis.beam
    if beam and scan.instrument.is_curved:
        fan, center = getattr(beam, "fan", beam), outcome.details["center"]
        (before, after), beam, flat = curved.flatten(np.stack([before, after]), fan, center)
        center = flat or center
    save_comparison(file := io.BytesIO(), {"Measured": before, "FCDM": after}, grid.angles, center, beam)
    return file.getvalue()
