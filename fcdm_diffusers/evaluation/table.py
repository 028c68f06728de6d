"""The paper's table for a full scan: every method under every mask."""

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np
from PIL import Image

from ..geometry.angles import arc_order
from ..pipelines import FCDMInpaintPipeline
from .baselines import cubic, linear
from .figures import draw_panels
from .metrics import score
from .subjects import Subject


@dataclass(frozen=True)
class ScoreLine:
    scan: str
    mask: str
    ratio: float
    method: str
    ssim: float
    psnr: float
    fbp_ssim: float
    fbp_psnr: float


def fill_by_every_method(pipe: FCDMInpaintPipeline, subject: Subject, missing: np.ndarray) -> dict[str, np.ndarray]:
    """Remove the `missing` views and fill them again, in each way. The results hold the subject's `filled_rows`."""
    filled, rows, angles, center = {}, subject.filled_rows, subject.angles, subject.center
    for name, interpolate in (("linear", linear), ("cubic", cubic)):
        filled[name] = subject.rows[rows]
        for views in filled[name]:
            views[missing] = interpolate(views[~missing], angles[~missing], angles[missing], center)
    physical = pipe
    if not pipe.config.physics_fill:  # At zero steps its networks do not run.
        physical = FCDMInpaintPipeline(**pipe.components, physics_fill=True)
    measured = subject.rows[:, ~missing]
    given = measured.__getitem__, rows, len(measured), angles[~missing], center
    options: dict[str, Any] = {"target_angles": angles, "beam": subject.beam, "adjacent": pipe.prior is not None}
    for name, model, steps in (("physics fill", physical, 0), ("FCDM", pipe, None)):
        filled[name] = np.stack([views for views, _ in model.stream(*given, num_inference_steps=steps, **options)])
    return filled


def score_fills(subject: Subject, pattern: str, ratio: float, filled: dict[str, np.ndarray]) -> list[ScoreLine]:
    """One row for each method."""
    rows, reference = [], subject.pair(subject.rows[subject.filled_rows])
    for method, estimate in filled.items():
        image, views = map(score, subject.pair(estimate), reference)
        rows.append(ScoreLine(subject.name, pattern, ratio, method, views.ssim, views.psnr, image.ssim, image.psnr))
    return rows


def draw_fills(subject: Subject, missing: np.ndarray, label: str, filled: dict[str, np.ndarray]) -> Image.Image:
    """Each method's slice with its sinogram below, between those of the measured views, by `label`, and of all."""
    full, order = subject.rows[subject.filled_rows], arc_order(subject.angles)
    panels = {label: np.where(missing[:, None], np.nan, full), **filled, subject.name: full}
    images, views = zip(*map(subject.pair, panels.values()), strict=True)
    return draw_panels(list(panels), [images, [one[order] for one in views]])


def format_table(rows: Sequence[ScoreLine]) -> str:
    """The means, in the paper's layout but with the slice first: the FBP's figure, then the sinogram's in brackets."""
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
        cells = [f"{m[2]:.3f} ({m[0]:.3f})" for m in means] + [f"{m[3]:.2f} ({m[1]:.2f})" for m in means]
        lines.append(f"{method:13}{mask:9}" + "".join(f"{cell:>15}" for cell in cells))
    return "\n".join(lines)


def is_table(path: str | os.PathLike) -> bool:
    """Whether `write_csv` wrote this file."""
    with open(path, "rb") as file:
        return file.readline(1000).strip() == ",".join(field.name for field in fields(ScoreLine)).encode()


def write_csv(path: str | os.PathLike, rows: Iterable[ScoreLine]) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(ScoreLine))
        for row in rows:
            # A spreadsheet would run a file name that begins like a formula.
            name = f"'{row.scan}" if row.scan.lstrip().startswith(("=", "+", "-", "@")) else row.scan
            writer.writerow([name, row.mask, row.ratio, row.method, *(f"{value:.4f}" for value in astuple(row)[4:])])
