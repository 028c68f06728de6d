"""How a slice gains with the number of views: the table, its file and its picture."""

import csv
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import binary_dilation, binary_fill_holes, gaussian_filter
from skimage.metrics import structural_similarity

from ..geometry.angles import radii
from .figures import draw_panels
from .metrics import Score, psnr

METHODS = ("FCDM", "FBP")
_HEADINGS = "views,method,psnr,ssim"
_SIDE, _LEFT, _EDGE = 384, 52, 40  # pixels: of a chart, before its plot, and on the plot's other sides


@dataclass(frozen=True)
class Point:
    """Each method's result from so many views. FCDM has no score at the full count, where it is the reference."""

    views: int
    scores: dict[str, Score]
    slices: dict[str, np.ndarray]


def score_within(images: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
    """The mean over some slices, within the sample. Clean air around it would hide the loss of its detail."""
    scores = []
    for image, reference in zip(np.array(images, float), np.array(references, float), strict=True):
        inside = _sample_in(reference)
        similar = structural_similarity(reference, image, data_range=np.ptp(reference[inside]), full=True)[1]
        scores.append((psnr(image[inside], reference[inside]), similar[inside].mean()))
    return Score(*np.mean(scores, 0).tolist())


def _sample_in(image: np.ndarray) -> np.ndarray:
    """With its pores and a rim of two pixels, inside the slice's circle."""
    seen, smooth = radii(len(image)) < len(image) / 2 - 2, np.abs(gaussian_filter(image, 1.5))
    solid = seen & (smooth >= 0.1 * np.quantile(smooth[seen], 0.99))
    return seen & binary_fill_holes(binary_dilation(solid, iterations=2))


def views_for(points: Sequence[Point], method: str, least: float) -> int | None:
    """From how many views on a method keeps this PSNR, between the counts that were tried. None if it never does."""
    views, scores = np.array([(np.log(one.views), one.scores[method].psnr) for one in points if method in one.scores]).T
    kept = np.minimum.accumulate(scores[::-1])[::-1]
    return round(np.exp(np.interp(least, kept, views))) if kept[-1] >= least else None


def format_curve(points: Sequence[Point]) -> str:
    """`points` ascend, and end with the full scan."""
    *sparse, full = points
    lines = [
        f"Slices from fewer views, against that from all {full.views}: PSNR in dB (SSIM) within the sample",
        f"{'views':>7}{'FCDM':>16}{'FBP':>16}   views that FBP needs for as much",
    ]
    for point in points:
        scores = [point.scores.get(method) for method in METHODS]
        cells = "".join(f"{f'{one.psnr:.1f} ({one.ssim:.3f})' if one else '':>16}" for one in scores)
        needed = scores[0] and (views_for(points, "FBP", scores[0].psnr) or f"over {full.views}")
        lines.append(f"{point.views:>7}{cells}   {needed or ''}".rstrip())
    if (enough := views_for(sparse, "FCDM", full.scores["FBP"].psnr)) is None:
        lines.append(f"With {sparse[-1].views} views, the slice is further from it than FBP of all views is.")
    else:
        about = "or fewer" if enough == sparse[0].views else "or so"
        lines.append(f"{enough} views {about} give a slice that is as close to it as FBP of all views is.")
    return "\n".join(lines)


def is_curve(path: str | os.PathLike) -> bool:
    """Whether `write_curve` wrote this file."""
    with open(path, "rb") as file:
        return file.readline(1000).strip() == _HEADINGS.encode()


def write_curve(path: str | os.PathLike, points: Sequence[Point]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_HEADINGS.split(","))
        for point in points:
            writer.writerows(
                [point.views, name, f"{one.psnr:.4f}", f"{one.ssim:.4f}"] for name, one in point.scores.items()
            )


def draw_curve(points: Sequence[Point]) -> Image.Image:
    """The two charts, and to their right each count's slice by FCDM with that by FBP below."""
    charts = [_chart(points, "PSNR in dB", lambda one: one.psnr), _chart(points, "SSIM", lambda one: one.ssim)]
    rows: list[list[np.ndarray | Image.Image]] = [
        [chart, *(point.slices[method] for point in points)] for chart, method in zip(charts, METHODS, strict=True)
    ]
    return draw_panels(
        ["Against the full scan's slice", *(f"{one.views} views: FCDM, and FBP below" for one in points)], rows
    )


def _chart(points: Sequence[Point], title: str, value: Callable[[Score], float]) -> Image.Image:
    chart = Image.new("L", (_SIDE, _SIDE), 255)
    draw, font = ImageDraw.Draw(chart), ImageFont.load_default(13)
    values = [value(one) for point in points for one in point.scores.values()]
    low, high, logs = min(values), max(max(values), min(values) + 0.01), np.log([point.views for point in points])

    def place(views: float, height: float) -> tuple[float, float]:
        x = np.interp(np.log(views), logs[[0, -1]], [_LEFT, _SIDE - _EDGE])
        return float(x), float(np.interp(height, [low, high], [_SIDE - _EDGE, _EDGE]))

    draw.text((_LEFT, 12), f"{title}, by the number of views", 0, font)
    for height in np.linspace(low, high, 5):
        left, right = place(points[0].views, height), place(points[-1].views, height)
        draw.line([left, right], 220)
        draw.text((left[0] - 8, left[1]), f"{height:.3g}", 0, font, "rm")
    for point in points:
        draw.text((place(point.views, low)[0], _SIDE - _EDGE + 10), str(point.views), 0, font, "mt")
    for method, grey in zip(METHODS, (0, 140), strict=True):
        line = [place(point.views, value(point.scores[method])) for point in points if method in point.scores]
        draw.line(line, grey, 2)
        for x, y in line:
            draw.ellipse([x - 3, y - 3, x + 3, y + 3], grey)
        draw.text((line[-1][0] + 7, line[-1][1]), method, grey, font, "lm")
    return chart
