"""Limited-angle scans of simulated volumes: what each step of the method gains, and how far the error bars hold.

Each volume has seven rows, and a view every one or two degrees at 100,000 or 10,000 photons a ray. TV runs on the
middle row until it settles, with the weight that is best with hindsight.
"""

import argparse
import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.fields import Slab
from fcdm_diffusers.data.objects import Objects
from fcdm_diffusers.evaluation.metrics import psnr, slice_psnr
from fcdm_diffusers.geometry.angles import middle
from fcdm_diffusers.physics import NufftProjector
from fcdm_diffusers.physics.tv import TVGrid

ROWS, ARCS, TV_WEIGHTS, STEPS = 7, (30, 60, 90, 120, 150), (1e-6, 4e-6, 1.6e-5, 6.4e-5, 2.5e-4), (0, 1, 4)


def scanned(seed: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The angles of a half turn, its noisy views and those of the middle row without noise, and that row's slice."""
    rng, slab = np.random.default_rng([33, seed]), Slab(2 * columns, tuple(2.0 * (np.arange(ROWS) - ROWS // 2)))
    volume = Objects(natural_share=0.7).draw_one(rng, slab, 2.0, slab.size).astype(np.float32)
    angles, photons = np.deg2rad(rng.uniform(0, 180) + np.arange(0, 180, 1 + seed % 2)), (1e5, 1e5, 1e4)[seed % 3]
    fine = NufftProjector(angles, 2 * columns).project(torch.from_numpy(volume)).numpy()
    ideal = fine.reshape(ROWS, len(angles), columns, 2).mean(-1) / 2
    unit = 2 / ideal.max()
    views = -np.log(rng.poisson(photons * np.exp(-unit * ideal)) / photons).astype(np.float32)
    return angles, views, unit * ideal[ROWS // 2], unit * volume[ROWS // 2].reshape(columns, 2, -1, 2).mean((1, 3))


def settled_tv(views: np.ndarray, angles: np.ndarray, weight: float) -> np.ndarray:
    columns = views.shape[-1]
    grid = TVGrid(NufftProjector(angles, 2 * columns, size=columns), torch.device("cpu"))
    wide = torch.from_numpy(np.pad(views, [(0, 0), (columns // 2, columns // 2)]))
    return grid.solve(torch.zeros(columns, columns), wide, weight * 128 / columns, 500, True, 3).numpy()


def edges(truth: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steepest tenth of the pixels: those on edges that a view looks along, and the others."""
    down, right = np.gradient(gaussian_filter(truth, 1))
    steep = np.hypot(down, right) > np.quantile(np.hypot(down, right), 0.9)
    seen = np.mod(np.arctan2(-down, right) - angles[0], np.pi) <= np.ptp(angles)
    return steep & seen, steep & ~seen


def trial(pipe: FCDMInpaintPipeline, plain: FCDMInpaintPipeline, seed: int, arc: float, columns: int) -> list[float]:
    every, views, ideal, truth = scanned(seed, columns)
    count, row, center = int((every - every[0] < np.deg2rad(arc) - 1e-6).sum()), ROWS // 2, middle(columns)
    angles, views = every[:count], views[:, :count]
    given: list[Any] = [views.__getitem__, range(row, row + 1), ROWS, angles, center]
    image, std = next(pipe.stream(*given, adjacent=True, slices=True, return_std=True))
    slices = [next(plain.stream(*given, adjacent=True, slices=True))[0], image]
    scores = [max(slice_psnr(settled_tv(views[row], angles, weight), truth, center) for weight in TV_WEIGHTS)]
    scores += [slice_psnr(one, truth, center) for one in slices]
    for steps in STEPS:
        filled: Any = pipe(views[row], angles=angles, center=center, target_angles=every, num_inference_steps=steps)
        scores.append(psnr(filled.sinograms[count:], ideal[count:]))
    assert std is not None
    seen, unseen = edges(truth, angles)
    return [*scores, 100 * (np.abs(image - truth) < 1.645 * std)[unseen].mean(), std[unseen].mean() / std[seen].mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--volumes", type=int, default=6, help="for each arc")
    parser.add_argument("--columns", type=int, default=128)
    parser.add_argument("--arcs", type=float, nargs="+", default=ARCS)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "No view covers")
    pipe = FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    plain = deepcopy(pipe)
    plain.prior.wedge = None
    print(
        "| Arc | Slice: TV | The usual rounds | FCDM | Gap: the fill | 1 step | 4 steps | Bars hold | Unseen / seen |"
    )
    for arc in args.arcs:
        *scores, held, wider = np.mean([trial(pipe, plain, seed, arc, args.columns) for seed in range(args.volumes)], 0)
        print(f"| {arc:g}° |", *(f"{score:.2f} |" for score in scores), f"{held:.0f}% | {wider:.1f} |", flush=True)


if __name__ == "__main__":
    main()
