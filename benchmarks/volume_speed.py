"""Time and memory of the whole command `fcdm inpaint` on a volume, as ratios from one run (Linux, macOS).

Needs an idle machine, and for svmbir the `benchmarks` extra. Each run is timed once, and serves several ratios.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.machine import usable_cores

_COMMAND = "import sys; from fcdm_diffusers.cli import main; sys.exit(main())"
_WITHOUT_BFLOAT16 = "import torch; torch.cpu._is_amx_tile_supported = torch.cpu._is_avx512_bf16_supported = bool; "
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Size:
    rows: int
    columns: int
    views: int  # of the output; a fifth of them are measured


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # the peak resident set of the largest process


@cache
def scan_of(folder: Path, size: Size) -> Path:
    """Noisy counts of a cylinder with balls and pores in it, compressed frame by frame as many beamlines do."""
    random, path = np.random.default_rng(0), folder / f"scan_{size.rows}_{size.columns}.h5"
    degrees = np.arange(-(-size.views // 5)) * 5 * 180 / size.views
    across, height = np.linspace(-1, 1, size.columns), np.arange(size.rows)[:, None] * 2 / size.columns
    radii, far, turn = random.uniform(0.02, 0.08, 60), 0.7 * np.sqrt(random.random(60)), random.uniform(0, 6.28, 60)
    balls = list(zip(radii, far, turn, random.uniform(0, height.max(), 60), random.choice([-1, 2], 60), strict=True))
    with h5py.File(path, "w") as file:
        frame = (size.rows, size.columns)
        data = file.create_dataset(
            "exchange/data", (len(degrees), *frame), "u2", chunks=(1, *frame), compression="gzip"
        )
        for view, angle in enumerate(np.deg2rad(degrees)):
            chords = np.sqrt(np.maximum(0.85**2 - across**2, 0)) + np.zeros(frame)
            for radius, distance, direction, level, density in balls:
                near = np.abs(offset := across - distance * np.cos(angle - direction)) < radius
                chords[:, near] += density * np.sqrt(
                    np.maximum(radius**2 - offset[near] ** 2 - (height - level) ** 2, 0)
                )
            data[view] = random.poisson(20_000 * np.exp(-chords))
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, *frame), 20_000, "u2"), degrees
    return path


@cache
def svmbir_seconds_a_row(folder: Path, size: Size) -> float:
    """On all cores, with its default settings. Building its system matrix is not timed."""
    import svmbir

    with open_scan(scan_of(folder, size)) as scan:
        sinograms, angles = scan.line_integrals(slice(8)).swapaxes(0, 1), scan.angles
    svmbir.recon(sinograms[:, :1], angles, max_iterations=1, num_threads=usable_cores(), verbose=0)
    start = time.perf_counter()
    svmbir.recon(sinograms, angles, num_threads=usable_cores(), verbose=0)
    return (time.perf_counter() - start) / sinograms.shape[1]


class Bench:
    """Each public method measures one thing, and returns the lines of the table as (what, figure, target)."""

    def __init__(self, folder: Path, args: argparse.Namespace, bfloat16: bool) -> None:
        self._folder, self._model = folder, args.model
        self._code = _COMMAND if bfloat16 else _WITHOUT_BFLOAT16 + _COMMAND
        self._volume = Size(args.rows, args.columns, args.columns)
        self._tall = Size(10 * args.rows, args.columns, args.columns)
        self._costs: dict[Size, Cost] = {}

    def svmbir(self) -> list[tuple[str, str, str]]:
        theirs, whole = svmbir_seconds_a_row(self._folder, self._volume), self._plain(self._tall).seconds
        each = whole / self._tall.rows
        further = (whole - self._plain(self._volume).seconds) / (self._tall.rows - self._volume.rows)
        return [
            (f"svmbir's {theirs:.2f} s a row over the command's {each:.3f} s", f"{theirs / each:.1f}×", "12× or more"),
            (f"… over the {further:.3f} s of each further row", f"{theirs / further:.1f}×", "12× or more"),
        ]

    def cores(self) -> list[tuple[str, str, str]]:
        rows = self._volume.rows
        two = self._plain(self._volume) if usable_cores() == 2 else self._run(self._volume, "--workers 2")
        halves = self._run(self._volume, f"--workers 1 --rows :{rows // 2}", f"--workers 1 --rows {rows // 2}:")
        one = self._run(self._volume, "--workers 1")
        return [
            ("Two workers over two one-worker runs on a half each", f"{two.seconds / halves.seconds:.2f}×", "1.05×"),
            ("One worker over two", f"{one.seconds / two.seconds:.2f}×", ""),
        ]

    def busy(self) -> list[tuple[str, str, str]]:
        alone = self._plain(self._volume).seconds
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
            try:
                beside = self._run(self._volume, "").seconds
            finally:
                spinner.kill()
        return [
            ("Beside one busy process", f"{beside / alone:.2f}×", "2×"),
            ("Two runs at once", f"{self._run(self._volume, '', '').seconds / alone:.2f}×", "2.3×"),
        ]

    def std(self) -> list[tuple[str, str, str]]:
        ratio = self._run(self._volume, "--std").seconds / self._plain(self._volume).seconds
        return [("With `--std`", f"{ratio:.2f}×", "1.5×")]

    def pixels(self) -> list[tuple[str, str, str]]:
        few = replace(self._volume, rows=4)
        small, large = self._plain(few), self._plain(self._scaled(few.rows, 3))
        idle = self._plain(Size(1, 32, 40)).seconds
        return [
            (f"12× the pixels, over {small.seconds:.1f} s", f"{large.seconds / small.seconds:.1f}×", "13×"),
            (f"… less the {idle:.1f} s of starting", f"{(large.seconds - idle) / (small.seconds - idle):.1f}×", "13×"),
            ("… peak memory of a worker", f"{large.gigabytes:.2f} GB", "3 GB"),
        ]

    def memory(self) -> list[tuple[str, str, str]]:
        few, many = self._plain(self._volume).gigabytes, self._plain(self._tall).gigabytes
        return [(f"Peak memory at ten times the rows, over {few:.2f} GB", f"{many / few:.2f}×", "flat")]

    def real(self) -> list[tuple[str, str, str]]:
        """By default 64 rows of 2,048 columns, from 360 views to 1,800: killed a quarter of the way, and resumed."""
        size, output = self._scaled(self._volume.rows * 8 // 3, 1800 / 512), self._folder / "real.h5"
        process, start = self._start(size, output, ""), time.perf_counter()
        while process.poll() is None and len(list(self._folder.glob("real.h5*/*/row*.npz"))) < size.rows // 4:
            time.sleep(0.1)
        process.kill()
        process.wait()
        kept = list(self._folder.glob("real.h5*/*/row*.npz"))
        staged = size.rows * kept[0].stat().st_size
        gigabytes = _wait(self._start(size, output, ""))
        seconds, written = time.perf_counter() - start, output.stat().st_size
        return [
            (f"{size}, killed after {len(kept)} rows and resumed: a row", f"{seconds / size.rows:.1f} s", ""),
            ("… peak memory of a worker", f"{gigabytes:.2f} GB", "3 GB"),
            ("… the output, and with the staged rows", f"{written / 1e9:.2f}, {(written + staged) / 1e9:.2f} GB", ""),
        ]

    def _scaled(self, rows: int, views: float) -> Size:
        return Size(rows, 4 * self._volume.columns, round(views * self._volume.views))

    def _plain(self, size: Size) -> Cost:
        if size not in self._costs:
            self._costs[size] = self._run(size, "")
        return self._costs[size]

    def _run(self, size: Size, *flags: str) -> Cost:
        """One command for each of `flags`, all at once."""
        scan_of(self._folder, size)
        start = time.perf_counter()
        processes = [self._start(size, self._folder / f"out{number}.h5", more) for number, more in enumerate(flags)]
        gigabytes = max(map(_wait, processes))
        return Cost(time.perf_counter() - start, gigabytes)

    def _start(self, size: Size, output: Path, flags: str) -> subprocess.Popen:
        words = ["inpaint", scan_of(self._folder, size), "-o", output, "--views", size.views, "--model", self._model]
        command = [sys.executable, "-c", self._code, *map(str, words), "--overwrite", "--device=cpu", *flags.split()]
        environment = {name: value for name, value in os.environ.items() if name not in _THREAD_SETTINGS}
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)


def _wait(process: subprocess.Popen) -> float:
    """The largest resident set in GB of the process or any of its workers, as the kernel counted it."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"The command failed with status {process.returncode}.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    usual, precisions = ["svmbir", "memory", "std", "cores", "busy", "pixels"], ["float32", "bfloat16"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[*usual, "real"], default=usual, help="what to measure")
    parser.add_argument("--precision", nargs="+", choices=precisions, default=precisions, help="of the networks")
    parser.add_argument("--rows", type=int, default=24, help="of the volume, at least 2; the tall one has ten times")
    parser.add_argument("--columns", type=int, default=512, help="of the volume, and its number of views")
    parser.add_argument("--model", default="fcdm-small", help="as for fcdm inpaint")
    args = parser.parse_args()
    print(f"{usable_cores()} cores\n\n| Precision | Work | Measured | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for precision in args.precision:
            if precision == "bfloat16" and not _has_bfloat16():
                print("| bfloat16 | This CPU has none | | |")
                continue
            bench = Bench(Path(folder), args, precision == "bfloat16")
            for name in args.only:
                for line in getattr(bench, name)():
                    print("|", " | ".join([precision, *line]), "|", flush=True)


def _has_bfloat16() -> bool:
    """Asked in another process: a child's peak memory starts from this one's."""
    code = "import torch, fcdm_diffusers.pipelines.precision as p; exit(not p.has_fast_bfloat16(torch.device('cpu')))"
    return subprocess.run([sys.executable, "-c", code]).returncode == 0


if __name__ == "__main__":
    main()
