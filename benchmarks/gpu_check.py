"""Compare a GPU with this machine's CPU: every operator, both commands, and training. It ends within eight minutes.

Each part runs in a process of its own, so that a crash or a hang costs only that part.
"""

import argparse
import json
import math
import multiprocessing
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil
import torch
from torch.nn.functional import interpolate

from fcdm_diffusers import cli
from fcdm_diffusers.cli import train
from fcdm_diffusers.geometry.angles import disc, even_angles, middle
from fcdm_diffusers.io.machine import usable_cores
from fcdm_diffusers.physics import ConeBeam, ConeProjector, NufftProjector, checking, compiled

ROOT = Path(__file__).parents[1]
VIEWS, SECONDS = 100, 460
_WHOLE_RUN = 0.01  # The `difference` allowed after the networks, which may run in bfloat16 or TF32.
Steps = Iterator[tuple[str, Callable[[], Any]]]
"""Each gives an array to compare, or nothing. One without a name only warms up."""


def _beam(size: int) -> ConeBeam:
    return ConeBeam(4.0 * size, 4.0 * size, 1, sense=1)


def _scan(size: int, views: int, device: str, cone: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, views, columns)` of a porous rod with a little noise, and their angles."""
    random, angles = np.random.default_rng(0), even_angles(views, (1 + cone) * math.pi)
    coarse = torch.as_tensor(random.standard_normal((1, 1, *[size // 8] * 3), np.float32), device=device)
    solid = interpolate(coarse, (size,) * 3, mode="trilinear")[0, 0].add(0.3).mul(8).clamp(0, 1)
    solid *= torch.as_tensor(np.pad(disc(size - size // 8 * 2), size // 8), device=device)
    projector = ConeProjector(angles, size, beam=_beam(size)) if cone else NufftProjector(angles, size)
    ideal = projector.project(solid if cone else solid[:16]).cpu().numpy() * (2 / size)
    return ideal + 0.005 * random.standard_normal(ideal.shape, np.float32), angles


def _scan_file(path: Path, size: int, views: int, cone: bool) -> list[str]:
    """The words that give it to a command."""
    sinograms, angles = _scan(size, views, "cpu", cone)
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = sinograms.swapaxes(0, 1), np.rad2deg(angles)
    beam = [f"--{name}-distance={4 * size}" for name in ("source", "detector")] + ["--pixel-size=1"]
    return [str(path), f"--center={middle(size)}", *(beam if cone else [])]


def _succeeds(main: Callable[[list[str]], int], *words: object) -> None:
    if status := main(list(map(str, words))):
        raise RuntimeError(f"It ended with the status {status}.")


def operators(device: str, size: int, folder: Path) -> Steps:
    for name, operator, given in checking.cases(size // 2, VIEWS):
        run = partial(operator, *(part.to(device) for part in given))
        yield from [("", run), (f"{name}, {size // 2} wide", run)]


def commands(device: str, size: int, folder: Path) -> Steps:
    def run(*words: object) -> np.ndarray:
        _succeeds(cli.main, *words, "-o", folder / "out.npy", "--overwrite", "--device", device)
        return np.load(folder / "out.npy")

    for beam in ("cone", "parallel"):
        scan = _scan_file(folder / f"{beam}.h5", size // 4, VIEWS // 2, beam == "cone")
        yield f"fcdm reconstruct, {beam}, {size // 4} wide", partial(run, "reconstruct", *scan)
        yield f"fcdm inpaint, {beam}, {size // 4} wide", partial(run, "inpaint", *scan, "--views", VIEWS)


def training(device: str, size: int, folder: Path) -> Steps:
    def script(stage: int | str, *words: object) -> Callable[[], None]:
        return partial(_succeeds, partial(train.main, stage, ROOT / "training" / "presets"), *words, "--device", device)

    tiny = "--preset", ROOT / "tests" / "tiny.toml", "--output", folder / "tiny"
    yield "train_prior.py, tiny", script("prior", *tiny)
    yield "train_stage1.py, tiny", script(1, *tiny)
    yield "train_stage2.py, tiny, with a worker", script(2, *tiny, "--set", "data.workers=1")
    scan = _scan_file(folder / "full.h5", 64, 96, False)
    adapt = "adapt", *scan, "-o", folder / "adapted", "--model", folder / "tiny", "--steps", 3, "--device", device
    yield "fcdm adapt, tiny", partial(_succeeds, cli.main, *adapt)
    preset = "--preset", "fcdm-gpu", "--from", "fcdm-small", "--output", folder / "tuned", "--max-steps", 2
    less = "--set", "data.validation_examples=1", "data.workers=0", f"data.prior_columns=[{size // 3}, {size // 2}]"
    yield "train_prior.py, fcdm-gpu, 2 steps", script("prior", *preset, *less)


def large_cone(device: str, size: int, folder: Path) -> Steps:
    from fcdm_diffusers import FCDMInpaintPipeline

    pipe = FCDMInpaintPipeline.from_pretrained("fcdm-small").to(device)
    pipe.set_progress_bar_config(disable=True)

    def run(views: np.ndarray, angles: np.ndarray) -> None:
        pipe.reconstruct(views, angles=angles, center=middle(len(views)), beam=_beam(len(views)))

    yield "", partial(run, *_scan(32, VIEWS, device))
    yield f"pipe.reconstruct, {size}³ cone, {VIEWS} views", partial(run, *_scan(size, VIEWS, device))


def peer(device: str, size: int, folder: Path) -> Steps:
    """With its default settings. The time holds its compiling."""
    from mbirtorch import ConeBeamModel

    views, angles = _scan(size, VIEWS, device)
    model = ConeBeamModel((VIEWS, size, size), angles, source_detector_dist=4 * size, source_iso_dist=4 * size)
    model.configure_devices(devices=[device])

    def run() -> None:
        model.recon(views.swapaxes(0, 1).copy(), logfile_path=str(folder / "mbirtorch.log"), print_logs=False)

    yield "mbirtorch, the same", run


def _run_steps(part: Callable[[str, int, Path], Steps], device: str, size: int, folder: Path) -> None:
    """Leave each step's figures in a line of a file, and its array beside that."""
    on_gpu, failed = device != "cpu", False
    with (folder / "printed.txt").open("w") as printed, redirect_stdout(printed):
        for number, (name, step) in enumerate(part(device, size, folder)):
            if on_gpu:
                torch.cuda.synchronize(device)
                torch.cuda.reset_peak_memory_stats(device)
            start = time.perf_counter()
            try:
                result = step()
            except Exception:
                failed = True
                traceback.print_exc()
                continue
            if on_gpu:
                torch.cuda.synchronize(device)
            row: dict = {"name": name, "seconds": time.perf_counter() - start, "file": str(folder / f"{number}.pt")}
            if name:
                torch.save(None if result is None else torch.as_tensor(result).cpu(), row["file"])
                with (folder / "rows.jsonl").open("a") as rows:
                    print(json.dumps(row | {"bytes": on_gpu and torch.cuda.max_memory_allocated(device)}), file=rows)
    sys.exit(failed)


def _measured(part: Callable, device: str, size: int, scratch: str, limit: float) -> tuple[dict[str, dict], str]:
    """The rows of the steps that ended, and what went wrong with the others."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    (folder / "rows.jsonl").touch()
    process = multiprocessing.get_context("spawn").Process(target=_run_steps, args=(part, device, size, folder))
    process.start()
    process.join(max(limit, 0))
    fault = "ran out of time" if process.is_alive() else "failed" if process.exitcode else ""
    if process.is_alive():
        for worker in psutil.Process(process.pid).children(recursive=True):
            worker.kill()
        process.kill()
        process.join()
    return {row["name"]: row for row in map(json.loads, (folder / "rows.jsonl").read_text().splitlines())}, fault


def check(device: str, size: int) -> list[str]:
    """Print the table, and return what went wrong."""
    end, faults = time.monotonic() + SECONDS, []
    print(f"| {'Work':46} |   GPU, s | GPU, GB | {usable_cores():3} cores, s | Difference |\n|---|---|---|---|---|")
    parts = [(operators, checking.TOLERANCE), (commands, _WHOLE_RUN), (training, 0), (large_cone, 0), (peer, 0)]
    with tempfile.TemporaryDirectory() as scratch:
        for part, tolerance in parts:
            rows = []
            for place in (device, "cpu")[: 1 + bool(tolerance)]:
                found, fault = _measured(part, place, size, scratch, min(end - time.monotonic(), SECONDS / 3))
                rows.append(found)
                faults += [f"{part.__name__} {fault} on {place}"] * bool(fault)
            for name, row in rows[0].items():
                beside = f"{'':12} | {'':10}"
                if tolerance and (other := rows[1].get(name)):
                    error = checking.difference(torch.load(row["file"]), torch.load(other["file"]))
                    faults += [f"{name} differs by more than {tolerance}"] * (error > tolerance)
                    beside = f"{other['seconds']:12.3g} | {error:10.1e}"
                print(f"| {name:46} | {row['seconds']:8.3g} | {row['bytes'] / 1e9:7.2f} | {beside} |", flush=True)
    return faults


def main(argv: list[str] | None = None) -> str | None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda:0", help="cpu tries the check itself (default: %(default)s)")
    parser.add_argument("--size", type=int, default=512, help="of the large cone, which the other cases follow")
    args = parser.parse_args(argv)
    if args.device != "cpu":
        if not torch.cuda.is_available():
            return f"gpu-check: torch {torch.__version__} finds no CUDA GPU, so nothing was checked."
        if problem := compiled.triton_problem(torch.device(args.device)):
            return f"gpu-check: Triton's kernels do not run on {args.device}: {problem}"
        print(f"{torch.cuda.get_device_name(args.device)}, torch {torch.__version__}")
    if faults := check(args.device, args.size):
        return "gpu-check: " + "; ".join(faults)
    print("All ran, and all agree.")
    return None


if __name__ == "__main__":
    sys.exit(main())
