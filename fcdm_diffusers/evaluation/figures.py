"""Comparison pictures."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from ..geometry.angles import arc_order, radii
from ..physics import FanBeam, fbp

_PANEL, _LABEL, _GAP = 384, 26, 6

Target = str | os.PathLike | IO[bytes]


def reconstruct(sinogram: np.ndarray, angles: np.ndarray, center: float, beam: FanBeam | None = None) -> np.ndarray:
    """The FBP of the rows that are not NaN, zero outside the circle that the detector sees from every side."""
    present = np.isfinite(sinogram).all(1)
    image = fbp(torch.tensor(sinogram[present], dtype=torch.float32), angles[present], center, beam).numpy()
    return within_view(image, center)


def within_view(image: np.ndarray, center: float) -> np.ndarray:
    return image * (radii(len(image)) <= max(min(center, len(image) - 1 - center), 0.4 * len(image)))


def _panel(values: np.ndarray, window: np.ndarray) -> Image.Image:
    grey = np.nan_to_num((values - window[0]) / (np.ptp(window) or 1)).clip(0, 1)
    return Image.fromarray((255 * grey).astype(np.uint8)).resize((_PANEL, _PANEL), Image.Resampling.BOX)


def draw_panels(labels: Sequence[str], rows: Sequence[Sequence[np.ndarray | Image.Image]]) -> Image.Image:
    """Rows of images under their labels. The arrays of a row share the grey scale of its last one."""
    picture = Image.new("L", (len(labels) * (_PANEL + _GAP) + _GAP, _LABEL + len(rows) * (_PANEL + _GAP)), 255)
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(16)
    for row, images in enumerate(rows):
        window = np.nanquantile(np.asarray(images[-1]), [0.005, 0.998])
        for column, image in enumerate(images):
            panel = image if isinstance(image, Image.Image) else _panel(image, window)
            picture.paste(panel, (_GAP + column * (_PANEL + _GAP), _LABEL + row * (_PANEL + _GAP)))
    for column, label in enumerate(labels):
        draw.text((_GAP + column * (_PANEL + _GAP), 4), label, fill=0, font=font)
    return picture


def draw_comparison(
    sinograms: Mapping[str, np.ndarray], angles: np.ndarray, center: float, beam: FanBeam | None = None
) -> Image.Image:
    """Each sinogram's FBP under its label, with the sinogram below."""
    angles = np.asarray(angles, np.float64)
    order = arc_order(angles)
    views = [sinogram[order] for sinogram in sinograms.values()]
    return draw_panels(list(sinograms), [[reconstruct(one, angles[order], center, beam) for one in views], views])


def save_slices(path: Target, slices: Mapping[str, np.ndarray]) -> None:
    """Save a PNG of labelled slices, on the grey scale of the last one."""
    save_pictures(path, [draw_panels(list(slices), [list(slices.values())])])


def save_pictures(path: Target, pictures: list[Image.Image]) -> None:
    """Save pictures one below the other, as PNG."""
    sheet = Image.new("L", (max(picture.width for picture in pictures), len(pictures) * pictures[0].height), 255)
    for place, picture in enumerate(pictures):
        sheet.paste(picture, (0, place * picture.height))
    sheet.save(path, "PNG", optimize=True)


def is_sheet(path: str | os.PathLike) -> bool:
    """Whether `save_pictures` wrote this file: a grey PNG as wide as whole panels, within a white frame."""
    with suppress(OSError, Image.DecompressionBombError), Image.open(path, formats=["PNG"]) as picture:
        if picture.mode == "L" and picture.width % (_PANEL + _GAP) == _GAP and picture.height > _PANEL:
            grey = np.asarray(picture)
            return bool((grey[-_GAP:] == 255).all() and (grey[_LABEL : _LABEL + _PANEL, :_GAP] == 255).all())
    return False


def save_comparison(
    path: Target,
    sinograms: Mapping[str, np.ndarray],
    angles: np.ndarray,
    center: float,
    beam: FanBeam | None = None,
) -> None:
    """Save a PNG of labelled `(views, columns)` sinograms and their FBP slices. Rows of NaN are missing views."""
    save_pictures(path, [draw_comparison(sinograms, angles, center, beam)])
