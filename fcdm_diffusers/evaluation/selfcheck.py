"""A check that needs no ground truth: hide some measured views, fill them, and compare."""

import math
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..calibration.axis import find_geometry
from ..geometry.angles import arc_order, match_angles, widest_gap
from ..physics import ConeBeam
from ..physics.interpolation import bridge_gaps
from ..physics.projectors.base import ramp_filter
from ..physics.threads import loop_threads, loops_alone, side_by_side
from ..pipelines import FCDMInpaintPipeline
from ..recon.cone import filler_for
from ..recon.inputs import ViewPlan, limited_angle_warning, read_centers
from ..recon.options import Options
from ..recon.slices import Row, read_rows
from ..recon.uncertainty import views_to_hide
from ..recon.views import Filler, Views, fit_calibration
from .baselines import linear
from .metrics import psnr

_WIDEST_SIDE_BY_SIDE = 1024  # columns. Wider slices would take too much memory together.


@dataclass(frozen=True)
class SelfCheck:
    """PSNRs are in dB over the hidden views alone; `None` if no view can be spared, or the slices are blank."""

    psnr: float | None
    linear_psnr: float | None
    hidden_views: int
    widest_gap_degrees: float
    warnings: tuple[str, ...]
    calibration: tuple[float, ...] | None = None
    """Scales the error bars of this scan's rows; `FCDMInpaintPipeline.stream` takes it."""
    denoise_gain: float | None = None
    """About how many dB the slice gains if the measured views are denoised too."""


def self_check(
    pipe: FCDMInpaintPipeline,
    measured: np.ndarray,
    angles: np.ndarray,
    center: float | ArrayLike,
    *,
    views: int | None = None,
    **options: Any,
) -> SelfCheck:
    """Check `pipe` on the measured `(slices, views, columns)` at `angles` (radians), each slice alone.

    With a `ConeBeam`, the slices are adjacent rows, and are solved together.

    `center` is one number or one for each slice, and `options` go to the pipeline. `views`, the number that the
    filled scan will have, matters only to `denoise_gain`.
    """
    angles, measured = np.asarray(angles, np.float64), np.asarray(measured)
    distinct = np.unique(match_angles(angles, angles))  # A repeat of a hidden view would give it away.
    order = distinct[arc_order(angles[distinct])]
    measured, angles = measured.reshape(-1, *measured.shape[-2:])[:, order], angles[order]
    hidden, centers = views_to_hide(len(angles)), read_centers(center, len(measured), measured.shape[2])
    found = [warning] if (warning := limited_angle_warning(angles)) else []
    gap, truth = math.degrees(widest_gap(angles)), measured[:, hidden]
    known = ~np.isnan(truth)
    if not known.any() or not np.ptp(truth[known]):
        return SelfCheck(None, None, 0, gap, tuple(found))

    # With rows between the measured views, as in the real fill, which is what the networks know.
    between = angles[:-1] + np.mod(np.diff(angles), 2 * math.pi) / 2
    calibration, gain = None, None
    if getattr(pipe, "prior", None) is None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No view covers")  # Hiding views widens the gaps.
            targets = np.r_[angles[hidden], between]
            filled = pipe(measured[:, ~hidden], angles=angles[~hidden], target_angles=targets, center=center, **options)
        guess = np.asarray(filled[0])[:, : hidden.sum()]
    else:
        guess, calibration, gain = _try_prior(pipe, measured, angles, centers, between, views, options)
    bridged = _bridged(measured[:, ~hidden])
    lines = np.stack(
        [linear(part, angles[~hidden], angles[hidden], at) for part, at in zip(bridged, centers, strict=True)]
    )
    ours, plain = psnr(guess[known], truth[known]), psnr(lines[known], truth[known])
    if ours < plain - 0.005:
        found.append(
            f"On hidden views FCDM ({ours:.2f} dB) is worse than linear interpolation ({plain:.2f} dB). "
            "Check the angles and the axis, or fine-tune on full scans from this instrument."
        )
    return SelfCheck(min(ours, 200.0), min(plain, 200.0), int(hidden.sum()), gap, tuple(found), calibration, gain)


def _bridged(measured: np.ndarray) -> np.ndarray:
    return np.stack([bridge_gaps(part, part.isnan()).numpy() for part in torch.tensor(measured, dtype=torch.float64)])


@torch.no_grad()
def _try_prior(
    pipe: FCDMInpaintPipeline,
    measured: np.ndarray,
    angles: np.ndarray,
    centers: np.ndarray,
    between: np.ndarray,
    views: int | None,
    options: dict[str, Any],
) -> tuple[np.ndarray, tuple[float, ...], float]:
    """The hidden views as filled; and from the same fill, the error bars' calibration and the gain of denoising."""
    given = {field.name: options[field.name] for field in fields(Options) if field.name in options}
    given["beam"] = find_geometry(_bridged(measured), angles, float(np.median(centers)), given.get("beam"))[1]
    every = np.arange(len(angles))  # They are in order already, and equal gaps could make a second sort differ.
    plan, columns = ViewPlan(angles, every, every, angles, every), measured.shape[2]
    filler = filler_for(pipe, angles, columns, centers, Options(**given).settled(pipe, len(angles), columns))
    rows = read_rows(torch.tensor(measured).__getitem__, range(len(measured)), plan, centers, pipe.device)
    trials = _trials(filler, list(rows), between)
    guess = [one.estimate[hidden].cpu().double().numpy() * one.row.span + one.row.low for one, hidden, _ in trials]
    filled = [trial for trial in trials if trial[0].row.span]
    gains = [_denoise_gain(one, len(angles), max(views or columns, len(angles))) for one, _, _ in filled]
    return np.stack(guess), fit_calibration(filled).weights, float(np.median(gains))


def _trials(filler: Filler, rows: list[Row], between: np.ndarray) -> list[tuple[Views, slice, Tensor]]:
    """On a CPU, slices that are small and independent go side by side, which is faster than sharing each one."""
    alone = isinstance(filler.options.beam, ConeBeam) or filler.columns > _WIDEST_SIDE_BY_SIDE
    if alone or filler.pipe.device.type != "cpu" or (threads := min(loop_threads(), len(rows))) == 1:
        return list(filler.without_hidden_views(rows, between))
    with loops_alone(1):
        return list(side_by_side(lambda row: next(filler.without_hidden_views([row], between)), rows, threads))


def _denoise_gain(filled: Views, measured: int, views: int) -> float:
    """The noise of `measured` among so many `views` goes through FBP, and adds to the slice's predicted error."""
    row = filled.row
    assert row.estimate is not None and row.error is not None
    noise = (row.views - filled.estimate[: len(row.views)]).nan_to_num()
    added = float(ramp_filter(noise).square().mean()) * measured * (math.pi / views) ** 2
    inside = row.estimate.frame.grid.disc > 0
    return 10 * math.log10(1 + added / (float(row.error[inside].square().mean()) * row.estimate.found.contrast**2))
