"""Training examples for a round of the slice prior: what it is told after the rounds before, and the true change."""

import shutil
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.prior import SlicePriorModel
from ..physics import FanBeam
from ..physics.geometry import radii
from ..physics.solver import Estimate, SliceSolver
from ..pipelines.rounds import OWN_PLANES, Evidence, gather_evidence, run_round
from ..pipelines.slices import Row, with_neighbours
from .cache import Tensors, digest, folder_for, kept
from .scans import Scans, as_volume
from .sparse import remove_views

_WINDOW = 448  # Of a larger slice, only a random square of this size is kept.
_MOST_MAPPED = 4096  # Files that stay mapped, since opening one takes longer than cutting a crop from it.
_UNSEEN_WEIGHT = 0.2  # Of the error where not every view reaches: the truth there is only a guess that fits the views.


@dataclass(frozen=True)
class PriorExample:
    """All values are in units of the evidence's scale."""

    planes: Tensor
    """`(height, width, PLANES)`."""
    constants: Tensor
    residual: Tensor
    """What the slice lacks, `(height, width)`."""
    weight: Tensor
    energy: Tensor
    """The weighted mean square of the whole slice's residual."""
    peak: Tensor
    """The true slice's range, for PSNR."""


class PriorExamples:
    """Example n is scan n modulo their number, under a mask of its own, after the first `done` rounds of `prior`."""

    def __init__(
        self, scans: Scans, ratios: tuple[float, float], cache: Path, prior: SlicePriorModel, done: int
    ) -> None:
        self.scans, self.ratios, self.prior, self.done = scans, ratios, prior, done
        causes = [(scans, ratios, digest(prior.rounds[:count])) for count in range(done + 1)]
        self._slices = [folder_for(cache, "slices", *cause) for cause in causes]
        self.folder = folder_for(cache, "evidence", *causes[-1])
        self._mapped: dict[int, Tensors] = {}

    def _start(self, number: int) -> Tensors:
        """The measured views and their geometry, and each row's slice after the TV pass and in truth."""
        sparse = remove_views(as_volume(self.scans[number % len(self.scans)]), self.ratios, number)
        volume, solver, measured = sparse.volume, sparse.solver(), sparse.measured()
        dense, angles = volume.flawless or (volume.sinograms, volume.angles)
        beam = astuple(replace(volume.beam, sense=volume.beam.sense or 1)) if volume.beam else ()
        parts = {"views": measured, "angles": torch.from_numpy(solver.angles)}
        parts["geometry"] = torch.tensor([volume.center, solver.pixel, *beam], dtype=torch.float64)
        for row, estimate in enumerate(solver.start([solver.blank(views, volume.center) for views in measured])):
            if not estimate.found.contrast:
                raise ValueError(f"A slice of training scan {number % len(self.scans)} is blank.")
            # The truth is the slice that the full scan gives. Where that says nothing, it stays the TV pass's.
            frame = solver.frame(len(estimate.image), volume.center, measured.device, angles)
            full, truth = estimate.found.normalise(torch.as_tensor(dense[row], dtype=torch.float32)), estimate.image
            for _ in range(2):
                truth = truth + frame.invert(full - frame.project(truth))
            parts |= {f"image{row}": estimate.image, f"step{row}": estimate.step, f"truth{row}": truth}
        return parts

    def _evidence(self, number: int, done: int, blanks: list[Estimate]) -> tuple[list[Estimate], list[Evidence]]:
        slices = kept(self._slices[done], number, partial(self._advance, number, done - 1, blanks))
        estimates = [replace(one, image=slices[f"image{n}"], step=slices[f"step{n}"]) for n, one in enumerate(blanks)]
        rows = (Row(n, one.views, one.views, 0.0, 1.0, one.frame.center, one) for n, one in enumerate(estimates))
        around = with_neighbours(rows, range(len(estimates)))
        return estimates, [gather_evidence(one, others) for one, (_, others) in zip(estimates, around, strict=True)]

    @torch.no_grad()
    def _advance(self, number: int, index: int, blanks: list[Estimate]) -> Tensors:
        parts: Tensors = {}
        for row, (estimate, evidence) in enumerate(zip(*self._evidence(number, index, blanks), strict=True)):
            after = estimate.advanced(run_round(self.prior, index, [evidence])[0][0])
            parts |= {f"image{row}": after.image, f"step{row}": after.step}
        return parts

    def _compute(self, number: int) -> Tensors:
        start = kept(self._slices[0], number, partial(self._start, number))
        center, pixel, *lengths = start["geometry"].tolist()
        beam = FanBeam(lengths[0], lengths[1], lengths[2], round(lengths[3])) if lengths else None
        solver = SliceSolver(start["angles"].numpy(), start["views"].shape[-1], beam, pixel=pixel)
        parts: Tensors = {}
        rng = np.random.default_rng([2, number])
        rows = self._evidence(number, self.done, [solver.blank(views, center) for views in start["views"]])
        for row, (estimate, evidence) in enumerate(zip(*rows, strict=True)):
            truth, size = start[f"truth{row}"], len(estimate.image)
            seen = torch.from_numpy(radii(size) * pixel < max(center, solver.columns - 1 - center))
            weight = torch.where(seen, 1.0, _UNSEEN_WEIGHT) * estimate.frame.grid.disc
            residual = (truth - estimate.image) / evidence.scale
            top, left = rng.integers(max(size - _WINDOW, 0) + 1, size=2)
            pixels = torch.cat([evidence.planes, residual[None].clamp(-6e4, 6e4), weight[None]])
            parts[f"pixels{row}"] = pixels[:, top : top + _WINDOW, left : left + _WINDOW].permute(1, 2, 0).half()
            energy, peak = (weight * residual**2).sum() / weight.sum(), truth[seen].max() - truth[seen].min()
            parts[f"numbers{row}"] = torch.cat([evidence.constants, torch.stack([energy, peak / evidence.scale])])
        return parts

    def prepare(self, number: int) -> Tensors:
        return kept(self.folder, number, partial(self._compute, number))

    def discard(self) -> None:
        """Free the disk of what only this round needed."""
        self._mapped.clear()
        shutil.rmtree(self.folder, ignore_errors=True)

    def whole(self, number: int) -> PriorExample:
        """The middle row."""
        parts = self.prepare(number)
        pixels, numbers = (parts[f"{name}{len(parts) // 4}"] for name in ("pixels", "numbers"))
        beyond = -len(pixels) % self.prior.size_multiple
        return _example(pad(pixels, [0, 0, 0, beyond, 0, beyond]), numbers)

    def crop(self, number: int, shape: tuple[int, int], rng: np.random.Generator) -> PriorExample:
        """A random part of a random row, of `shape`, mirrored at random along each of the volume's three axes."""
        parts = self._mapped.get(number) or self.prepare(number)
        if len(self._mapped) < _MOST_MAPPED:
            self._mapped[number] = parts
        row = int(rng.random(2).mean() * (len(parts) // 2))  # Few rows of a real volume are near its ends.
        pixels, numbers = parts[f"pixels{row}"].numpy(), parts[f"numbers{row}"]
        pixels = pixels.swapaxes(0, 1) if rng.random() < 0.5 else pixels
        # Its middle lies anywhere on the disc.
        middle = len(pixels) / 2 * (1 + 1j + np.sqrt(rng.uniform(0, 0.85)) * np.exp(1j * rng.uniform(0, 2 * np.pi)))
        top, left = (
            int(np.clip(at - side / 2, 0, max(len(pixels) - side, 0)))
            for at, side in zip((middle.real, middle.imag), shape, strict=True)
        )
        part = pixels[top : top + shape[0], left : left + shape[1]][:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
        crop = np.zeros((*shape, part.shape[2]), part.dtype)
        crop[: part.shape[0], : part.shape[1]] = part
        if rng.random() < 0.5:  # Each neighbour's two planes of float16 move as one word.
            others = crop.view(np.uint32)[..., OWN_PLANES // 2 : -1]
            others[:] = others[..., ::-1].copy()
        return _example(torch.from_numpy(crop), numbers)


def _example(pixels: Tensor, numbers: Tensor) -> PriorExample:
    pixels = pixels.float()
    return PriorExample(pixels[..., :-2], numbers[:-2], pixels[..., -2], pixels[..., -1], numbers[-2], numbers[-1])
