"""Speed beside scikit-image, ASTRA and svmbir, as ratios from one run on equal threads.

Needs the `benchmarks` extra and an idle machine. svmbir's first call builds a system matrix, which is not timed.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import astra
import numpy as np
import svmbir
import torch
from skimage.transform import iradon, radon

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.masks import make_mask
from fcdm_diffusers.data.phantoms import porous_rock
from fcdm_diffusers.data.simulation import FullScan, demo_scan
from fcdm_diffusers.evaluation.baselines import linear
from fcdm_diffusers.evaluation.metrics import psnr
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.physics import NufftProjector, find_center
from fcdm_diffusers.physics.geometry import even_angles, middle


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
    image, angles = porous_rock(np.random.default_rng(0), 512), even_angles(512)
    projector, degrees, tensor = NufftProjector(angles, 512), np.rad2deg(angles), torch.from_numpy(image)
    sinogram = projector.project(tensor)
    forward, backward = seconds(lambda: projector.project(tensor), 21), seconds(lambda: projector.fbp(sinogram), 21)
    report("Projection", forward, "scikit-image", seconds(lambda: radon(image, degrees), 3), 50)
    report("FBP", backward, "scikit-image", seconds(lambda: iradon(sinogram.numpy().T, degrees), 3), 25)
    geometry = astra.create_proj_geom("parallel", 1.0, 512, angles), astra.create_vol_geom(512, 512)
    theirs = astra.OpTomo(astra.create_projector("linear", *geometry))
    report("Projection", forward, "ASTRA", seconds(lambda: theirs.FP(image), 3), 15)
    report("FBP", backward, "ASTRA", seconds(lambda: theirs.reconstruct("FBP", sinogram.numpy()), 3), 15)


def sparse(scan: FullScan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return scan.sinogram, make_mask(len(scan.angles), 0.8, "random", np.random.default_rng(0)), scan.angles


def scaling(pipe: FCDMInpaintPipeline) -> None:
    small, large = (demo_scan(np.random.default_rng(0), *shape) for shape in ((512, 512), (1536, 2048)))
    volume = np.stack([demo_scan(np.random.default_rng(seed), 512, 512).sinogram for seed in range(32)])
    for name, known in (("axis found", False), ("axis given", True)):

        def time_of(sinograms: np.ndarray, scan: FullScan, repeats: int, known: bool = known) -> float:
            return seconds(lambda: pipe(sinograms, *sparse(scan)[1:], scan.center if known else None), repeats)

        one, big, many = time_of(small.sinogram, small, 7), time_of(large.sinogram, large, 2), time_of(volume, small, 1)
        print(f"1536 × 2048, {name}: {big:.2f} s, {big / one:.1f}× the {one:.2f} s of 512 × 512 (target 15×)")
        print(f"32 slices, {name}: {many / 32:.2f} s a slice, {many / 32 / one:.2f}× a single one (target 0.7×)")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Peak memory of this process so far: {peak / 1e9:.2f} GB (target 3)", flush=True)


def against_svmbir(pipe: FCDMInpaintPipeline, name: str, scan: FullScan) -> None:
    full, missing, angles = sparse(scan)
    columns, results = full.shape[1], {}
    options = {"center_offset": scan.center - middle(columns), "num_threads": torch.get_num_threads(), "verbose": 0}

    def theirs() -> None:
        results["svmbir"] = svmbir.recon(full[~missing, None], angles[~missing], **options)[0]

    def ours() -> None:
        results["FCDM"] = pipe(full, missing, angles)[0]

    report(f"{name}, 80% missing", seconds(ours), "svmbir", seconds(theirs, 2), 5)
    image = torch.tensor(results["svmbir"].T.copy(), dtype=torch.float32)  # Its rows are our x.
    seen = NufftProjector(angles, columns, scan.center, len(image)).project(image).numpy()
    corrected = seen + linear((full - seen)[~missing], angles[~missing], angles, scan.center)
    print(
        f"  PSNR: FCDM {psnr(results['FCDM'], full):.2f} dB; svmbir reprojected "
        f"{psnr(np.where(missing[:, None], seen, full), full):.2f}, with misfit added {psnr(corrected, full):.2f}"
    )


def start_up() -> None:
    for words in (["--help"], ["inpaint", "--views", "many"]):
        command = [sys.executable, "-m", "fcdm_diffusers", *words]
        took = seconds(lambda command=command: subprocess.run(command, capture_output=True))  # type: ignore[misc]
        print(f"fcdm {' '.join(words)}: {took:.2f} s (target 0.5)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", metavar="SCAN", help="full scans to compare with svmbir on as well")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--no-bfloat16", action="store_true", help="run as on a CPU without it")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    if args.no_bfloat16:
        torch.cpu._is_amx_tile_supported = torch.cpu._is_avx512_bf16_supported = lambda: False
    pipe = FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)

    start_up()
    projectors()
    scaling(pipe)
    against_svmbir(pipe, "Simulated rock, 512 × 512", demo_scan(np.random.default_rng(0), 512, 512))
    for path in args.scans:
        with open_scan(path) as scan:
            full = scan.line_integrals(slice(scan.rows // 2, scan.rows // 2 + 1))[0]
            center = find_center(full, scan.angles) if scan.center is None else scan.center
            against_svmbir(pipe, scan.path.name, FullScan(full, scan.angles, center))


if __name__ == "__main__":
    main()
