"""A slice on its way from the measured views: its grid, the coarse TV pass, and what an image leaves unexplained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..geometry.angles import disc, is_limited, radii, turn_of
from ..geometry.beams import FanBeam
from .filters import median5, median_view, narrow_peaks, robust_rms
from .interpolation import bridge_gaps, interpolate_views, pad_views, sample_columns
from .operators import make_projector
from .projectors.base import Projector, fft_length
from .projectors.parallel import NufftProjector
from .stripes import Stripes, find_stripes
from .survey import Survey, survey
from .tv import TVGrid, filter_views, root_of_ray_weights

_SIZE_STEP = 8
_CUBIC = (-9 / 256, 67 / 256, 225 / 256, -27 / 256)


@dataclass(frozen=True)
class _Start:
    passes: tuple[tuple[int, int], ...]
    """Coarse to fine: the grid's divisor, and the iterations."""
    strength: float
    """A factor on the survey's weight of total variation."""
    updates: int
    """Of its dual in each iteration."""
    drops_stripes: bool


_USUAL = _Start(((4, 10), (4, 10), (2, 15)), 3, 1, True)
# Total variation fills a missing wedge slowly. Over a short arc, a wall keeps its column like a stripe.
_IN_A_WEDGE = _Start(((4, 30), (4, 30), (2, 30), (2, 30)), 0.9, 2, False)


def grid_pixel(views: int, columns: int) -> float:
    """A pixel's width in columns. On a wide detector, few views cannot fix more than four unknowns a measurement."""
    return max(1.0, columns / max(640, 2 * math.sqrt(views * columns)))


@dataclass(eq=False)
class Plane:
    """What the prior is told of a slice's grid."""

    disc: Tensor
    sparsity: Tensor
    """Each pixel's radius times the angular step."""
    pixel: float
    shares: np.ndarray
    """The range of directions that each view stands for."""


class Grid(Plane):
    """A disc of `size` pixels about the axis, seen by a detector that is widened to cover it.

    It is built about the middle of that detector, so that slices with different axes can share it.
    """

    def __init__(self, projector: Projector, step: float, device: torch.device) -> None:
        self.projector, size, pixel = projector, projector.size, projector.pixel
        frequencies = np.maximum(np.arange(math.ceil(projector.columns / 2 / pixel)), 0.25) / projector.columns
        # On either side, a view stands for the spectrum half way to the next view, or as far as it can tell.
        reach = np.minimum(projector.half_shares()[..., None] * frequencies, 0.5 / (size * pixel)).sum(0)
        self.response, self.disc, self.sparsity = (
            torch.as_tensor(values, dtype=torch.float32, device=device)
            for values in (reach / pixel**2, disc(size), radii(size) * step)
        )
        self.pixel, self.shares = pixel, projector.shares()
        self.rays = root_of_ray_weights(projector, device)

    def unseen(self, first: int, columns: int, missing: Tensor | None = None) -> Tensor:
        """Each pixel's share of rays that miss a detector of `columns` from `first` on, or meet a `missing` pixel."""
        lost = self.disc.new_ones(len(self.projector.angles), self.projector.columns)
        lost[:, first : first + columns] = 0 if missing is None else missing
        return self.projector.backproject(lost).div_(len(lost) * self.projector.pixel**2).mul_(self.disc)


@dataclass(frozen=True)
class Frame:
    """Where one slice lies: its grid, and the real detector within the widened one."""

    grid: Grid
    projector: Projector
    center: float
    columns: int
    radius: float
    """How far the disc's shadow reaches from the axis, in columns."""

    @property
    def detector(self) -> slice:
        margin = round(self.projector.center - self.center)
        return slice(margin, margin + self.columns)

    def wide_columns(self, like: Tensor) -> Tensor:
        """The real detector's index of each column of the widened one."""
        return torch.arange(self.projector.columns, dtype=like.dtype, device=like.device) - self.detector.start

    def widen(self, views: Tensor, power: int = 2) -> Tensor:
        return pad_views(views, self.detector.start, self.projector.columns, self.center, self.radius, power)

    def project(self, images: Tensor) -> Tensor:
        return self.projector.project(images)[..., self.detector]

    def invert(self, views: Tensor) -> Tensor:
        """An FBP that leaves out the detail which these views are too few to place, and so has few streaks."""
        filtered = filter_views(self.widen(views), self.grid.response, self.grid.rays)
        return self.projector.backproject(filtered) * self.grid.disc


@dataclass(frozen=True)
class Estimate:
    """A slice so far. Views are in the survey's units, with air at 0 and the object's height as 1."""

    views: Tensor
    """The measured `(views, columns)`, with straight lines across `missing`."""
    missing: Tensor | None
    """The pixels that were not measured, if any."""
    found: Survey
    frame: Frame
    unseen: Tensor
    """For each pixel of the slice, the share of its rays that were not measured."""
    image: Tensor
    step: Tensor
    """The last change of `image`."""

    @property
    def grid(self) -> Grid:
        return self.frame.grid

    def advanced(self, step: Tensor) -> "Estimate":
        step = step * self.frame.grid.disc
        return replace(self, image=self.image + step, step=step)

    @cached_property
    def misfit(self) -> Tensor:
        """What `image` leaves unexplained of `views`. A pixel that was not measured adds nothing of its own."""
        return bridge_gaps(self.views - self.frame.project(self.image), self.missing)

    @cached_property
    def stripes(self) -> Stripes:
        return find_stripes(self.misfit.detach())

    @property
    def rings(self) -> Tensor:
        """What the narrow stripes would put into the slice."""
        narrow = self.stripes.narrow
        return self.frame.invert(narrow.expand_as(self.views)) if narrow.any() else torch.zeros_like(self.image)

    @cached_property
    def clean_misfit(self) -> Tensor:
        """The misfit, narrow stripes and outliers aside."""
        return without_outliers(self.misfit - self.stripes.narrow, 5, 0.04)

    @cached_property
    def correction(self) -> Tensor:
        """What the image lacks to fit the views."""
        return self.frame.invert(self.clean_misfit)


def without_outliers(misfit: Tensor, deviations: float, least: float) -> Tensor:
    limit = max(deviations * robust_rms(misfit), least)
    return misfit.clamp(-limit, limit)


def spare_edges(image: Tensor) -> Tensor:
    """A factor on the TV weight that is small where the image so far has edges, so that they keep their height."""
    slope = avg_pool2d(torch.hypot(*torch.gradient(image))[None], 3, 1, 1)[0]
    return 2 / (1 + slope / (float(slope.square().mean().sqrt()) + 1e-20))


def is_one_sided(angles: np.ndarray, columns: int, center: float) -> bool:
    """Whether this is a full turn with its axis near an edge of the detector, to widen the field of view."""
    return turn_of(angles) > math.pi and abs(center - columns / 2) > 0.1 * columns


def borrow_opposite(misfit: Tensor, widened: Tensor, angles: np.ndarray, at: Tensor, center: float) -> Tensor:
    """With the axis near an edge, the rays at the columns `at` that miss the detector were seen half a turn later."""
    mirrored, last = 2 * center - at, misfit.shape[-1] - 1
    opposite = interpolate_views(misfit, angles, angles + math.pi, center)
    seen_later = ((at < 0) | (at > last)) & (mirrored >= 0) & (mirrored <= last)
    return torch.where(seen_later, sample_columns(opposite, mirrored), widened)


class SliceSolver:
    """Starts slices that share their angles. Plans and kernels are built once and kept, whatever each slice's axis.

    Args:
        angles: of the measured views, in radians, in order along the scan's arc.
        columns: the detector's width.
        beam: a fan with its sense, or `None` for a parallel beam.
        kind: the class that projects a parallel beam.
        pixel: a pixel's width in columns, the same for all slices; by default `grid_pixel`.
    """

    def __init__(
        self,
        angles: np.ndarray,
        columns: int,
        beam: FanBeam | None = None,
        kind: type[Projector] = NufftProjector,
        pixel: float | None = None,
    ) -> None:
        self.angles, self.columns, self.beam = angles, columns, beam
        self.pixel = pixel or grid_pixel(len(angles), columns)
        self._plans, self._start = _Plans(beam, kind), _IN_A_WEDGE if is_limited(angles) else _USUAL

    def frame(self, size: int, center: float, device: torch.device, angles: np.ndarray | None = None) -> Frame:
        """The frame of a slice of `size` pixels, at the measured angles or at others."""
        radius = self._shadow(size * self.pixel / 2)
        width = fft_length(32 * math.ceil((max(radius, center + 1, self.columns - center) + 8) / 16))
        key = (self.angles if angles is None else angles).tobytes(), width, size, self.pixel, device
        grid = self._plans.grid(*key)
        return Frame(grid, self._plans.about(grid.projector, width // 2 + center % 1), center, self.columns, radius)

    def _shadow(self, radius: float) -> float:
        """How far from the axis, in columns, a disc of `radius` reaches on the detector."""
        return radius / math.sqrt(1 - min(radius / self.beam.focal_length, 0.9) ** 2) if self.beam else radius

    def _size(self, found: Survey, center: float) -> int:
        radius = found.radius(center)
        if self.beam:
            radius = float(self.beam.offsets(radius, 0))
        return _SIZE_STEP * max(2, math.ceil(2 * radius / self.pixel / _SIZE_STEP))

    def blank(self, views: Tensor, center: float) -> Estimate:
        """An empty slice for the measured `(views, columns)`, which are NaN where a pixel was not measured."""
        missing = views.isnan() if views.isnan().any() else None
        views = bridge_gaps(views, missing)
        found = survey(views)
        found = replace(found, slack=2.5 * found.noise * math.sqrt(found.profile.shape[1] / found.columns))
        frame = self.frame(self._size(found, center), center, views.device)
        start = frame.detector.start
        if missing is None:
            unseen = self._plans.unseen(frame.grid, start, self.columns)
        else:
            unseen = frame.grid.unseen(start, self.columns, missing)
        empty = torch.zeros_like(unseen)
        return Estimate(
            found.normalise(views) if found.contrast else 0 * views, missing, found, frame, unseen, empty, empty
        )

    def start(self, blanks: Sequence[Estimate]) -> list[Estimate]:
        """Reconstruct with total variation, on grids from coarse to fine. Like slices go in one batch."""

        def kind(estimate: Estimate) -> tuple:
            return len(estimate.image), estimate.found.sees_air, self.beam and estimate.frame.center

        return [done for _, alike in groupby(blanks, kind) for done in self._start_alike(list(alike))]

    def _start_alike(self, blanks: list[Estimate]) -> list[Estimate]:
        size, like = len(blanks[0].image), blanks[0].image
        images = before = like.new_zeros(len(blanks), size // 4, size // 4)
        for number, (divisor, iterations) in enumerate(self._start.passes):
            grids = []
            for blank in blanks:
                wide = blank.frame.projector
                shared = self._plans.tv(
                    self.angles.tobytes(), wide.columns, size // divisor, self.pixel * divisor, like.device
                )
                grids.append(shared.about(wide.center))
            before = images = _resized(images, size // divisor) * grids[0].disc
            pulls = torch.stack([self._pull(*parts, number) for parts in zip(blanks, grids, images, strict=True)])
            weights = like.new_tensor(
                [self._start.strength * blank.found.tv_weight / (size * self.pixel) for blank in blanks]
            )
            weights = weights[:, None, None]
            if divisor < self._start.passes[0][0]:
                weights = weights * torch.stack([spare_edges(image) for image in images])
            images = grids[0].descend(images, pulls, weights, iterations, blanks[0].found.sees_air, self._start.updates)
        images, steps = (
            (_doubled(part) if divisor > 1 else part) * blanks[0].frame.grid.disc for part in (images, images - before)
        )
        return [
            replace(blank, image=image, step=step) for blank, image, step in zip(blanks, images, steps, strict=True)
        ]

    def _pull(self, blank: Estimate, tv: TVGrid, image: Tensor, number: int) -> Tensor:
        """The weighted back-projection of what `image` lacks before pass `number`, stripes and outliers aside."""
        frame = blank.frame
        if number:
            misfit = bridge_gaps(blank.views - tv.projector.project(image)[:, frame.detector], blank.missing)
            stripes = narrow_peaks(median_view(misfit)) if self._start.drops_stripes else 0
            misfit = without_outliers(misfit - stripes, 4, 0.1)
        else:
            misfit = median5(blank.views)
        widened = frame.widen(misfit, 2 if number else 1)
        coarsest = self._start.passes[number][0] == self._start.passes[0][0]
        if coarsest and self.beam is None and is_one_sided(self.angles, self.columns, frame.center):
            widened = borrow_opposite(misfit, widened, self.angles, frame.wide_columns(misfit), frame.center)
        return tv.projector.backproject(tv.weigh(widened))

    def project(self, estimate: Estimate, images: Tensor, angles: np.ndarray) -> Tensor:
        """Images on the grid of `estimate`, seen from other angles."""
        return self.frame(len(estimate.image), estimate.frame.center, images.device, angles).project(images)


def _doubled(images: Tensor) -> Tensor:
    """torch's bicubic interpolation to twice the size, several times as fast."""
    for _ in range(2):
        padded = torch.cat([images[:, :1]] * 2 + [images] + [images[:, -1:]] * 2, 1)
        rows = padded.unfold(1, images.shape[1], 1).movedim(-1, 2).unbind(1)
        both = images.new_zeros(len(images), images.shape[1], 2, images.shape[2])
        for weight, before, after in zip(_CUBIC, rows, reversed(rows), strict=False):
            both[:, :, 0].add_(before, alpha=weight)
            both[:, :, 1].add_(after, alpha=weight)
        images = both.flatten(1, 2).mT
    return images.contiguous()


def _resized(images: Tensor, size: int) -> Tensor:
    return images if images.shape[-1] == size else interpolate(images[:, None], (size, size), mode="bilinear")[:, 0]


class _Plans:
    """The grids and projectors in use. Angles are passed as bytes, which can be hashed."""

    def __init__(self, beam: FanBeam | None, kind: type[Projector]) -> None:
        def projector(angles: bytes, width: int, size: int, pixel: float) -> Projector:
            return make_projector(np.frombuffer(angles), width, width // 2 + 0.5, size, pixel, beam, kind)

        def grid(angles: bytes, width: int, size: int, pixel: float, device: torch.device) -> Grid:
            plain = projector(angles, width, size, pixel)
            return Grid(plain, float(np.square(plain.shares()).sum() / math.pi), device)

        def tv(angles: bytes, width: int, size: int, pixel: float, device: torch.device) -> TVGrid:
            return TVGrid(projector(angles, width, size, pixel), device)

        self.grid, self.tv = lru_cache(maxsize=6)(grid), lru_cache(maxsize=6)(tv)
        self.unseen = lru_cache(maxsize=2)(Grid.unseen)
        self.about = lru_cache(maxsize=4)(lambda plain, center: plain.about(center))
