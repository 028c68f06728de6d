"""The projectors beside scikit-image's and ASTRA's, as ratios from one run on equal threads.

Needs the `benchmarks` extra and an idle machine. `volume_speed.py` times the whole command.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import astra
import numpy as np
import torch
from skimage.transform import iradon, radon

from fcdm_diffusers.data.fields import Slab
from fcdm_diffusers.data.phantoms import porous_rock
from fcdm_diffusers.geometry.angles import even_angles
from fcdm_diffusers.physics import FanBeam, FanProjector, NufftProjector


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of `work`, after one call that is not timed."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def report(what: str, ours: float, other: str, theirs: float, target: float) -> None:
    print(f"{what}: {ours:.3f} s; {other}: {theirs:.3f} s; {theirs / ours:.1f}× faster (target {target}×)", flush=True)


def projectors() -> None:
    image, angles = porous_rock(np.random.default_rng(0), Slab(512))[0], even_angles(512)
    projector, degrees, tensor = NufftProjector(angles, 512), np.rad2deg(angles), torch.from_numpy(image)
    sinogram = projector.project(tensor)
    forward, backward = seconds(lambda: projector.project(tensor), 21), seconds(lambda: projector.fbp(sinogram), 21)
    report("Projection", forward, "scikit-image", seconds(lambda: radon(image, degrees), 3), 50)
    report("FBP", backward, "scikit-image", seconds(lambda: iradon(sinogram.numpy().T, degrees), 3), 25)
    geometry = astra.create_proj_geom("parallel", 1.0, 512, angles), astra.create_vol_geom(512, 512)
    theirs = astra.OpTomo(astra.create_projector("linear", *geometry))
    report("Projection", forward, "ASTRA", seconds(lambda: theirs.FP(image), 3), 15)
    report("FBP", backward, "ASTRA", seconds(lambda: theirs.reconstruct("FBP", sinogram.numpy()), 3), 15)

    fan, views = FanProjector(2 * angles, 512, beam=FanBeam(1000, 2000, 2)), sinogram.numpy()
    rays = astra.create_proj_geom("fanflat", 2.0, 512, 2 * angles, 1000, 1000)
    theirs = astra.OpTomo(astra.create_projector("line_fanflat", rays, geometry[1]))
    report("Fan projection", seconds(lambda: fan.project(tensor), 21), "ASTRA", seconds(lambda: theirs.FP(image), 3), 5)
    report(
        "Its adjoint", seconds(lambda: fan.backproject(sinogram), 21), "ASTRA", seconds(lambda: theirs.BP(views), 3), 5
    )


def start_up() -> None:
    for words in (["--help"], ["inpaint", "--views", "many"]):
        command = [sys.executable, "-m", "fcdm_diffusers", *words]
        took = seconds(lambda command=command: subprocess.run(command, capture_output=True))  # type: ignore[misc]
        print(f"fcdm {' '.join(words)}: {took:.2f} s (target 0.5)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    start_up()
    projectors()


if __name__ == "__main__":
    main()
