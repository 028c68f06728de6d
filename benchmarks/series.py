"""A simulated rock that takes up water, as a time series and frame by frame: accuracy, time and memory."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from fcdm_diffusers import FCDMInpaintPipeline, reconstruct_scan
from fcdm_diffusers.physics import ConeBeam, FanBeam
from fcdm_diffusers.physics.operators import make_projector

GOLDEN, PHOTONS = np.pi * (np.sqrt(5) - 1) / 2, 10_000


def rock(frames: int, rows: int, width: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The frames on a doubled grid, and a pore of 3 voxels' radius that opens in the middle one."""
    x = np.arange(2 * width) - width + 0.5
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(rows, 2 * width, 2 * width)), (2, 4, 4))
    distance = np.hypot(x + 0.3 * width, x[:, None] - 0.6 * width)
    solid, pore = (field < 0.6 * field.std()) | (distance < 10), distance < 6
    wet = [x[:, None] < width * (1.2 * frame / frames - 0.9) for frame in range(frames)]
    images = np.array([np.where(solid, 1, 0.4 * one) * ~(pore & (at >= frames // 2)) for at, one in enumerate(wet)])
    return (images * (np.hypot(x, x[:, None]) < 0.9 * width) / width).astype("f4"), pore


def binned(images: np.ndarray) -> np.ndarray:
    return images.reshape(*images.shape[:-2], images.shape[-2] // 2, 2, -1, 2).mean((-3, -1))


def measure(images: np.ndarray, angles: np.ndarray, beam: FanBeam | None = None) -> np.ndarray:
    """`(rows, views, columns)`, with an equal share of the angles for each frame."""
    width, shares = images.shape[-1] // 2, np.split(angles, len(images))
    projectors = (make_projector(own, width, size=2 * width, pixel=0.5, beam=beam) for own in shares)
    if beam is None:  # Two rays a pixel.
        projectors = (make_projector(own, 2 * width) for own in shares)
    views = np.concatenate([one.project(torch.tensor(x)) for one, x in zip(projectors, images, strict=True)], 1)
    views = views.reshape(*views.shape[:2], width, -1).mean(-1) * (2 if beam else 1)
    return -np.log(np.random.default_rng(1).poisson(PHOTONS * np.exp(-views)).clip(1) / PHOTONS).astype("f4")


def write(path: Path, images: np.ndarray, angles: np.ndarray) -> Path:
    np.savez(path, sinogram=measure(images, angles), angles_rad=angles)
    return path


def golden(views: int) -> np.ndarray:
    return np.arange(views) * GOLDEN % (2 * np.pi)


def accuracy(pipe: FCDMInpaintPipeline, folder: Path, frames: int = 8, views: int = 16, width: int = 96) -> None:
    (images, pore), angles = rock(frames, 3, width), golden(frames * views)
    scan, truth, pore = write(folder / "scan.npz", images, angles), 2 * binned(images[:, 1]), binned(pore)
    full = write(folder / "full.npz", images[:1], np.arange(150) * np.pi / 150)
    jumps = np.pad(np.diff(truth, axis=0) != 0, [(1, 1), (0, 0), (0, 0)])
    changing, event = jumps[1:] | jumps[:-1], frames // 2

    def tell(name: str, made: np.ndarray, std: np.ndarray) -> None:
        errors = np.square(made - truth)
        scores = [10 * np.log10(np.ptp(truth) ** 2 / errors[where].mean()) for where in (truth > 0, changing)]
        ratios = [np.sqrt(errors[where].mean() / np.square(std[where]).mean()) for where in (truth > 0, changing)]
        shown = (made[: event - 2].mean(0) - made[event - 1 : event + 1]) * pore / truth.max() / np.square(pore).sum()
        print(f"{name:18}", *(f"{figure:9.2f}" for figure in [*scores, *ratios, *shown.sum((1, 2))]), flush=True)

    print(f"{'':18}", *(f"{head:>9}" for head in ("dB", "changes", "err/std", "changes", "leak", "pore")))
    parts = zip(np.split(np.load(scan)["sinogram"], frames, 1), np.split(angles, frames), strict=True)
    options: dict[str, Any] = {"center": (width - 1) / 2, "adjacent": True, "return_std": True, "return_dict": False}
    tell(
        "each frame alone", *np.stack([pipe.reconstruct(one, angles=own, **options) for one, own in parts], 1)[:, :, 1]
    )
    for name, reference in [("series", None), ("with a reference", full)]:
        reconstruct_scan(
            scan,
            folder / "o.npy",
            views_per_frame=views,
            reference=reference,
            std=True,
            overwrite=True,
            workers=1,
            progress=False,
        )
        tell(name, np.load(folder / "o.npy")[:, 1], np.load(folder / "o.std.npy")[:, 1])


def seconds(pipe: FCDMInpaintPipeline, frames: int, rows: int, width: int, views: int = 16) -> None:
    """In CPU time, without the start-up and the search for the axis."""
    lengths, angles = (100, 250, 130 / width), golden(frames * views)
    for name, beam in {
        "parallel": None,
        "fan": FanBeam(*lengths, sense=1),
        "cone": ConeBeam(*lengths, sense=1),
    }.items():
        stack, clocks = measure(rock(frames, rows, width)[0], angles, beam), []
        run = partial(pipe.reconstruct, center=(width - 1) / 2, beam=beam, adjacent=True)
        for count, per_frame in [(views, None), (views, None), (views, None), (frames * views, views)]:
            run(stack[:, :count], angles=angles[:count], views_per_frame=per_frame)
            clocks.append(time.process_time())
        ratio = (clocks[3] - clocks[2]) / frames / ((clocks[2] - clocks[0]) / 2)
        print(f"{name}: a frame takes {ratio:.2f} times as long as alone", flush=True)


def memory(folder: Path, frames: int, rows: int, width: int, views: int = 16) -> None:
    peaks, images = [], rock(frames, rows, width)[0]
    for repeats in (1, 10):
        scan = write(folder / "scan.npz", images.repeat(repeats, 0), golden(repeats * frames * views))
        words = f"reconstruct {scan.name} -o m.npy --overwrite --workers 1 --views-per-frame {views}".split()
        with subprocess.Popen(
            [sys.executable, "-m", "fcdm_diffusers", *words], cwd=folder, stdout=subprocess.DEVNULL
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        if status:
            sys.exit("The command failed.")
        peaks.append(usage.ru_maxrss)
    print(f"{10 * frames} frames take {peaks[1] / peaks[0]:.2f} times the memory of {frames}")


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["memory", "accuracy", "time"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name, default in {"frames": 6, "rows": 8, "width": 128}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="for time and memory")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if "memory" in args.only:  # First, as a child's peak is at least what its parent holds.
            memory(Path(folder), args.frames, args.rows, args.width)
        pipe = FCDMInpaintPipeline.from_pretrained("fcdm-small")
        pipe.set_progress_bar_config(disable=True)
        if "accuracy" in args.only:
            accuracy(pipe, Path(folder))
        if "time" in args.only:
            seconds(pipe, args.frames, args.rows, args.width)


if __name__ == "__main__":
    main()
