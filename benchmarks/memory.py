"""The peak memory of one worker beside the figure that the command prints, from sparse scans to full ones."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DISTANCES = "--source-distance 1500 --detector-distance 3000 --pixel-size 1"
CASES = {  # (rows, views, columns), and the command
    "sparse": ((10, 100, 512), "reconstruct"),
    "full": ((10, 3000, 512), "reconstruct"),
    "narrow": ((10, 8000, 128), "reconstruct"),
    "std": ((10, 3000, 512), "reconstruct --std"),
    "fbp": ((10, 3000, 512), "reconstruct --method fbp"),
    "inpaint": ((10, 3000, 512), "inpaint --factor 2"),
    "fan": ((10, 3000, 256), f"reconstruct --beam fan {DISTANCES}"),
    "cone": ((48, 1500, 128), "reconstruct --source-distance 150 --detector-distance 300 --pixel-size 1"),
}
DISCS = [(0, 0, 0.45), (0.1, 0.2, 0.08), (-0.2, 0.1, 0.05)]  # x, y and the radius, in detector widths


def write_scan(path: Path, shape: tuple[int, int, int], arc: float) -> None:
    angles, across = np.linspace(0, arc, shape[1], endpoint=False)[:, None], np.linspace(-0.5, 0.5, shape[2])
    offsets = ((across - x * np.cos(angles) - y * np.sin(angles), radius) for x, y, radius in DISCS)
    chords = sum(2 * np.sqrt(np.maximum(radius**2 - offset**2, 0)) for offset, radius in offsets)
    np.savez(
        path, sinogram=(chords + np.random.default_rng(0).normal(0, 0.01, shape)).astype("f4"), angles=angles[:, 0]
    )


def measure(shape: tuple[int, int, int], command: str) -> tuple[float, float]:
    """The peak and the printed memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder, "scan.npz"), shape, 2 * np.pi if "--source-distance" in command else np.pi)
        words = f"{command} scan.npz -o out.npy --workers 1 --axes y:theta:x --values line-integrals".split()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen([sys.executable, "-m", "fcdm_diffusers", *words], cwd=folder, **pipes) as process:  # type: ignore[call-overload]
            said = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
    if status or not (printed := re.search(r"up to ([\d.]+) ([GM])B of memory", said)):
        sys.exit(said)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak / 1e9, float(printed[1]) / (1 if printed[2] == "G" else 1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    print(f"{'':8}{'rows, views, columns':>22}{'peak GB':>9}{'printed':>9}{'ratio':>7}")
    for name in parser.parse_args().only:
        peak, printed = measure(*CASES[name])
        print(f"{name:8}{CASES[name][0]!s:>22}{peak:9.2f}{printed:9.2f}{peak / printed:7.2f}", flush=True)


if __name__ == "__main__":
    main()
