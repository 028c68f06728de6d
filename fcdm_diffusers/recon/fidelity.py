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
_SIGNIFICANT_IN_NOISE, _GAIN_IN_NOISE = 3.6, 0.7


def default_fidelity(prior: SlicePriorModel) -> float:
    return 0.0 if prior.config.format_version == 2 else 0.5


def restraint(fidelity: float) -> float:
    """How far likely artefacts are held back: wholly up to a `fidelity` of a half, and not at all at 1."""
    return min(1, 2 - 2 * fidelity)


def pooled_correction(slices: Slices) -> Tensor:
    """The sum of the corrections of each slice and of the two beside it. A feature is in all three, noise is not."""
    own = as_batch([one.correction for one, _ in slices])
    return sum((other.correction * other.unit for other in neighbours_of(slices, 1).values()), own)


def _significance(values: Tensor, deviations: float) -> Tensor:
    """From 0 to 1, where they stand about so many `deviations` above those around them."""
    strength = values.abs()
    blocks = avg_pool2d(strength.view(-1, 1, *values.shape[-2:]), _BLOCK, ceil_mode=True)
    usual = interpolate(avg_pool2d(blocks, 3, 1, 1, count_include_pad=False), values.shape[-2:], mode="bilinear")
    standing = strength.div_(usual.view_as(values).mul_(1.25 * deviations).add_(1e-30)).square_().square_()
    return standing.neg_().expm1_().neg_()


def given_back(correction: Tensor, pooled: Tensor, error: Tensor, fidelity: float) -> Tensor:
    """What is added to slices whose misfits have this `correction`, and of which the prior expects this `error`.

    Up to a `fidelity` of a half it is mostly what stands out from the noise in `pooled`, which costs little
    accuracy. A correction far larger than the error is nearly all noise, and would only add specks, so it is smoothed
    to the size of a small pore first. Towards 1 it becomes the whole correction, so that the slice fits the views best.
    """
    noisiness = (rms(correction) / (_NOISY * rms(error) + 1e-30)).clamp(max=1e3)
    trust = 1 - restraint(fidelity) * (1 - 1 / (1 + noisiness**6))
    everywhere, share = fidelity**3, min(1, 2 * fidelity)
    significant = binomial_blur(_significance(binomial_blur(pooled), _SIGNIFICANT))
    sharp = significant.mul_(_GAIN * share * (1 - everywhere)).add_(everywhere).mul_(trust * correction)
    smooth = binomial_blur(binomial_blur(pooled + correction))
    return sharp.addcmul_(
        _significance(smooth, _SIGNIFICANT_IN_NOISE), smooth.mul_((1 - trust) * (share * _GAIN_IN_NOISE / 4))
    )
