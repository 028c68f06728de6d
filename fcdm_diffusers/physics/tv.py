"""Reconstruction from few views with total variation, on one grid."""

import copy
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.angles import Centers, disc
from . import compiled
from .projectors.base import Projector, fft_length
from .projectors.fan import FanProjector
from .projectors.fourier import FourierSlices
from .projectors.spectra import Spectrum, half_band


def root_of_ray_weights(projector: Projector, device: torch.device) -> Tensor | None:
    rays = projector.ray_weights()
    return None if rays is None else torch.as_tensor(np.sqrt(rays), dtype=torch.float32, device=device)


def filter_views(views: Tensor, response: Tensor, rays: Tensor | None) -> Tensor:
    """Filter each view by its own `response`. `rays` weigh it before and after, which keeps the map symmetric."""
    spectra = torch.fft.rfft(views if rays is None else views * rays)[..., : response.shape[1]]
    filtered = torch.fft.irfft(spectra * response, views.shape[-1])
    return filtered if rays is None else filtered * rays


class TVGrid:
    """Minimises ½‖Ax − y‖²_W + weight · TV(x) over the disc inscribed in a projector's image.

    W is the ramp, weighted by each view's share of the directions and capped where neighbouring views stop
    overlapping in Fourier space. That brings AᵀWA near a projection, so few iterations suffice. For a
    parallel beam AᵀWA is a convolution, so an iteration is two FFTs; a fan is projected in
    every iteration. The detector must cover the whole disc.
    """

    def __init__(self, projector: Projector, device: torch.device) -> None:
        self.projector, size, pixel = projector, projector.size, projector.pixel
        slices = FourierSlices(projector.angles, projector.columns, size, pixel)
        ramp = np.outer(projector.shares(), np.maximum(slices.frequencies, 0.25 / projector.columns))
        weights = np.minimum(ramp, 1 / (size * pixel)) / pixel**2
        self._weights = torch.as_tensor(weights, dtype=torch.float32, device=device)
        self.disc = torch.as_tensor(disc(size), dtype=torch.float32, device=device)
        self._padded = padded = fft_length(2 * size - 1)
        self._spectrum = Spectrum(self.disc.new_ones(size), padded, np.arange(padded), half_band(padded))
        self._rays = root_of_ray_weights(projector, device)
        self._kernel = None if isinstance(projector, FanProjector) else self._normal_kernel(slices)
        if isinstance(projector, FanProjector):  # W passes no more than columns as wide as the pixels hold.
            self._binned = projector.with_columns(min(fft_length(2 * weights.shape[1]), projector.columns))
            self._binned_rays = root_of_ray_weights(self._binned, device)
        self._norm = self._estimate_norm()
        self._weights /= self._norm
        if self._kernel is not None:
            self._kernel /= self._norm

    def about(self, center: Centers) -> "TVGrid":
        """The same grid with its axis moved by up to a column, at no cost."""
        moved = copy.copy(self)
        moved.projector = self.projector.about(center)
        return moved

    def _estimate_norm(self) -> float:
        """AᵀWA's largest eigenvalue, by power iteration. It is about 2, and more where views come in clusters."""
        noise = np.random.default_rng(0).standard_normal(self.disc.shape, np.float32)
        image = torch.as_tensor(noise, device=self.disc.device)
        for _ in range(8):
            image = self.normal(image / image.norm()) * self.disc
        return max(2.0, 1.1 * float(image.norm()))

    def _normal_kernel(self, slices: FourierSlices) -> Tensor:
        """The transposed spectrum of AᵀWA's kernel, read off its response to the two top corner pixels."""
        size, padded = self.projector.size, self._padded
        corners = self.disc.new_zeros(2, size, size)
        corners[0, 0, 0] = corners[1, 0, -1] = 1
        right, left = slices.adjoint(slices.forward(corners) * self._weights)
        kernel = self.disc.new_zeros(padded, padded)
        kernel[:size, :size] = right
        kernel[:size, padded - size + 1 :] = left[:, :-1]
        kernel[0] /= 2  # The kernel is even: the real part below adds its other half, and this row again.
        half = torch.fft.rfft2(kernel.T).real * (2 / padded**2)
        half[:, 1:-1] *= 2  # They stand for their opposites too.
        return pad(half, [0, self._spectrum.shape[1] - half.shape[1]]).to(torch.complex64)

    def normal(self, image: Tensor) -> Tensor:
        """AᵀWA, scaled to a norm of at most one."""
        if self._kernel is None:
            views = filter_views(self._binned.project(image), self._weights, self._binned_rays)
            return self._binned.backproject(views.mul_((self.projector.columns / self._binned.columns) ** 3))
        return self._spectrum.adjoint(self._spectrum.of(image).mul_(self._kernel))

    def weigh(self, views: Tensor) -> Tensor:
        """W, on the scale of `normal`."""
        return filter_views(views, self._weights, self._rays)

    def objective(self, image: Tensor, misfit: Tensor, weight: float) -> Tensor:
        """What `solve` minimises, for each image."""
        variation = torch.hypot(image.diff(dim=-2)[..., 1:], image.diff(dim=-1)[..., 1:, :]).sum((-2, -1))
        return self._norm * (misfit * self.weigh(misfit)).sum((-2, -1)) / 2 + weight / self.projector.pixel * variation

    def solve(
        self, image: Tensor, misfit: Tensor, weight: float | Tensor, iterations: int, positive: bool, updates: int = 1
    ) -> Tensor:
        """Run FISTA from `image`, whose projection falls short of the data by `misfit`."""
        pull = self.projector.backproject(self.weigh(misfit))
        return self.descend(image, pull, weight, iterations, positive, updates)

    def descend(
        self, image: Tensor, pull: Tensor, weight: float | Tensor, iterations: int, positive: bool, updates: int = 1
    ) -> Tensor:
        """`solve`, given the weighted back-projection of the misfit. `pull` is overwritten.

        The proximal step of TV is so many `updates` of its dual, warm-started from the iteration before. One serves
        for a dozen iterations. Under a strong weight, the momentum of a longer run makes its error grow.
        """
        data = pull.add_(normal := self.normal(image)).contiguous()
        inverse_radius = torch.zeros_like(data).add_((self._norm * self.projector.pixel / weight) ** 2)
        dual = data.new_zeros(3, *data.shape)
        ahead, image, pace = image, torch.empty_like(data).copy_(image), 1.0
        step, least = _step_for(data), 0.0 if positive else -math.inf
        for done in range(iterations):
            normal = self.normal(ahead) if done else normal
            descent = torch.add(data, ahead, out=torch.empty_like(data)).sub_(normal)
            last, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
            for _ in range(updates - 1):
                step(descent.clone(), image.clone(), dual, inverse_radius, self.disc, least, 0.0)
            step(descent, image, dual, inverse_radius, self.disc, least, (1 - last) / pace)
            ahead = descent
        return image


def _step_for(like: Tensor) -> compiled.Loop:
    if compiled.runs_fused(like):
        from .fused.variation import step_slices

        return step_slices
    return _compiled_step if compiled.runs_compiled(like) else _step


def _step(
    descent: Tensor, image: Tensor, dual: Tensor, inverse_radius: Tensor, disc: Tensor, least: float, back: float
) -> None:
    """The proximal step, in place. `descent` becomes the next point ahead, the share `back` of the way to the last.

    `dual` holds the dual field's two components and its divergence.
    """
    down, right, divergence = dual
    trial = divergence.add_(descent).clamp_(min=least).mul_(disc)
    down[..., :-1, :].add_(trial[..., 1:, :] - trial[..., :-1, :], alpha=1 / 8)
    right[..., :-1].add_(trial[..., 1:] - trial[..., :-1], alpha=1 / 8)
    shrink = (down * down).addcmul_(right, right).mul_(inverse_radius).clamp_(min=1).rsqrt_()
    torch.add(down.mul_(shrink), right.mul_(shrink), out=divergence)
    divergence[..., 1:, :].sub_(down[..., :-1, :])
    divergence[..., 1:].sub_(right[..., :-1])
    new = (descent + divergence).clamp_(min=least).mul_(disc)
    torch.lerp(new, image, back, out=descent)
    image.copy_(new)


def _compiled_step(
    descent: Tensor, image: Tensor, dual: Tensor, inverse_radius: Tensor, disc: Tensor, least: float, back: float
) -> None:
    planes = (part.numpy().reshape(-1, *disc.shape) for part in (descent, image, *dual, inverse_radius))
    _step_by_rows(*planes, disc.numpy(), np.float32(least), np.float32(back))


@compiled.compiled
def _step_by_rows(
    descent: np.ndarray,
    image: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
    divergence: np.ndarray,
    inverse_radius: np.ndarray,
    disc: np.ndarray,
    least: float,
    back: float,
) -> None:
    """`_step`, a row at a time. The trial image runs one row ahead, and repeats its last row and column."""
    size, one, eighth = len(disc), np.float32(1), np.float32(1 / 8)
    trials, nothing = np.zeros((2, size + 1), image.dtype), np.zeros(size, image.dtype)
    for at in range(len(image)):
        for row in range(-1, size):
            here, below, following = trials[row % 2], trials[(row + 1) % 2], min(row + 1, size - 1)
            for x in range(size):
                below[x] = max(divergence[at, following, x] + descent[at, following, x], least) * disc[following, x]
            below[size] = below[size - 1]
            if row < 0:
                continue
            downs, rights, sums, radii = down[at, row], right[at, row], divergence[at, row], inverse_radius[at, row]
            for x in range(size):
                first, second = downs[x] + eighth * (below[x] - here[x]), rights[x] + eighth * (here[x + 1] - here[x])
                shrink = one / np.sqrt(max((first * first + second * second) * radii[x], one))
                downs[x], rights[x] = first * shrink, second * shrink
            above = down[at, row - 1] if row else nothing
            sums[0] = downs[0] + rights[0] - above[0]
            for x in range(size - 1):
                sums[x + 1] = downs[x + 1] + rights[x + 1] - above[x + 1] - rights[x]
            ahead, last, inside = descent[at, row], image[at, row], disc[row]
            for x in range(size):
                new = max(ahead[x] + sums[x], least) * inside[x]
                ahead[x], last[x] = new + back * (last[x] - new), new
