"""The paper's table for a full scan: every method under every mask."""

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np

from ..pipelines import FCDMInpaintPipeline
from .baselines import cubic, linear
from .figures import reconstruct
from .metrics import score


@dataclass(frozen=True)
class Row:
    scan: str
    mask: str
    ratio: float
    method: str
    ssim: float
    psnr: float
    fbp_ssim: float
    fbp_psnr: float


def fill_by_every_method(
    pipe: FCDMInpaintPipeline, full: np.ndarray, missing: np.ndarray, angles: np.ndarray, center: float
) -> dict[str, np.ndarray]:
    """Remove the `missing` views of `(views, columns)` and fill them again, in each way."""
    filled = {}
    for name, interpolate in (("linear", linear), ("cubic", cubic)):
        filled[name] = full.copy()
        filled[name][missing] = interpolate(full[~missing], angles[~missing], angles[missing], center)
    sparse = np.where(missing[:, None], np.nan, full)
    physical = pipe
    if not pipe.config.physics_fill:  # At zero steps its networks do not run.
        physical = FCDMInpaintPipeline(**pipe.components, physics_fill=True)
        physical.set_progress_bar_config(disable=True)
    filled["physics fill"] = np.asarray(physical(sparse, missing, angles, center, num_inference_steps=0)[0])
    filled["FCDM"] = np.asarray(pipe(sparse, missing, angles, center)[0])
    return filled


def score_fills(
    case: tuple[str, str, float], filled: dict[str, np.ndarray], full: np.ndarray, angles: np.ndarray, center: float
) -> list[Row]:
    """One row for each method. `case` is the scan's name, the mask's pattern and its ratio."""
    rows, reference = [], reconstruct(full, angles, center)
    for method, estimate in filled.items():
        views, image = score(estimate, full), score(reconstruct(estimate, angles, center), reference)
        rows.append(Row(*case, method, views.ssim, views.psnr, image.ssim, image.psnr))
    return rows


def format_table(rows: Sequence[Row]) -> str:
    """The means over the scans, laid out as in the paper: the sinogram's figure, then its FBP's in brackets."""
    ratios = list(dict.fromkeys(row.ratio for row in rows))
    headings = [f"{metric} {ratio:g}" for metric in ("SSIM", "PSNR") for ratio in ratios]
    lines = [f"{'method':13}{'mask':9}" + "".join(f"{heading:>15}" for heading in headings)]
    for method, mask in sorted(
        dict.fromkeys((row.method, row.mask) for row in rows), key=lambda pair: pair[1], reverse=True
    ):
        cases = [
            [row for row in rows if (row.method, row.mask, row.ratio) == (method, mask, ratio)] for ratio in ratios
        ]
        means = [np.mean([astuple(row)[4:] for row in case], axis=0) for case in cases]
        cells = [f"{m[0]:.3f} ({m[2]:.3f})" for m in means] + [f"{m[1]:.2f} ({m[3]:.2f})" for m in means]
        lines.append(f"{method:13}{mask:9}" + "".join(f"{cell:>15}" for cell in cells))
    return "\n".join(lines)


def write_csv(path: str | os.PathLike, rows: Iterable[Row]) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(Row))
        for row in rows:
            # A spreadsheet would run a file name that begins like a formula.
            name = f"'{row.scan}" if row.scan.lstrip().startswith(("=", "+", "-", "@")) else row.scan
            writer.writerow([name, row.mask, row.ratio, row.method, *(f"{value:.4f}" for value in astuple(row)[4:])])
