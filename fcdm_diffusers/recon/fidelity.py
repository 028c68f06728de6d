"""Giving back what the prior has smoothed away although the measured views hold it."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..models import SlicePriorModel
from ..physics.batches import as_batch
from ..physics.filters import rms
from .evidence import Slices, neighbours_of
from .statistics import binomial_blur

_SIGNIFICANT = 3.2  # Deviations of the correction around it.
_BLOCK = 8  # "Around it" is three such blocks wide.
_GAIN = 2.6  # Sparse views hold under half of a small feature's spectrum.
_NOISY = 1.3  # The size of the correction over that of the error, at which half as much is given back.


def default_fidelity(prior: SlicePriorModel) -> float:
    return 0.0 if prior.config.format_version == 2 else 0.5


def restraint(fidelity: float) -> float:
    """How far likely artefacts are held back: wholly up to a `fidelity` of a half, and not at all at 1."""
    return min(1, 2 - 2 * fidelity)


def pooled_correction(slices: Slices) -> Tensor:
    """The sum of the corrections of each slice and of the two beside it. A feature is in all three, noise is not."""
    own = as_batch([one.correction for one, _ in slices])
    return sum((other.correction * other.unit for other in neighbours_of(slices, 1).values()), own)


def given_back(correction: Tensor, pooled: Tensor, error: Tensor, fidelity: float) -> Tensor:
    """What is added to slices whose misfits have this `correction`, and of which the prior expects this `error`.

    Up to a `fidelity` of a half it is mostly what stands out from the noise in `pooled`, which costs little
    accuracy. A correction far larger than the error is nearly all noise, and would only add specks, so less of it is
    taken. Towards 1 it becomes the whole correction, noise and all, so that the slice fits the views best.
    """
    noisiness = (rms(correction) / (_NOISY * rms(error) + 1e-30)).clamp(max=1e3)
    trust = 1 - restraint(fidelity) * (1 - 1 / (1 + noisiness**6))
    strength = binomial_blur(pooled).abs_()
    blocks = avg_pool2d(strength.view(-1, 1, *pooled.shape[-2:]), _BLOCK, ceil_mode=True)
    usual = interpolate(avg_pool2d(blocks, 3, 1, 1, count_include_pad=False), pooled.shape[-2:], mode="bilinear")
    standing = strength.div_(usual.view_as(pooled).mul_(1.25 * _SIGNIFICANT).add_(1e-30)).square_().square_()
    everywhere, significant = fidelity**3, binomial_blur(standing.neg_().expm1_().neg_())
    return significant.mul_(_GAIN * min(1, 2 * fidelity) * (1 - everywhere)).add_(everywhere).mul_(trust * correction)
