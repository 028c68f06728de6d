"""PSNR and SSIM, as scikit-image computes them, with the truth's own range as the peak."""

from dataclasses import dataclass

import numpy as np

from ..geometry.angles import radii


@dataclass(frozen=True)
class Score:
    psnr: float
    ssim: float


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    error = np.square(np.subtract(truth, estimate, dtype=np.float64)).mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(float(np.ptp(truth)) ** 2 / error))


def score(estimate: np.ndarray, truth: np.ndarray) -> Score:
    from skimage.metrics import structural_similarity  # It brings scipy.stats, which the self-check is spared.

    truth, estimate = truth.astype(np.float64), estimate.astype(np.float64)
    return Score(psnr(estimate, truth), float(structural_similarity(truth, estimate, data_range=np.ptp(truth))))


def slice_psnr(image: np.ndarray, truth: np.ndarray, center: float) -> float:
    """Inside the circle that every view sees."""
    seen = radii(len(truth)) < min(center, len(truth) - 1 - center) - 2
    return psnr(image[seen], truth[seen])
