"""A slice on its way from the measured views: its grid, the coarse TV pass, and what an image leaves unexplained."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..geometry.angles import Centers, disc, is_limited, radii, turn_of
from ..geometry.beams import FanBeam
from .batches import as_batch, batched, centers_of, may_hold, per_row, stacked, stacked_masks, table
from .filters import BOTH, clipped, median5, median_view, narrow_peaks, rms, robust_rms
from .interpolation import bridge_gaps, interpolate_views, missing_in, pad_views, sample_columns
from .operators import make_projector
from .projectors.base import Projector, fft_length
from .projectors.parallel import NufftProjector
from .stripes import Stripes, find_stripes
from .survey import Survey, surveys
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
        views, beyond = len(self.shares), self.projector.columns - first - columns
        lost = self.disc.new_zeros(views, columns) if missing is None else missing.to(self.disc)
        shares = self.projector.backproject(pad(lost, [first, beyond], value=1))
        return shares.div_(views * self.pixel**2).mul_(self.disc)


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
    def kind(self) -> tuple[int, int, float]:
        """The same for slices that can share a frame."""
        return self.projector.size, self.projector.columns, self.projector.sharing(self.center)

    def about(self, estimates: Sequence["Estimate"]) -> "Frame":
        """This frame for a batch of its `kind`, in which each slice has its own axis."""
        centers = centers_of([one.frame.center % 1 + self.projector.columns // 2 for one in estimates])
        return replace(self, projector=self.projector.about(centers)) if np.ndim(centers) else self

    @property
    def centers(self) -> Centers:
        return self.projector.center - self.detector.start

    @property
    def detector(self) -> slice:
        margin = self.projector.columns // 2 - math.floor(self.center)
        return slice(margin, margin + self.columns)

    def widen(self, views: Tensor, power: int = 2) -> Tensor:
        return pad_views(views, self.detector.start, self.projector.columns, self.centers, self.radius, power)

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
    is_of_volume = has_missing_cone = False

    @property
    def grid(self) -> Grid:
        return self.frame.grid

    @cached_property
    def _among(self) -> tuple["_Misfits", int]:
        """Its batch and its place there. It is alone unless `with_images` made it."""
        return _Misfits([self]), 0

    @property
    def misfit(self) -> Tensor:
        """What `image` leaves unexplained of `views`. A pixel that was not measured adds nothing of its own."""
        return self._among[0].whole[self._among[1]]

    @property
    def stripes(self) -> Stripes:
        return Stripes._make(part[self._among[1]] for part in self._among[0].stripes)

    @property
    def rings(self) -> Tensor:
        """What the narrow stripes would put into the slice."""
        return self._among[0].rings[self._among[1]]

    @property
    def clean_misfit(self) -> Tensor:
        """The misfit, narrow stripes and outliers aside."""
        return self._among[0].clean[self._among[1]]

    @property
    def correction(self) -> Tensor:
        """What the image lacks to fit the views."""
        return self._among[0].correction[self._among[1]]


class _Misfits:
    """What slices in frames of one kind leave unexplained. Each part is computed for all when one asks for it."""

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        self._frame = estimates[0].frame.about(estimates)
        self._views, self._images = stacked((one.views, one.image) for one in estimates)
        self._missing = stacked_masks([one.missing for one in estimates])

    @cached_property
    def whole(self) -> Tensor:
        return bridge_gaps(self._views - self._frame.project(self._images), self._missing)

    @cached_property
    def stripes(self) -> Stripes:
        return find_stripes(self.whole.detach())

    @cached_property
    def rings(self) -> Tensor:
        narrow = self.stripes.narrow
        return self._frame.invert(narrow) if may_hold(narrow) else torch.zeros_like(self._images)

    @cached_property
    def clean(self) -> Tensor:
        return without_outliers(self.whole - self.stripes.narrow, 5, 0.04)

    @cached_property
    def correction(self) -> Tensor:
        return self._frame.invert(self.clean)


def with_images(estimates: Sequence[Estimate], images: Tensor, steps: Tensor) -> list[Estimate]:
    """The slices with other images and steps. Those in frames of one kind find their misfits together."""

    def together(alike: list[Estimate]) -> list[Estimate]:
        misfits = _Misfits(alike)
        for place, one in enumerate(alike):
            vars(one)["_among"] = misfits, place
        return alike

    moved = (replace(one, image=image, step=step) for one, image, step in zip(estimates, images, steps, strict=True))
    return list(batched(together, moved, kind=lambda one: one.frame.kind))


def without_outliers(misfit: Tensor, deviations: float, least: float) -> Tensor:
    return clipped(misfit, (deviations * robust_rms(misfit)).clamp(min=least))


def spare_edges(images: Tensor) -> Tensor:
    """A factor on the TV weight that is small where the images so far have edges, so that they keep their height."""
    slope = avg_pool2d(torch.hypot(*torch.gradient(images, dim=BOTH))[None], 3, 1, 1)[0]
    return 2 / (1 + slope / (rms(slope) + 1e-20))


def is_one_sided(angles: np.ndarray, columns: int, center: float) -> bool:
    """Whether this is a full turn with its axis near an edge of the detector, to widen the field of view."""
    return abs(center - columns / 2) > 0.1 * columns and turn_of(angles) > math.pi


def borrow_opposite(misfit: Tensor, widened: Tensor, angles: np.ndarray, at: Tensor, center: Centers) -> Tensor:
    """With the axis near an edge, the rays at the columns `at` that miss the detector were seen half a turn later."""
    mirrored, last = 2 * table(center, at) - at, misfit.shape[-1] - 1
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
        return Frame(grid, grid.projector.about(width // 2 + center % 1), center, self.columns, radius)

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
        return self.blanks(views[None], [center])[0]

    def blanks(self, views: Tensor, centers: Sequence[float]) -> list[Estimate]:
        """`blank` for each of `(rows, views, columns)`."""
        views = bridge_gaps(views, missing := missing_in(views))
        found = [
            replace(one, slack=2.5 * one.noise * math.sqrt(one.profile.shape[1] / one.columns))
            for one in surveys(views)
        ]
        baseline, contrast = per_row(((one.baseline, one.contrast or math.inf) for one in found), views)
        views = (views - baseline) / contrast
        frames = [self.frame(self._size(one, at), at, views.device) for one, at in zip(found, centers, strict=True)]

        def alike(rows: list[int]) -> Iterator[Estimate]:
            given = frames[rows[0]].grid, frames[rows[0]].detector.start, self.columns
            if missing is None:
                unseen = self._plans.unseen(*given).expand(len(rows), -1, -1)
            else:
                unseen = Grid.unseen(*given, as_batch([missing[n] for n in rows]))
            for n, own, empty in zip(rows, unseen, torch.zeros_like(unseen), strict=True):
                yield Estimate(
                    views[n], None if missing is None else missing[n], found[n], frames[n], own, empty, empty
                )

        return list(batched(alike, range(len(views)), kind=lambda n: frames[n].kind))

    def start(self, blanks: Sequence[Estimate]) -> list[Estimate]:
        """Reconstruct with total variation, on grids from coarse to fine. Like slices go in one batch."""

        def kind(one: Estimate) -> tuple:
            return one.frame.kind, one.found.sees_air, self._borrows(one.frame.center)

        return list(batched(self._start_alike, blanks, kind=kind))

    def _borrows(self, center: float) -> bool:
        return self.beam is None and is_one_sided(self.angles, self.columns, center)

    def _start_alike(self, blanks: list[Estimate]) -> list[Estimate]:
        start, frame, size = self._start, blanks[0].frame.about(blanks), len(blanks[0].image)
        views, missing = as_batch([one.views for one in blanks]), stacked_masks([one.missing for one in blanks])
        (weight,) = per_row(([start.strength * one.found.tv_weight / (size * self.pixel)] for one in blanks), views)
        images = before = views.new_zeros(len(blanks), size // 4, size // 4)
        for number, (divisor, iterations) in enumerate(start.passes):
            key = self.angles.tobytes(), frame.projector.columns, size // divisor, self.pixel * divisor, views.device
            tv, coarsest = self._plans.tv(*key).about(frame.projector.center), divisor == start.passes[0][0]
            before = images = _resized(images, size // divisor) * tv.disc
            if number:  # Stripes and outliers are left out.
                misfit = bridge_gaps(views - tv.projector.project(images)[..., frame.detector], missing)
                stripes = narrow_peaks(median_view(misfit)) if start.drops_stripes else 0
                misfit = without_outliers(misfit - stripes, 4, 0.1)
            else:
                misfit = median5(views)
            widened = frame.widen(misfit, 2 if number else 1)
            if coarsest and self._borrows(frame.center):
                at = torch.arange(widened.shape[-1], dtype=views.dtype, device=views.device) - frame.detector.start
                widened = borrow_opposite(misfit, widened, self.angles, at, frame.centers)
            weights = weight if coarsest else weight * spare_edges(images)
            images = tv.solve(images, widened, weights, iterations, blanks[0].found.sees_air, start.updates)
        images, steps = (
            (_doubled(part) if divisor > 1 else part) * frame.grid.disc for part in (images, images - before)
        )
        return with_images(blanks, images, steps)

    def project(self, estimates: Sequence[Estimate], images: Tensor, angles: np.ndarray) -> Tensor:
        """`(..., rows, size, size)` in the frames of `estimates`, which are of one kind, seen from other angles."""
        frame = self.frame(images.shape[-1], estimates[0].frame.center, images.device, angles)
        return frame.about(estimates).project(images)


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
            return make_projector(np.frombuffer(angles), width, width // 2 + 0.5, size, pixel, beam, kind, lean=True)

        def grid(angles: bytes, width: int, size: int, pixel: float, device: torch.device) -> Grid:
            plain = projector(angles, width, size, pixel)
            return Grid(plain, float(np.square(plain.shares()).sum() / math.pi), device)

        def tv(angles: bytes, width: int, size: int, pixel: float, device: torch.device) -> TVGrid:
            return TVGrid(projector(angles, width, size, pixel), device)

        self.grid, self.tv = lru_cache(maxsize=6)(grid), lru_cache(maxsize=6)(tv)
        self.unseen = lru_cache(maxsize=2)(Grid.unseen)
