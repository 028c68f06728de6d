"""A check that needs no ground truth: hide some measured views, fill them, and compare."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..physics.geometry import arc_order, match_angles, widest_gap
from ..pipelines import FCDMInpaintPipeline
from ..pipelines.inputs import limited_angle_warning
from ..pipelines.uncertainty import views_to_hide
from .baselines import linear
from .metrics import psnr


@dataclass(frozen=True)
class SelfCheck:
    """PSNRs are in dB over the hidden views alone; `None` if no view can be spared, or the slices are blank."""

    psnr: float | None
    linear_psnr: float | None
    hidden_views: int
    widest_gap_degrees: float
    warnings: tuple[str, ...]


def self_check(
    pipe: FCDMInpaintPipeline, measured: np.ndarray, angles: np.ndarray, center: float, **options: Any
) -> SelfCheck:
    """Check `pipe` on the measured `(slices, views, columns)` at `angles` (radians). `options` go to the pipeline."""
    angles = np.asarray(angles, np.float64)
    distinct = np.unique(match_angles(angles, angles))  # A repeat of a hidden view would give it away.
    order = distinct[arc_order(angles[distinct])]
    measured, angles = np.asarray(measured)[..., order, :], angles[order]
    hidden = views_to_hide(len(angles))
    found = [warning] if (warning := limited_angle_warning(angles)) else []
    gap, truth = math.degrees(widest_gap(angles)), measured[..., hidden, :]
    if not hidden.any() or not np.ptp(truth):
        return SelfCheck(None, None, 0, gap, tuple(found))

    # With rows between the measured views, as in the real fill, which is what the networks know.
    between = angles[:-1] + np.mod(np.diff(angles), 2 * math.pi) / 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No view covers")  # Hiding views widens the gaps.
        kept, targets = measured[..., ~hidden, :], np.r_[angles[hidden], between]
        filled = pipe(kept, angles=angles[~hidden], target_angles=targets, center=center, **options)[0]
    ours = psnr(np.asarray(filled)[..., : hidden.sum(), :], truth)
    plain = psnr(linear(kept, angles[~hidden], angles[hidden], center), truth)
    if ours < plain - 0.005:
        found.append(
            f"On hidden views FCDM ({ours:.2f} dB) is worse than linear interpolation ({plain:.2f} dB). "
            "Check the angles and the axis, or fine-tune on full scans from this instrument."
        )
    return SelfCheck(min(ours, 200.0), min(plain, 200.0), int(hidden.sum()), gap, tuple(found))
