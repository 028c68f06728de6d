"""A check that needs no ground truth: hide some measured views, fill them, and compare."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..geometry import FanBeam, Geometry
from ..geometry.angles import arc_order, match_angles, widest_gap
from ..physics.interpolation import bridge_gaps
from ..physics.projectors.base import ramp_filter
from ..physics.threads import loop_threads, loops_alone, side_by_side
from ..pipelines import FCDMInpaintPipeline
from ..pipelines.finding import settled_geometry
from ..pipelines.inputs import read_geometry
from ..recon.method import Method
from ..recon.options import Options
from ..recon.plan import ViewPlan
from ..recon.rows import FilledRow, ReadRow
from ..recon.trials import Trial, fit_error_scale
from ..recon.uncertainty import views_to_hide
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


@torch.no_grad()
def self_check(
    pipe: FCDMInpaintPipeline,
    measured: np.ndarray,
    angles: ArrayLike | None = None,
    center: float | ArrayLike | None = None,
    *,
    geometry: Geometry | None = None,
    views: int | None = None,
    beam: FanBeam | None = None,
    **options: Any,
) -> SelfCheck:
    """Check `pipe` on the measured `(slices, views, columns)` at `angles` (radians), each slice alone.

    With a `ConeBeam`, or the `geometry` of another trajectory, they are adjacent rows and are solved together.

    `center` is one number or one for each slice, and `options` go to the pipeline. `views`, the number that the
    filled scan will have, matters only to `denoise_gain`.
    """
    stack = torch.tensor(np.asarray(measured)).reshape(-1, *np.shape(measured)[-2:])
    geometry = replace(read_geometry(stack.shape, geometry, angles, center, beam, False), adjacent=False)
    if not geometry.is_settled:
        geometry = settled_geometry(geometry, ViewPlan.of(geometry), stack.__getitem__, pipe.device)
    gap, geometry = math.degrees(widest_gap(geometry.angles)), geometry.unrolled(geometry)[0]
    distinct = np.unique(
        match_angles(geometry.angles, geometry.angles)
    )  # A repeat of a hidden view would give it away.
    order = distinct[arc_order(geometry.angles[distinct])]
    stack, geometry = stack[:, order], geometry.select(order)
    angles, hidden = geometry.angles, views_to_hide(len(order))
    found = [warning] if (warning := geometry.gap_warning()) else []
    truth = stack[:, hidden].numpy()
    known = ~np.isnan(truth)
    if not known.any() or not np.ptp(truth[known]):
        return SelfCheck(None, None, 0, gap, tuple(found))

    every = np.arange(len(angles))  # They are in order already, and equal gaps could make a second sort differ.
    plan = ViewPlan(geometry, geometry, every, every, every)
    method = Method(pipe, geometry, Options.among(options).settled(pipe, geometry))
    # With rows between the measured views, as in the real fill, which is what the networks know.
    between = geometry.at(angles[:-1] + np.mod(np.diff(angles), 2 * math.pi) / 2)
    trials = _trials(method, plan.reader(stack.__getitem__, pipe.device), between)
    guess = np.stack([_guess(trial) for trial in trials])
    gains = [_denoise_gain(trial.filled, len(angles), max(views or geometry.columns, len(angles))) for trial in trials]
    gain = float(np.median([one for one in gains if one is not None])) if pipe.prior else None
    calibration = fit_error_scale(trials).weights if pipe.prior else None
    bridged = (bridge_gaps(part, part.isnan()).numpy() for part in stack[:, ~hidden].double())
    pairs = zip(bridged, geometry.row_centers, strict=True)
    lines = np.stack([linear(part, angles[~hidden], angles[hidden], at) for part, at in pairs])
    ours, plain = psnr(guess[known], truth[known]), psnr(lines[known], truth[known])
    if ours < plain - 0.005:
        found.append(
            f"On hidden views FCDM ({ours:.2f} dB) is worse than linear interpolation ({plain:.2f} dB). "
            "Check the angles and the axis, or fine-tune on full scans from this instrument."
        )
    return SelfCheck(min(ours, 200.0), min(plain, 200.0), int(hidden.sum()), gap, tuple(found), calibration, gain)


def _trials(method: Method, read: ReadRow, between: Geometry) -> list[Trial]:
    """On a CPU, slices that are small and independent go side by side, which is faster than sharing each one."""
    geometry, rows = method.geometry, range(method.geometry.rows)
    alone = geometry.couples_rows or geometry.columns > _WIDEST_SIDE_BY_SIDE
    if alone or method.pipe.device.type != "cpu" or (threads := min(loop_threads(), len(rows))) == 1:
        return list(method.trials(read, rows, between))
    with loops_alone(1):
        return list(side_by_side(lambda row: next(method.trials(read, rows[row : row + 1], between)), rows, threads))


def _guess(trial: Trial) -> np.ndarray:
    row = trial.filled.row
    return trial.filled.estimate[trial.hidden].cpu().double().numpy() * row.span + row.low


def _denoise_gain(filled: FilledRow, measured: int, views: int) -> float | None:
    """The noise of `measured` among so many `views` goes through FBP, and adds to the slice's predicted error."""
    if (fit := (row := filled.row).fit) is None:
        return None
    noise = (row.views - filled.estimate[: len(row.views)]).nan_to_num()
    added = float(ramp_filter(noise).square().mean()) * measured * (math.pi / views) ** 2
    return 10 * math.log10(1 + added / (fit.slice_variance() * fit.found.contrast**2))
