"""Training examples for a round of the slice prior: what it is told after the rounds before, and the true change."""

import json
import shutil
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import Geometry
from ..geometry.angles import radii
from ..models.prior import SlicePriorModel
from ..physics import ConeBeam, FanBeam
from ..physics.devices import CPU
from ..recon.evidence import Neighbour, Plane, SliceState, gather_evidence
from ..recon.rounds import run_round
from ..recon.statistics import binomial_blur
from .cache import Tensors, digest, folder_for, kept
from .problems import ConeProblem, Problem, Slices, problem_of
from .scans import Scans, as_volume
from .simulation import SimulatedScans
from .sparse import SparseVolume, remove_views

_States = list[tuple[SliceState, list[Neighbour]]]
_WINDOW = 448  # Of a larger slice, only a random square of this size is kept.
_MOST_SLICES = 14  # Of a taller volume, so many are kept.
_BARELY_SEEN = 0.6  # The share of a voxel's rays that miss a cone's detector, from which on it counts as unseen.
_MOST_MAPPED = 4096  # Files that stay mapped, since opening one takes longer than cutting a crop from it.
_UNSEEN_WEIGHT = 0.2  # Of the error where not every view reaches: the truth there is only a guess that fits the views.
_UNSEEN_WEIGHT_ON_A_PATH = 0.003  # Most of a wide plate is such, and its error would drown that in the field of view.


@dataclass(frozen=True)
class PriorExample:
    """All values are in units of the evidence's scale."""

    planes: Tensor
    """`(height, width, planes)`."""
    constants: Tensor
    residual: Tensor
    """What the slice lacks, `(height, width)`."""
    weight: Tensor
    energy: Tensor
    """The weighted mean square of the whole slice's residual."""
    peak: Tensor
    """The true slice's range, for PSNR."""


class PriorExamples:
    """Example n is scan n modulo their number, under a mask of its own, after the first `done` rounds of `prior`.

    The truth is fitted to the full scan from the slices of a trained `guide`, or else from those of the TV pass. A
    recorded scan's views leave the finest detail open, and from a coarse start some structure is taken for stripes.
    """

    def __init__(
        self,
        scans: Scans,
        ratios: tuple[float, float],
        cache: Path,
        prior: SlicePriorModel,
        done: int,
        guide: SlicePriorModel | None = None,
    ) -> None:
        self.scans, self.ratios, self.done, self.guide = scans, ratios, done, guide
        self.prior = deepcopy(prior).cpu()  # The round in training moves to its device.
        start = (scans, ratios) if guide is None else (scans, ratios, digest([guide]))
        causes = [(*start, digest(prior.rounds[:count])) for count in range(done + 1)]
        self._slices = [folder_for(cache, "slices", *cause) for cause in causes]
        self.folder = folder_for(cache, "evidence", prior.config.format_version, *causes[-1])
        self._mapped: dict[int, Tensors] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is not forked maps the files for itself."""
        return vars(self) | {"_mapped": {}}

    def _states(self, number: int, done: int, problem: Problem) -> _States:
        slices = kept(self._slices[done], number, partial(self._advance, number, done - 1, problem))
        return problem.with_neighbours(slices_of(slices, "image"), slices_of(slices, "step"))

    def _advance(self, number: int, index: int, problem: Problem) -> Tensors:
        images, steps = _after_round(self.prior, index, self._states(number, index, problem))
        return _named(image=images, step=steps)

    def _compute(self, number: int) -> Tensors:
        start = kept(self._slices[0], number, partial(start_of, self.scans, self.ratios, self.guide, CPU, number))
        problem, rng = sparse_problem(start), np.random.default_rng([2, number])
        states = self._states(number, self.done, problem)
        chosen = np.arange(len(states))
        if len(states) > _MOST_SLICES:  # Most of those beyond a cone's rows are left out.
            chances = np.array([float(1.1 - state.unseen.max() / 2 - state.unseen.mean() / 2) for state, _ in states])
            chosen = np.sort(rng.choice(chosen, _MOST_SLICES, replace=False, p=chances**2 / (chances**2).sum()))
        pixels, numbers = [], []
        for n in chosen:
            (state, neighbours), truth = states[n], start[f"truth{n}"]
            evidence, size = gather_evidence([(state, neighbours)], self.prior.config.format_version), len(truth)
            weight, inside = weights_of(start, problem, state)
            residual = (truth - state.image) / (scale := float(evidence.scale))
            top, left = rng.integers(max(size - _WINDOW, 0) + 1, size=2)
            planes = torch.cat([evidence.planes[0], residual[None].clamp(-6e4, 6e4), weight[None]])
            pixels.append(planes[:, top : top + _WINDOW, left : left + _WINDOW].half().permute(1, 2, 0))
            energy, peak = (weight * residual**2).sum() / weight.sum(), truth[inside].max() - truth[inside].min()
            numbers.append(torch.cat([evidence.constants[0], torch.stack([energy, peak / scale])]))
            if isinstance(
                problem, ConeProblem
            ):  # In a slice of air next to no error is left, which would weigh far too much.
                numbers[-1][-2].clamp_(min=1)
        return _named(pixels=pixels, numbers=numbers)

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
        # Its middle lies anywhere on the disc, and mostly where the error counts: a wide sample's field is small.
        tried = len(pixels) / 2 * (1 + 1j + np.sqrt(rng.uniform(0, 0.85, 8)) * np.exp(2j * np.pi * rng.random(8)))
        chances = pixels[tried.real.astype(int), tried.imag.astype(int), -1].astype(float) + 0.01
        middle = rng.choice(tried, p=chances / chances.sum())
        top, left = (
            int(np.clip(at - side / 2, 0, max(len(pixels) - side, 0)))
            for at, side in zip((middle.real, middle.imag), shape, strict=True)
        )
        part = pixels[top : top + shape[0], left : left + shape[1]][:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
        crop = np.zeros((*shape, part.shape[2]), part.dtype)
        crop[: part.shape[0], : part.shape[1]] = part
        if rng.random() < 0.5:  # Each neighbour's two planes of float16 move as one word.
            others = crop.view(np.uint32)[..., Plane.NEIGHBOURS // 2 : Plane.RESONANCE // 2]
            others[:] = others[..., ::-1].copy()
        return _example(torch.from_numpy(crop), numbers)


@dataclass(frozen=True)
class WholeScans:
    """Examples for all rounds at once: the `start_of` each, made on `device`, and kept in `folder` if there is one."""

    scans: Scans
    ratios: tuple[float, float]
    guide: SlicePriorModel | None
    device: torch.device
    folder: Path | None = None

    def whole(self, number: int, multiple: int = 1) -> Tensors:
        """On the CPU, from where a worker can hand it over. The rounds pad each slice to their `multiple`."""
        scans = replace(self.scans, device=str(self.device)) if isinstance(self.scans, SimulatedScans) else self.scans
        make = partial(start_of, scans, self.ratios, self.guide and self.guide.to(self.device), self.device, number)
        return kept(self.folder, number, make) if self.folder else {name: part.cpu() for name, part in make().items()}


def start_of(
    scans: Scans, ratios: tuple[float, float], guide: SlicePriorModel | None, device: torch.device, number: int
) -> Tensors:
    """The measured views of example `number` and their geometry, and each slice after the TV pass and in truth."""
    sparse = remove_views(as_volume(scans[number % len(scans)]), ratios, number)
    return started(sparse, guide, device, number % len(scans))


def started(sparse: SparseVolume, guide: SlicePriorModel | None, device: torch.device, number: int) -> Tensors:
    """`start_of`, for scan `number` under a mask."""
    volume = sparse.volume
    path = (one := volume.path) and {"shape": one.shape, "voxel_size": one.voxel_size, "parallel": one.parallel}
    geometry = json.dumps([volume.center, volume.beam and asdict(volume.beam), sparse.pixel, path])
    parts = {"views": sparse.measured().to(device), "angles": torch.from_numpy(sparse.angles[~sparse.missing])}
    parts["geometry"] = torch.tensor(list(geometry.encode()), dtype=torch.uint8)
    parts |= {"vectors": torch.from_numpy(volume.path.vectors)} if volume.path else {}
    problem = sparse_problem(parts)
    if not all(problem.units):
        raise ValueError(f"A slice of training scan {number} is blank.")
    images, steps = guess = problem.start()
    if problem.geometry.arc:  # Its start has sharp errors, finer than the full scan's views can mend.
        guess = [binomial_blur(binomial_blur(image)) for image in images], steps
    if guide is not None:
        for index in range(len(guide.rounds)):
            guess = _after_round(guide, index, problem.with_neighbours(*guess))
    return parts | _named(image=images, step=steps, truth=problem.truth(sparse.reference(), guess[0]))


def slices_of(parts: Tensors, name: str) -> list[Tensor]:
    return [parts[f"{name}{n}"] for n in range(sum(key.startswith(name) for key in parts))]


def weights_of(start: Tensors, problem: Problem, state: SliceState) -> tuple[Tensor, Tensor]:
    """Of the error of each of a slice's pixels; and which of them the detector reaches."""
    center, _, pixel, _ = _geometry(start)
    reach = max(center, start["views"].shape[-1] - 1 - center)
    inside = torch.from_numpy(radii(len(state.image)) * pixel < reach).to(state.image.device)
    seen = inside & (state.unseen < _BARELY_SEEN) if isinstance(problem, ConeProblem) else inside
    unseen = _UNSEEN_WEIGHT_ON_A_PATH if "vectors" in start else _UNSEEN_WEIGHT
    return torch.where(seen, 1.0, unseen) * state.grid.disc, inside


@torch.no_grad()
def _after_round(prior: SlicePriorModel, index: int, states: _States) -> tuple[Slices, Slices]:
    """The slices, and the steps that led to them."""
    images, steps = [], []
    for state, neighbours in states:
        evidence = gather_evidence([(state, neighbours)], prior.config.format_version)
        steps.append(run_round(prior, index, evidence)[0][0] * state.grid.disc)
        images.append(state.image + steps[-1])
    return images, steps


def _named(**stacks: Slices) -> Tensors:
    return {f"{name}{n}": one.clone() for name, stack in stacks.items() for n, one in enumerate(stack)}


def _geometry(start: Tensors) -> Any:
    return json.loads(start["geometry"].cpu().numpy().tobytes())


def sparse_problem(start: Tensors) -> Problem:
    (center, lengths, pixel, path), (rows, _, columns) = _geometry(start), (views := start["views"]).shape
    if path:
        return problem_of(views, Geometry.from_vectors(start["vectors"].cpu().numpy(), rows, columns, **path), pixel)
    beam = lengths and (ConeBeam if "source_row" in lengths else FanBeam)(**lengths)
    return problem_of(views, Geometry(start["angles"].cpu().numpy(), rows, columns, np.full(rows, center), beam), pixel)


def _example(pixels: Tensor, numbers: Tensor) -> PriorExample:
    pixels = pixels.float()
    return PriorExample(pixels[..., :-2], numbers[:-2], pixels[..., -2], pixels[..., -1], numbers[-2], numbers[-1])
