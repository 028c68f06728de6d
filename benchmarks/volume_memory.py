"""Peak memory of `fcdm inpaint` on one scan, and on the same scan with ten times the detector rows (Linux, macOS)."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np


def write_scan(path: Path, views: int, rows: int, columns: int) -> None:
    """Noisy counts of two discs, compressed frame by frame, so that no row can be read without all the others."""
    random, position = np.random.default_rng(0), np.linspace(-1, 1, columns)
    degrees = np.arange(views) * 180 / views
    with h5py.File(path, "w") as file:
        shape = (views, rows, columns)
        data = file.create_dataset("exchange/data", shape, "u2", chunks=(1, rows, columns), compression="gzip")
        for view, angle in enumerate(np.deg2rad(degrees)):
            discs = [(0.8, 0.0), (0.2, 0.4 * np.cos(angle))]
            chords = sum(np.sqrt(np.maximum(radius**2 - (position - shift) ** 2, 0)) for radius, shift in discs)
            data[view] = random.poisson(20_000 * np.exp(-chords), (rows, columns))
        file["exchange/data_white"] = np.full((1, rows, columns), 20_000, "u2")
        file["exchange/theta"] = degrees


def peak_megabytes(arguments: list[str]) -> float:
    """The largest resident set of the command, as the kernel counted it."""
    process = subprocess.Popen([sys.executable, "-m", "fcdm_diffusers", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"fcdm {' '.join(arguments)} failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--rows", type=int, default=16, help="of the smaller scan")
    parser.add_argument("--columns", type=int, default=128, help="of the detector")
    parser.add_argument("--measured", type=int, default=32, help="views in the scan")
    parser.add_argument("--views", type=int, default=256, help="views in the output")
    args = parser.parse_args()
    print("| Rows | Output (MB) | Peak memory (MB) |\n|---|---|---|")
    for rows in (args.rows, 10 * args.rows):
        with tempfile.TemporaryDirectory() as folder:
            scan, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
            write_scan(scan, args.measured, rows, args.columns)
            peak = peak_megabytes(["inpaint", str(scan), "-o", str(output), "--views", str(args.views)])
            print(f"| {rows} | {output.stat().st_size / 1e6:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
