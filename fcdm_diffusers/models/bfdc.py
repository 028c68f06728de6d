"""Bidirectional frequency-domain convolution."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

BRANCHES = ("spatial", "detector", "angle", "2d")
_KNOTS = 17


def _interpolation(frequencies: Tensor, low: float) -> Tensor:
    """The matrix that takes values at even knots from `low` to 0.5 cycles a sample to `frequencies`."""
    at = (frequencies - low) / (0.5 - low) * (_KNOTS - 1)
    return (1 - (at[:, None] - torch.arange(_KNOTS, device=at.device, dtype=at.dtype)).abs()).clamp(min=0)


class SpectralConvolution(nn.Module):
    """F⁻¹(K · F(h)) along the axes `dims`. K is piecewise linear in the frequency, so it serves every shape."""

    def __init__(self, channels: int, dims: tuple[int, ...]) -> None:
        super().__init__()
        self.dims = dims
        self.knots = nn.Parameter(0.01 * torch.randn(2, channels, *(_KNOTS for _ in dims)))

    def forward(self, features: Tensor) -> Tensor:
        lengths = [features.shape[dim] for dim in self.dims]
        with torch.autocast(features.device.type, enabled=False):
            wide = features.to(torch.promote_types(features.dtype, torch.float32))
            frequencies = torch.fft.rfftfreq(lengths[-1], device=wide.device, dtype=wide.dtype)
            kernel = self.knots.to(wide.dtype) @ _interpolation(frequencies, 0).T
            if len(self.dims) == 2:
                frequencies = torch.fft.fftfreq(lengths[0], device=wide.device, dtype=wide.dtype)
                kernel = _interpolation(frequencies, -0.5) @ kernel
            else:
                kernel = kernel.unsqueeze(-1 if self.dims == (-2,) else -2)
            spectrum = torch.fft.rfftn(wide, dim=self.dims) * torch.complex(kernel[0], kernel[1])
            return torch.fft.irfftn(spectrum, lengths, dim=self.dims).to(features.dtype)


class BFDC(nn.Module):
    """l = h_s + α_detector · l_detector + α_angle · l_angle, on `(batch, channels, views, columns)`.

    Args:
        branches: which terms to use, from `BRANCHES`. Without "spatial", h_s is h itself. "2d" is the paper's
            ablation with one kernel over both axes, weighted by the sum of the two α.
    """

    def __init__(self, channels: int, branches: Sequence[str], alpha_detector: float, alpha_angle: float) -> None:
        super().__init__()
        if isinstance(branches, str) or not set(branches) <= set(BRANCHES):
            raise ValueError(f"bfdc_branches must be a list drawn from {BRANCHES}, got {branches!r}.")
        self.spatial: nn.Module = nn.Identity()
        if "spatial" in branches:
            self.spatial = convolution = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
            nn.init.dirac_(convolution.weight)  # A pretrained autoencoder then starts as it was.
        self.alphas = {"detector": alpha_detector, "angle": alpha_angle, "2d": alpha_detector + alpha_angle}
        axes = {"detector": (-1,), "angle": (-2,), "2d": (-2, -1)}
        self.spectral = nn.ModuleDict({n: SpectralConvolution(channels, axes[n]) for n in axes if n in branches})

    def forward(self, features: Tensor) -> Tensor:
        fused = self.spatial(features)
        for name, branch in self.spectral.items():
            fused = fused + self.alphas[name] * branch(features)
        return fused
