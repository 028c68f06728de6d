"""Porosity and pore count at one dose, spread over few views or over many, beside smoothed FBP.

A rod holds round pores of 1 to 4 voxels' radius. A pore is found if a local minimum beside its middle lies under a
threshold, which each method sets to give the same number of minima in plain solid. FBP has the Gaussian smoothing that
finds most of the smallest pores, and for the porosity the one with the least error.
"""

import argparse
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.geometry.angles import even_angles, middle, radii
from fcdm_diffusers.physics import NufftProjector, fbp

ROWS, COLUMNS, PORES, PEAK = 28, 160, 150, 2.0
DOSES = (48, 1500), (240, 300)  # Views, and photons a ray.
RADII, SMOOTHINGS = (1, 1.5, 2.5, 4), (0.5, 0.7, 0.9, 1.1, 1.4)
FALSE_ALARMS = 5  # In a rod.
RADIUS, MARGIN = 0.45 * COLUMNS, 4  # Of the rod; and what is not scored of its skin and its ends.
SCORED = np.pad(np.ones(ROWS - 2 * MARGIN, bool), MARGIN)[:, None, None] & (radii(COLUMNS) < RADIUS - MARGIN)


@dataclass(frozen=True)
class Rod:
    fine: np.ndarray
    """1 in the solid, on a grid twice as fine across the axis."""
    middles: np.ndarray
    radii: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Rod":
        z, at = np.arange(2 * ROWS) / 2 - 0.25, np.arange(2 * COLUMNS) / 2 - 0.25
        solid = np.repeat([radii(2 * COLUMNS) < 2 * RADIUS], len(z), 0)
        middles, sizes, scored = np.zeros((0, 3)), np.zeros(0), np.argwhere(SCORED)
        while len(sizes) < PORES:
            place, size = rng.choice(scored) + rng.uniform(-0.5, 0.5, 3), RADII[-1] ** rng.random() ** 1.5
            if (np.linalg.norm(middles - place, axis=1) > sizes + size + 3).all():
                middles, sizes = np.r_[middles, [place]], np.r_[sizes, size]
                squares = (z - place[0])[:, None, None] ** 2 + (at - place[1])[:, None] ** 2 + (at - place[2]) ** 2
                solid &= squares > size**2
        return cls(solid.reshape(ROWS, 2, *solid.shape[1:]).mean(1, np.float32), middles, sizes)

    @cached_property
    def truth(self) -> np.ndarray:
        return self.fine.reshape(ROWS, COLUMNS, 2, COLUMNS, 2).mean((2, 4))

    def found(self, volume: np.ndarray) -> np.ndarray:
        """Whether each pore is."""
        lowest = minimum_filter(volume, 3)
        plain = SCORED & ~maximum_filter(self.truth < 1, 5)
        threshold = np.sort(volume[plain & (volume == lowest)])[FALSE_ALARMS]
        return lowest[*np.rint(self.middles).astype(int).T] < threshold


def porosity(volume: np.ndarray) -> float:
    return float((volume[SCORED] < 0.5).mean())


def trial(pipe: FCDMInpaintPipeline, seed: int, views: int, photons: float) -> np.ndarray:
    """For FCDM and each smoothing: the share found of each size, the count, the porosity over the true, the error."""
    rod, angles, center = Rod.drawn(rng := np.random.default_rng([34, seed])), even_angles(views), middle(COLUMNS)
    ideal = NufftProjector(angles, 2 * COLUMNS).project(torch.from_numpy(rod.fine)).numpy()
    ideal = ideal.reshape(ROWS, views, COLUMNS, 2).mean(-1) / 2
    unit = PEAK / ideal.max()
    scan = (-np.log(rng.poisson(photons * np.exp(-unit * ideal)).clip(0.5) / photons) / unit).astype(np.float32)
    plain, sizes = fbp(torch.from_numpy(scan), angles, center).numpy(), np.digitize(rod.radii, RADII[1:-1])
    volumes = [np.asarray(pipe.reconstruct(scan, angles=angles, center=center, adjacent=True)[0])]
    scores = []
    for volume in volumes + [gaussian_filter(plain, sigma) for sigma in SMOOTHINGS]:
        found, error = rod.found(volume), np.square(volume - rod.truth)[SCORED].mean()
        shares = [found[sizes == size].mean() for size in range(len(RADII) - 1)]
        scores.append([*shares, found.sum(), porosity(volume) / porosity(rod.truth), error])
    return np.array(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--rods", type=int, default=4)
    args = parser.parse_args()
    pipe = FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    sizes = (f"{low:g} to {high:g} |" for low, high in zip(RADII, RADII[1:], strict=False))
    print("| Views × photons | Method | Found, radius", *sizes, f"Of {PORES} | Porosity, over the true | PSNR |")
    for views, photons in DOSES:
        ours, *smoothed = np.mean([trial(pipe, seed, views, photons) for seed in range(args.rods)], 0)
        keenest, truest = max(smoothed, key=lambda one: one[0]), min(smoothed, key=lambda one: one[-1])
        for name, (*shares, count, pores, error) in ("Smoothed FBP", [*keenest[:-2], *truest[-2:]]), ("FCDM", ours):
            cells = (
                *(f"{share:.0%}" for share in shares),
                f"{count:.0f}",
                f"{pores:.2f}",
                f"{-10 * np.log10(error):.1f}",
            )
            print(f"| {views} × {photons:,} | {name} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
