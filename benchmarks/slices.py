"""Slices from a fifth of the views, beside svmbir's and total variation's, each tuned with hindsight. PSNR in dB.

Needs the `benchmarks` extra. The peers' results are kept, so only the first run is slow.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from public_scans import VOLUMES, Store, add_arguments, best_step
from scipy.ndimage import rotate, zoom

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.evaluation.baselines import total_variation
from fcdm_diffusers.evaluation.metrics import slice_psnr
from fcdm_diffusers.geometry.angles import even_angles, middle, radii
from fcdm_diffusers.physics import fbp

PHOTONS = {"high": 100_000, "low": 3_000}
CASES = [*(f"{volume}_{dose}" for volume in VOLUMES for dose in PHOTONS), "fibres", "tooth"]
_ROWS, _SVMBIR_ROWS, _VIEWS, _STEP = 9, 5, 320, 5
_HIGHEST_LINE_INTEGRAL = 1.5


@dataclass(frozen=True)
class Case:
    kind: str
    views: np.ndarray
    """The measured `(rows, views, columns)`."""
    all_angles: np.ndarray
    center: float
    truth: np.ndarray
    """Of the middle row."""

    @property
    def angles(self) -> np.ndarray:
        return self.all_angles[::_STEP]

    def psnr(self, image: np.ndarray) -> float:
        return slice_psnr(image, self.truth, self.center)


def summed_rays(fine: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The views of an image with two pixels a column, made without this package's projector."""
    sums = np.stack([rotate(fine, -degrees, reshape=False, order=1).sum(0) for degrees in np.rad2deg(angles)])
    return (sums[:, ::2] + sums[:, 1::2]) / 4


@cache
def _noise_free(store: Store, name: str) -> Case:
    """Four slabs of a volume side by side, cut to a cylinder of 256 columns."""
    volume, angles = store.volume(name).astype(np.float32), even_angles(_VIEWS)
    a, b, c, d = (volume[top : top + _ROWS] for top in len(volume) * np.arange(3, 7) // 10)
    fine = np.stack([zoom(row, 2, mode="nearest", grid_mode=True) for row in np.block([[a, b], [c, d]])]).clip(0)
    fine *= radii(size := fine.shape[-1]) < 0.48 * size
    views = np.stack([summed_rays(row, angles[::_STEP]) for row in fine]).astype(np.float64)
    unit = _HIGHEST_LINE_INTEGRAL / views.max()
    truth = unit * fine[_ROWS // 2].reshape(size // 2, 2, -1, 2).mean((1, 3))
    return Case("", unit * views, angles, middle(size // 2), truth)


def simulated(store: Store, name: str, dose: str) -> Case:
    case, photons = _noise_free(store, name), PHOTONS[dose]
    counts = np.random.default_rng(0).poisson(photons * np.exp(-case.views))
    return replace(case, kind=f"{dose} dose", views=-np.log(counts / photons).astype(np.float32))


def measured(store: Store, name: str) -> Case:
    """One row, binned by 2, with noise of 1% of its range added. The truth is the FBP of all views before that."""
    scan = store.scan(name)
    if scan.beam is not None:
        raise SystemExit(f"{name} has a fan beam, and the peers here take parallel ones.")
    views, center = (scan.sinogram[:, :-1:2] + scan.sinogram[:, 1::2]) / 2, (scan.center - 0.5) / 2
    noise = np.random.default_rng(0).normal(0, 0.01 * np.ptp(views), views[::_STEP].shape).astype(np.float32)
    truth = fbp(torch.tensor(views), scan.angles, center).numpy()
    return Case("measured", (views[::_STEP] + noise)[None], scan.angles, center, truth)


def svmbir_slice(case: Case, sharpness: int, store: Store) -> np.ndarray:
    import svmbir

    spare, columns = max(len(case.views) - _SVMBIR_ROWS, 0) // 2, case.views.shape[-1]
    images = svmbir.recon(
        case.views[spare : len(case.views) - spare].swapaxes(0, 1),
        case.angles,
        center_offset=case.center - middle(columns),
        num_rows=columns,
        num_cols=columns,
        sharpness=float(sharpness),
        snr_db=40.0 if case.kind == "high dose" else 30.0,
        svmbir_lib_path=str(store.cache / "svmbir"),
        verbose=0,
    )
    return images[len(images) // 2].T  # Into this package's orientation.


def peers(case: Case, store: Store) -> tuple[float, float]:
    given, row = [case.views, case.angles], case.views[len(case.views) // 2]

    def of_svmbir(step: int) -> float:
        what = ["svmbir", version("svmbir"), case.center, step]
        return store.remembered(what, given, lambda: case.psnr(svmbir_slice(case, step, store)))

    def of_tv(step: int) -> float:
        what = ["TV", case.center, step]
        return store.remembered(
            what, given, lambda: case.psnr(total_variation(row, case.angles, case.center, 2.0**step))
        )

    return best_step(of_svmbir), best_step(of_tv)


def ours(case: Case, pipe: FCDMInpaintPipeline) -> tuple[float, float]:
    """`fcdm reconstruct`, and the plain FBP of what `fcdm inpaint --denoise` gives."""
    given: dict[str, Any] = {"angles": case.angles, "center": case.center, "adjacent": True}
    row = len(case.views) // 2
    filled = pipe(case.views, target_angles=case.all_angles, denoise=True, output_type="pt", **given)[0][row]
    images = pipe.reconstruct(case.views, **given)[0][row], fbp(filled, case.all_angles, case.center).numpy()
    return case.psnr(images[0]), case.psnr(images[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--only", nargs="+", default=CASES, metavar="CASE", help="these, or full scans of --scans")
    add_arguments(parser)
    args = parser.parse_args()
    store, pipe = Store(tuple(args.scans), args.cache), FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    kinds: dict[str, list[list[float]]] = {}
    print("| Case | svmbir | TV | `reconstruct` | `inpaint --denoise` and FBP |\n|---|---|---|---|---|")
    for name in args.only:
        volume, _, dose = name.partition("_")
        case = simulated(store, volume, dose) if volume in VOLUMES and dose in PHOTONS else measured(store, name)
        kinds.setdefault(case.kind, []).append(scores := [*peers(case, store), *ours(case, pipe)])
        print(f"| {name} |", " | ".join(f"{score:.2f}" for score in scores), "|", flush=True)
    print("\n| Gain | `reconstruct` over svmbir | Over TV | `inpaint` over svmbir | Over TV |\n|---|---|---|---|---|")
    gains = {kind: np.array(rows)[:, [2, 2, 3, 3]] - np.array(rows)[:, [0, 1, 0, 1]] for kind, rows in kinds.items()}
    summary = {f"Mean, {kind}": rows.mean(0) for kind, rows in gains.items()}
    for what, row in (summary | {"Worst case": np.concatenate(list(gains.values())).min(0)}).items():
        print(f"| {what} |", " | ".join(f"{gain:+.2f}" for gain in row), "|")


if __name__ == "__main__":
    main()
