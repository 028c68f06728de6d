"""Training examples: a full scan with views removed, its condition, and the residual to be learned."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..models import SlicePriorModel
from ..physics.interpolation import bridge_gaps
from ..physics.projectors.base import ramp_power
from ..physics.survey import survey
from ..recon import tv_fill
from ..recon.conditioning import Condition, Sheet, describe_literally, describe_slices, reflected, stack_planes
from ..recon.rounds import rounds_of
from ..recon.rows import Row
from ..recon.streamed import StreamedSlices
from ..recon.wedge import with_wedge_rounds
from .cache import Tensors, digest, folder_for, kept
from .scans import Scans, as_volume
from .sparse import SparseVolume, remove_views

_FEWER_ROUNDS_SHARE = 0.15


@dataclass(frozen=True)
class Example:
    """All values but the condition and the angles are in units of the condition's scale."""

    condition: Tensor
    """`(planes, views, columns)`."""
    residual: Tensor
    """What the networks should give, `(1, views, columns)`; without its noise where that is known."""
    base: Tensor
    """What the residual is added to, with air at zero."""
    mask: Tensor
    angles: Tensor
    center: Tensor
    whole: Tensor
    """Whether every view sees the whole object in a parallel beam, so that they all hold the same absorption."""
    noise: Tensor
    """The mean square, over all pixels, of what was left out of the missing views' residual."""
    energy: Tensor
    """The same of the physics fill's error, or without one of the residual."""
    slice_energy: Tensor
    """The residual's `ramp_power`, which stands for the error of the base's slice."""
    peak: Tensor
    """The sinogram's range, for PSNR."""
    views: Tensor
    columns: Tensor
    """The scan's own size, before it was padded or cropped."""


class Examples:
    """Example n is the middle row of scan n modulo their number, under a mask of its own.

    The fill is that of `prior`, else of total variation, or none without `physics_fill`. With `cache`, each example is
    computed only once. The masks of a `wedge_share` keep only an arc.
    """

    def __init__(
        self,
        scans: Scans,
        physics_fill: bool,
        ratios: tuple[float, float],
        cache: Path | None = None,
        prior: SlicePriorModel | None = None,
        wedge_share: float = 0.0,
    ) -> None:
        self.scans, self.physics_fill, self.ratios, self.prior = scans, physics_fill, ratios, prior
        self.wedge_share = wedge_share
        causes = scans, physics_fill, ratios, prior and digest([prior]), wedge_share
        self.folder = None if cache is None else folder_for(cache, *causes)

    @torch.no_grad()
    def _condition(self, sparse: SparseVolume, measured: Tensor, number: int) -> Condition:
        volume, middle, missing = sparse.volume, len(measured) // 2, sparse.missing
        geometry = Geometry(sparse.angles[~missing], len(measured), measured.shape[2])
        sheet = Sheet(np.argsort(np.argsort(missing, kind="stable")), sparse.angles, missing)
        if self.prior is None:
            if volume.beam is not None or volume.gaps is not None:
                raise ValueError("Fan beams and detector gaps take a slice prior. Run train_prior.py first.")
            if not self.physics_fill:
                return describe_literally(measured[middle], sheet)
            fill = tv_fill.PhysicsFill(geometry.angles, geometry.columns, volume.center)
            return tv_fill.conditioner(measured[middle], fill)(sheet)
        rng, solver, rounds = np.random.default_rng([3, number]), sparse.solver(), self.prior.config.num_rounds
        if rng.random() < _FEWER_ROUNDS_SHARE:
            rounds = int(rng.integers(rounds)) + 1
        rows = (Row(index, views, views, 0.0, 1.0, volume.center) for index, views in enumerate(measured))
        slices = StreamedSlices.start(rows, solver, geometry, range(middle, middle + 1), 1)
        for learned in with_wedge_rounds(rounds_of(self.prior, rounds), self.prior.wedge, geometry.arc):
            slices = slices.advanced(learned)
        (row,) = slices.rows(geometry.at(sparse.angles[missing]))
        assert row.fit is not None
        return describe_slices([row.fit], sheet, self.prior.wedge is not None).row(0)

    def _compute(self, number: int) -> Tensors:
        sparse = remove_views(as_volume(self.scans[number % len(self.scans)]), self.ratios, number, self.wedge_share)
        scan, missing, measured = sparse.volume.middle(), sparse.missing, sparse.measured()
        views = measured[len(measured) // 2]
        found = survey(bridge_gaps(views, views.isnan()))
        if found.contrast == 0:
            raise ValueError(f"Slice {number % len(self.scans)} of the training scans is blank.")
        condition = self._condition(sparse, measured, number)
        sinogram = torch.as_tensor(scan.sinogram[sparse.order], dtype=torch.float32)
        target = sinogram.clone()
        if scan.expected is not None:
            learned = missing | (self.prior is not None)  # With a prior, the measured views are denoised too.
            target[learned] = torch.as_tensor(scan.expected[sparse.order][learned], dtype=torch.float32)
        elif self.prior is not None:  # The noise is unknown: the slice's projection and the stripes stand in.
            target[~missing] = condition.base[~missing]
        residual = (target - condition.base) / condition.scale
        peak = (sinogram.max() - sinogram.min()) / condition.scale
        images = {"maps": condition.maps, "residual": residual[None]}
        images["base"] = (condition.base[None] - found.baseline) / condition.scale / peak
        wanted = torch.from_numpy(missing)[:, None]
        left = residual if condition.fill is None else (target - condition.fill) / condition.scale
        return {
            **{name: image.clamp(-6e4, 6e4).half() for name, image in images.items()},
            "per_view": condition.per_view,
            "per_column": condition.per_column,
            "angles": torch.as_tensor(sparse.angles % (2 * np.pi), dtype=torch.float32),
            "center": torch.tensor(scan.center),
            "whole": torch.tensor(found.sees_all and scan.beam is None),
            "noise": (wanted * (sinogram - target) / condition.scale).square().mean(),
            "energy": (wanted * left).square().mean(),
            "slice_energy": ramp_power(residual),
            "peak": peak,
        }

    def prepare(self, number: int) -> Tensors:
        """An example's parts, from the cache if there is one."""
        compute = partial(self._compute, number)
        return compute() if self.folder is None else kept(self.folder, number, compute)

    def whole(self, number: int, multiple: int) -> Example:
        """The whole example, reflected at its far edges up to a multiple of `multiple`."""
        parts = self.prepare(number)
        return _cut(parts, *(reflected(n, 0, n + -n % multiple) for n in parts["residual"].shape[1:]))

    def crop(self, number: int, shape: tuple[int, int], rng: np.random.Generator) -> Example:
        """A random part of `shape`, flipped at random along both axes."""
        parts, picks = self.prepare(number), []
        for length, size in zip(parts["residual"].shape[1:], shape, strict=True):
            start = int(np.clip(rng.integers(-size // 4, max(length - size, 0) + size // 4), 0, max(length - size, 0)))
            picks.append(reflected(length, start, size)[:: rng.choice([-1, 1])].copy())
        parts["angles"] = parts["angles"] + rng.uniform(0, 2 * np.pi)
        parts["whole"] = torch.tensor(False)
        return _cut(parts, *picks)


def _cut(parts: dict[str, Tensor], rows: np.ndarray, columns: np.ndarray) -> Example:
    down, across = torch.from_numpy(rows), torch.from_numpy(columns)
    window = slice(None), slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    maps, residual, base = (
        parts[name][window].float().index_select(1, down - down.min()).index_select(2, across - across.min())
        for name in ("maps", "residual", "base")
    )
    per_view = parts["per_view"][:, down]
    return Example(
        condition=stack_planes(maps, per_view, parts["per_column"][..., across]),
        residual=residual,
        base=base * parts["peak"],
        mask=per_view[0, :, 0] > 0,
        angles=parts["angles"][down],
        views=torch.tensor(parts["residual"].shape[1]),
        columns=torch.tensor(parts["residual"].shape[2]),
        **{name: parts[name] for name in ("center", "whole", "noise", "energy", "slice_energy", "peak")},
    )
