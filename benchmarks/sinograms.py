"""Filled views of public scans, beside interpolation and total variation tuned with hindsight. PSNR in dB.

Each cell is for views removed at random / periodically. The results of total variation are kept between runs.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from public_scans import SCANS, FullScan, Store, add_arguments, best_step

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.calibration.axis import find_geometry
from fcdm_diffusers.evaluation.baselines import cubic, descend_tv, linear
from fcdm_diffusers.evaluation.metrics import psnr
from fcdm_diffusers.physics.solver import SliceSolver

# Whether TV starts from the coarse pass, whether it is non-negative if air is seen, and its iterations.
_TV_FORMS = ((True, True, 60), (False, True, 30), (False, False, 60))


def kept_views(views: int, ratio: float) -> list[np.ndarray]:
    """The indices that are left at random, and periodically."""
    count = round(views * (1 - ratio))
    return [np.sort(np.random.default_rng(0).choice(views, count, replace=False)), np.arange(count) * views // count]


def tv_views(scan: FullScan, kept: np.ndarray, strength: float, form: tuple[bool, bool, int]) -> np.ndarray:
    """A TV slice's projection at all angles, with what it leaves of the kept views interpolated and added."""
    views, angles = scan.sinogram[kept], scan.angles[kept]
    solver = SliceSolver(angles, views.shape[1], scan.beam)
    (start,) = solver.start([solver.blank(torch.tensor(views), scan.center)])
    from_coarse, positive, iterations = form
    start = start if from_coarse else replace(start, image=0 * start.image)
    image = descend_tv(start, strength, iterations, positive)
    projection = solver.project([start], image, scan.angles).numpy() * start.found.contrast
    return projection + linear(views - projection[kept], angles, scan.angles, scan.center)


def scores(scan: FullScan, kept: np.ndarray, pipe: FCDMInpaintPipeline, store: Store) -> list[float]:
    """Of linear and cubic interpolation, the best TV, and FCDM. The kept views count as they were measured."""

    def score(filled: np.ndarray) -> float:
        filled[kept] = views
        return psnr(filled, scan.sinogram)

    def of_tv(form: tuple[bool, bool, int], step: int) -> float:
        what = ["TV's views", scan.center, scan.beam, form, step]
        return store.remembered(what, [scan.sinogram, kept], lambda: score(tv_views(scan, kept, 2.0**step, form)))

    views, angles = scan.sinogram[kept], scan.angles[kept]
    plain = [score(method(views, angles, scan.angles, scan.center)) for method in (linear, cubic)]
    filled = pipe(views, angles=angles, center=scan.center, target_angles=scan.angles, beam=scan.beam)[0]
    return [*plain, max(best_step(partial(of_tv, form)) for form in _TV_FORMS), score(filled)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--only", nargs="+", default=list(SCANS), metavar="NAME", help="these, or scans of --scans")
    parser.add_argument("--ratio", type=float, default=0.8, help="the share of the views to remove")
    add_arguments(parser)
    args = parser.parse_args()
    store, pipe = Store(tuple(args.scans), args.cache), FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    gains: dict[str, list[float]] = {}
    print("| Scan | Linear | Cubic | TV | FCDM |\n|---|---|---|---|---|")
    for name in args.only:
        scan = store.scan(name)
        if scan.beam is not None:  # All methods are told which way it turns.
            scan = replace(
                scan, beam=find_geometry(torch.tensor(scan.sinogram)[None], scan.angles, scan.center, scan.beam)[1]
            )
        table = np.array([scores(scan, kept, pipe, store) for kept in kept_views(len(scan.angles), args.ratio)])
        gains.setdefault("Fan" if scan.beam else "Parallel", []).extend(table[:, -1] - table[:, :-1].max(1))
        cells = " | ".join(f"{random:.2f} / {periodic:.2f}" for random, periodic in table.T)
        print(f"| {name}{', fan beam' if scan.beam else ''} | {cells} |", flush=True)
    for kind, gain in gains.items():
        print(f"\n{kind} beams: {np.mean(gain):+.2f} dB over the best of the others, and {min(gain):+.2f} at worst.")


if __name__ == "__main__":
    main()
