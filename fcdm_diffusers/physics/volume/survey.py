"""One survey for a whole scan. A ray crosses many slices, so air, contrast and noise cannot be a row's own."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..interpolation import bridge_gaps, missing_in
from ..survey import Survey, survey
from .stacks import Stack, Workspace, each, read_one

_SAMPLED_ROWS = 12


def bridged(views: Tensor) -> Tensor:
    """A row's `(views, columns)`, with straight lines across the pixels that are NaN."""
    return bridge_gaps(views, missing_in(views))


def survey_scan(work: Workspace, measured: Stack, center: float) -> tuple[Survey, float]:
    """The survey of a few rows, among them the object's tallest and widest; and its radius in columns."""

    row = partial(read_one, measured)

    def outline(index: int) -> list[Tensor]:
        found = survey(bridged(views := row(index)))
        height = found.profile.amax(0) * found.contrast + found.baseline
        return [height.fill_(-math.inf) if views.isnan().all() else height]

    outlines = work.make(each(outline), measured.cells, 16)[0].read(measured.cells).cpu()
    usable = np.flatnonzero(outlines[:, 0].isfinite())
    if not len(usable):
        raise ValueError("The scan holds no measured pixel at all.")
    outlines = outlines[usable] - outlines[usable].min()
    distances = (
        (torch.arange(outlines.shape[1], device="cpu") + 0.5) * row(0).shape[1] / outlines.shape[1] - center
    ).abs()
    shares = outlines / (outlines.max() + 1e-30)
    extremes = [shares.amax(1), ((shares > 0.06) * (distances + shares)).amax(1), shares[:, 0], shares[:, -1]]
    spread = ((np.arange(_SAMPLED_ROWS) + 0.5) * len(usable) / _SAMPLED_ROWS).astype(int)
    sample = usable[np.unique([*spread, *(int(values.argmax()) for values in extremes)])]

    found = survey(torch.cat([bridged(row(index)) for index in sample]))
    found = replace(found, slack=2.5 * found.noise * math.sqrt(found.profile.shape[1] / found.columns))
    by_row = [replace(found, profile=profile) for profile in found.profile.chunk(len(sample))]
    showing = [one for one in by_row if one.profile.max() > 0.06 + 2 * found.slack] or by_row
    # An object that leaves the detector in few rows is still cut off.
    return found, max(one.radius(center, shared=False) for one in showing)


def from_zero(found: Survey) -> Survey:
    """If no air is seen, the survey with 0 as its baseline, and not the lowest level.

    On a circle that level is put back by FBP. In a laminography it is a plate's own, and lies in the missing cone.
    """
    if found.sees_all or found.baseline <= 0 or not found.contrast:
        return found
    share = found.contrast / (found.contrast + found.baseline)
    scaled = {name: getattr(found, name) * share for name in ("noise", "change", "slack")}
    profile, contrast = 1 + (found.profile - 1) * share, found.contrast / share
    return replace(found, baseline=0.0, contrast=contrast, profile=profile, is_from_zero=True, **scaled)


def noise_across_rows(measured: Stack, found: Survey) -> float:
    """The noise of `measured`, which is in the units of `found`. Less of a fine object passes for it than in a row."""
    if len(rows := measured.cells) < 5:
        return found.noise
    blocks = torch.stack([measured.read(rows[(len(rows) - 5) * share // 6 :][:5]) for share in (1, 3, 5)])

    def deviation(by: int) -> float:
        steps = blocks.diff(dim=2)[:, ::by].diff(n=2, dim=1)[..., ::by].diff(n=2)
        return float(steps.abs().nanmedian().nan_to_num()) / (0.6745 * math.sqrt(72))

    # A scintillator blurs its noise over neighbouring pixels, and rows may be copies of each other.
    return max(deviation(1), 0.6 * deviation(2), 0.3 * found.noise)
