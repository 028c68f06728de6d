"""The physics-guided losses of stage 1, on sinograms `(batch, 1, views, columns)`."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.angles import middle, view_shares
from ..physics import NufftProjector, Projector
from ..physics.projectors.base import ramp_filter, ramp_power


def absorption_weights(
    angles: np.ndarray, columns: int, center: float, device: torch.device, kind: type[Projector] = NufftProjector
) -> Tensor:
    """The map w with ⟨w, P⟩ = ∫ FBP(P) dx dy over the disc that every view sees, `(views, columns)`.

    The integral is linear in the sinogram, so w is the adjoint of FBP applied to that disc.
    """
    radius = min(center, columns - 1 - center)
    offset = torch.arange(columns, dtype=torch.float32, device=device) - middle(columns)
    disc = (radius + 0.5 - torch.hypot(offset[:, None], offset)).clamp(0, 1)
    chords = kind(angles[:1], columns, center).project(disc)  # A disc on the axis looks the same from every side.
    return ramp_filter(chords) * torch.as_tensor(view_shares(angles), dtype=torch.float32, device=device)[:, None]


def absorption_loss(sinograms: Tensor, weights: Tensor) -> Tensor:
    """L_absorp for each sample: how far each view's sum is from the reconstruction's, in mean square and per column."""
    total = (sinograms * weights).sum((-2, -1))
    return ((sinograms.sum(-1) - total[..., None]) / sinograms.shape[-1]).square().mean((-2, -1))


def frequency_loss(estimate: Tensor, truth: Tensor, domain: str = "image") -> Tensor:
    """L_freq for each sample.

    For "image" it is the error of the spectrum of μ, which by the Fourier slice theorem is the error of the views'
    spectra weighted by the ramp. For "sinogram" it is that of the sinogram's own 2D spectrum, which by Parseval's
    theorem equals the pixel loss. White errors cost the same in both.
    """
    if domain not in ("image", "sinogram"):
        raise ValueError(f"frequency_domain must be 'image' or 'sinogram', got {domain!r}.")
    if domain == "image":
        return ramp_power(estimate - truth).mean(-1)
    return torch.view_as_real(torch.fft.fft2(estimate - truth, norm="ortho")).square().sum(-1).mean((-3, -2, -1))


def error_likelihood(errors: Tensor, log_scale: Tensor) -> Tensor:
    """The negative log-likelihood of `errors` under a Laplace distribution whose standard deviation is predicted.

    Real errors have long tails, which would rule a Gaussian's. ±1.645 deviations hold 90% of either.
    """
    return log_scale + 2**0.5 * errors.abs() * (-log_scale.clamp(min=-8)).exp()


def doubt_loss(errors: Tensor, log_scale: Tensor, guided: Tensor | None) -> Tensor:
    """`error_likelihood`, or how far the prediction is from a guide's. Near their minima the two are curved alike."""
    return error_likelihood(errors.detach(), log_scale) if guided is None else (log_scale - guided).square() / 2
