"""Training examples: a full scan with views removed, its condition, and the residual to be learned."""

import hashlib
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..models.conditioning import conditioner, reflected, stack_planes
from ..physics.fill import PhysicsFill
from ..physics.geometry import arc_order
from ..physics.survey import survey
from .masks import draw_mask
from .simulation import FullScan

_CACHE_VERSION = 1  # Raise it when the simulation, the fill or the conditioning changes.


class Scans(Protocol):
    """Fully sampled slices, read lazily. The `repr` must change when the content does: it names the cache."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> FullScan: ...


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
    """Whether every view sees the whole object, so that they all hold the same absorption."""
    noise: Tensor
    """The mean square, over all pixels, of what was left out of the residual."""
    energy: Tensor
    """The mean square of the residual."""
    peak: Tensor
    """The sinogram's range, for PSNR."""
    views: Tensor
    columns: Tensor
    """The scan's own size, before it was padded or cropped."""


class Examples:
    """Example n is scan n modulo their number, under a mask of its own. With `cache`, each is computed only once."""

    def __init__(
        self, scans: Scans, physics_fill: bool, ratios: tuple[float, float], cache: Path | None = None
    ) -> None:
        self.scans, self.physics_fill, self.ratios = scans, physics_fill, ratios
        key = hashlib.sha256(repr((_CACHE_VERSION, scans, physics_fill, ratios)).encode()).hexdigest()[:16]
        self.folder = None if cache is None else cache / key

    def _compute(self, number: int) -> dict[str, Tensor]:
        scan = self.scans[number % len(self.scans)]
        order = arc_order(scan.angles)
        angles, sinogram = scan.angles[order], torch.as_tensor(scan.sinogram[order], dtype=torch.float32)
        missing = draw_mask(len(angles), self.ratios, np.random.default_rng([1, number]))
        measured = sinogram[~missing]
        found = survey(measured)
        if found.contrast == 0:
            raise ValueError(f"Slice {number % len(self.scans)} of the training scans is blank.")
        fill = PhysicsFill(angles[~missing], sinogram.shape[1], scan.center) if self.physics_fill else None
        condition = conditioner(measured, fill)(angles, missing)
        target = sinogram.clone()
        if scan.expected is not None:
            target[missing] = torch.as_tensor(scan.expected[order][missing], dtype=torch.float32)
        residual = (target - condition.base) / condition.scale
        peak = (sinogram.max() - sinogram.min()) / condition.scale
        images = {"maps": condition.maps, "residual": residual[None]}
        images["base"] = (condition.base[None] - found.baseline) / condition.scale / peak
        return {
            **{name: image.clamp(-6e4, 6e4).half() for name, image in images.items()},
            "per_view": condition.per_view,
            "per_column": condition.per_column,
            "angles": torch.as_tensor(angles % (2 * np.pi), dtype=torch.float32),
            "center": torch.tensor(scan.center),
            "whole": torch.tensor(found.sees_all),
            "noise": ((sinogram - target) / condition.scale).square().mean(),
            "energy": residual.square().mean(),
            "peak": peak,
        }

    def prepare(self, number: int) -> Path | None:
        """Put an example into the cache, if there is one and it is not there yet."""
        if self.folder is None:
            return None
        file = self.folder / f"{number:06d}.safetensors"
        if not file.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            partial = file.with_suffix(f".{os.getpid()}.partial")
            save_file({name: part.contiguous() for name, part in self._compute(number).items()}, partial)
            partial.replace(file)
        return file

    def _load(self, number: int) -> dict[str, Tensor]:
        file = self.prepare(number)
        if file is None:
            return self._compute(number)
        with safe_open(file, "pt") as stored:  # Memory-mapped, so a crop reads only its own rows.
            return {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118

    def whole(self, number: int, multiple: int) -> Example:
        """The whole example, reflected at its far edges up to a multiple of `multiple`."""
        parts = self._load(number)
        return _cut(parts, *(reflected(n, 0, n + -n % multiple) for n in parts["residual"].shape[1:]))

    def crop(self, number: int, shape: tuple[int, int], rng: np.random.Generator) -> Example:
        """A random part of `shape`, flipped at random along both axes."""
        parts, picks = self._load(number), []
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
        **{name: parts[name] for name in ("center", "whole", "noise", "energy", "peak")},
    )


def collate(examples: list[Example]) -> list[dict[str, Tensor]]:
    """Stack the examples, in one group for each shape."""
    groups: dict[torch.Size, list[Example]] = {}
    for example in examples:
        groups.setdefault(example.residual.shape, []).append(example)
    names = [field.name for field in fields(Example)]
    return [{name: torch.stack([getattr(one, name) for one in group]) for name in names} for group in groups.values()]
