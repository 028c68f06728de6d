"""What `fcdm adapt` gains on real volumes that the model has not seen, and how long it takes.

The lower part of each volume is scanned in full, and the model is adapted to that scan. The upper part stands for the
next sample: it is scanned with a fifth of the views, and its slices are scored against the volume itself.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from torch.nn.functional import interpolate, pad

from fcdm_diffusers import FCDMInpaintPipeline, adapt_model, reconstruct_scan
from fcdm_diffusers.data.simulation import demo_volume
from fcdm_diffusers.evaluation.metrics import slice_psnr
from fcdm_diffusers.geometry.angles import even_angles, middle
from fcdm_diffusers.physics import NufftProjector

READING: dict[str, Any] = {"axes": "y:theta:x", "values": "line-integrals", "angle_range": (0, 180), "progress": False}
SPARSER, SCORED_ROWS = 5, 15


def scanned(volume: np.ndarray, photons: float) -> tuple[np.ndarray, np.ndarray]:
    """The volume in the middle of a wider field, and its noisy views, projected from a grid twice as fine."""
    margin = math.ceil(0.22 * max(volume.shape[1:]))
    side = min(volume.shape[1:])
    slices = torch.from_numpy(volume[:, :side, :side].astype(np.float32))
    slices = pad((slices - np.quantile(volume, 0.01)).clamp(min=0), [margin] * 4)
    columns = slices.shape[-1]
    projector = NufftProjector(even_angles(SPARSER * round(columns / 4)), columns, size=2 * columns, pixel=0.5)
    ideal = projector.project(interpolate(slices[None], scale_factor=2, mode="bicubic")[0]).numpy()
    unit = 2 / ideal.max()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-unit * ideal))
    return unit * slices.numpy(), -np.log(counts / photons).astype(np.float32)


def score(model: str | Path, truth: np.ndarray, views: np.ndarray) -> float:
    pipe, center = FCDMInpaintPipeline.from_pretrained(model), middle(views.shape[-1])
    pipe.set_progress_bar_config(disable=True)
    slices = pipe.reconstruct(views[:, ::SPARSER], center=center, adjacent=True)[0]
    return float(np.mean([slice_psnr(ours, true, center) for ours, true in zip(slices, truth, strict=True)]))


def gain(path: Path, photons: float, model: str, folder: Path) -> None:
    truth, views = scanned(np.load(path) if path.suffix == ".npy" else tifffile.imread(path), photons)
    np.save(folder / "full.npy", views[: round(0.65 * len(views))])
    options = {"views": views.shape[1] // SPARSER, "model": model, "overwrite": True, **READING}
    result = adapt_model(folder / "full.npy", folder / "adapted", **options)
    other = slice(round(0.75 * len(views)), round(0.75 * len(views)) + SCORED_ROWS)
    before = score(model, truth[other], views[other])
    after = score(folder / "adapted", truth[other], views[other]) if result["written"] else before
    gains = f"{after - before:+.2f} | {result['gain']:+.2f}"
    print(f"| {path.stem} | {photons:,.0f} | {before:.2f} | {after:.2f} | {gains} |")


def duration(model: str, folder: Path) -> None:
    """Beside that of 1,000 rows of 512 columns, which is worked out from 24 rows and from 96."""
    views, seconds = demo_volume(np.random.default_rng(0), 96, 515, 512).sinograms, []
    for rows in (24, 96):
        np.save(folder / "sparse.npy", views[:rows, ::SPARSER])
        start = time.perf_counter()
        reconstruct_scan(folder / "sparse.npy", folder / "slices.npy", model=model, overwrite=True, **READING)
        seconds.append(time.perf_counter() - start)
    thousand = seconds[0] + (seconds[1] - seconds[0]) * (1000 - 24) / (96 - 24)
    np.save(folder / "full.npy", views)
    start = time.perf_counter()
    adapt_model(folder / "full.npy", folder / "timed", model=model, **READING)
    taken = time.perf_counter() - start
    print(f"At 512 columns it takes {taken:.0f} s, {taken / thousand:.2f} times as long as reconstructing 1,000 rows.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", nargs="*", type=Path, metavar="VOLUME", help="TIFF stacks or .npy files")
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--photons", type=float, nargs="+", default=[100_000])
    parser.add_argument("--time", action="store_true", help="also time it")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print("| Volume | Photons a ray | Before | After | Gain | Gain that it reported |")
        for path in args.volumes:
            for photons in args.photons:
                gain(path, photons, args.model, Path(folder))
        if args.time:
            duration(args.model, Path(folder))


if __name__ == "__main__":
    main()
