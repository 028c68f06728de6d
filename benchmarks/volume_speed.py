"""Time and memory of the whole command on a volume, as ratios from one run (Linux, macOS).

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
# Left to the command, as a user would.
_UNSET = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH")
_TALLER = 4

Lines = list[tuple[str, str, str]]


@dataclass(frozen=True)
class Size:
    rows: int
    columns: int
    views: int  # of the output; a fifth of them are measured
    fan: bool = False  # a full turn in a fan of 28°, in the place of a parallel half turn


@dataclass(frozen=True)
class Cost:
    seconds: float
    start: float  # until the self-check is printed
    gigabytes: float  # the peak resident set of the largest process


@cache
def scan_of(folder: Path, size: Size) -> Path:
    """Noisy counts of a cylinder with balls and pores in it, compressed frame by frame as many beamlines do."""
    random, path = np.random.default_rng(0), folder / f"scan_{size.rows}_{size.columns}_{size.fan}.h5"
    degrees = np.arange(-(-size.views // 5)) * 5 * (360 if size.fan else 180) / size.views
    across, height = np.linspace(-1, 1, size.columns), np.arange(size.rows)[:, None] * 2 / size.columns
    aside = np.arctan(across / 4) * size.fan
    across = 4 * np.sin(aside) if size.fan else across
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
                near = np.abs(offset := across - distance * np.cos(angle + aside - direction)) < radius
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


class Command:
    """`fcdm inpaint` or `fcdm reconstruct` of one checkout, in one precision."""

    def __init__(self, folder: Path, checkout: Path, verb: str, model: str, bfloat16: bool) -> None:
        self.folder, self._checkout, self._verb, self.bfloat16 = folder, checkout, verb, bfloat16
        self._model = str(Path(model).resolve()) if Path(model).exists() else model
        self._costs: dict[Size, Cost] = {}

    def plain(self, size: Size) -> Cost:
        if not self._costs:  # The first run after an installation compiles, and later ones do not.
            tiny = Size(2, 64, 100)
            self._costs[tiny] = self.run(tiny, "")
        if size not in self._costs:
            self._costs[size] = self.run(size, "")
        return self._costs[size]

    def further_row(self, size: Size) -> float:
        few, many = self.plain(size), self.plain(replace(size, rows=_TALLER * size.rows))
        return ((many.seconds - many.start) - (few.seconds - few.start)) / ((_TALLER - 1) * size.rows)

    def starting(self, size: Size) -> float:
        return min(self.plain(replace(size, rows=times * size.rows)).start for times in (1, _TALLER))

    def run(self, size: Size, *flags: str) -> Cost:
        """One command for each of `flags`, all at once."""
        scan_of(self.folder, size)
        start = time.perf_counter()
        processes = [self.start(size, self.folder / f"out{number}.h5", more) for number, more in enumerate(flags)]
        checked = [time.perf_counter() for line in processes[0].stdout or () if line.startswith("Self-check")]
        gigabytes = max(map(_wait, processes))
        return Cost(time.perf_counter() - start, checked[0] - start, gigabytes)

    def cut_short(self, size: Size, output: Path, rows: int) -> list[float]:
        """Kill a run once it has finished so many rows. The seconds from its start at which each was."""
        process, start, times = self.start(size, output, ""), time.perf_counter(), list[float]()
        while process.poll() is None and len(times) < rows:
            time.sleep(0.1)
            times += [time.perf_counter() - start] * (len(_staged(output)) - len(times))
        process.kill()
        process.communicate()
        if len(times) < rows:
            sys.exit(f"The command ended before {rows} rows were seen to be finished.")
        return times

    def start(self, size: Size, output: Path, flags: str) -> subprocess.Popen:
        words = [self._verb, scan_of(self.folder, size), "-o", output, "--model", self._model, "--overwrite"]
        words += ["--device=cpu", *(["--views", size.views] if self._verb == "inpaint" else []), *flags.split()]
        words += [
            "--beam=fan",
            "--pixel-size=1",
            *(f"--{end}-distance={2 * size.columns}" for end in ("source", "detector")),
        ] * size.fan
        command = [sys.executable, "-c", _COMMAND if self.bfloat16 else _WITHOUT_BFLOAT16 + _COMMAND, *map(str, words)]
        environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, cwd=self._checkout)


class Bench:
    """Each public method measures one thing, and returns the lines of the table as (what, figure, target)."""

    def __init__(self, ours: Command, other: Command | None, volume: Size) -> None:
        self._ours, self._other, self._volume = ours, other, volume

    def svmbir(self) -> Lines:
        theirs, each = svmbir_seconds_a_row(self._ours.folder, self._volume), self._ours.further_row(self._volume)
        target = "30× or more" if self._ours.bfloat16 else "18× or more"
        return [(f"svmbir's {theirs:.2f} s a row over a further row's {each:.3f} s", f"{theirs / each:.1f}×", target)]

    def start(self) -> Lines:
        """With `--against`, also a further row."""
        ours = self._ours.starting(self._volume)
        lines = [("The start, the axis and the self-check", f"{ours:.1f} s", "")]
        if self._other is not None:
            theirs = self._other.starting(self._volume)
            row, their_row = (command.further_row(self._volume) for command in (self._ours, self._other))
            lines += [(f"… over the other checkout's {theirs:.1f} s", f"{ours / theirs:.2f}×", "")]
            lines += [(f"A further row over the other checkout's {their_row:.3f} s", f"{row / their_row:.2f}×", "")]
        return lines

    def fan(self) -> Lines:
        fan, parallel = (self._ours.further_row(replace(self._volume, fan=fan)) for fan in (True, False))
        return [(f"A fan's further row, {fan:.3f} s, over a parallel beam's", f"{fan / parallel:.2f}×", "2× at most")]

    def memory(self) -> Lines:
        few, many = (self._ours.plain(replace(self._volume, rows=n * self._volume.rows)) for n in (1, _TALLER))
        what = f"Peak memory at {_TALLER} times the rows, over {few.gigabytes:.2f} GB"
        return [(what, f"{many.gigabytes / few.gigabytes:.2f}×", "flat")]

    def wide(self) -> Lines:
        """By default 2,048 columns, from 360 views. 20 rows fill the rounds of two workers."""
        cost = self._ours.run(size := self._wide(20), "--workers 2")
        return [
            (f"{size}: the peak memory of a worker", f"{cost.gigabytes:.2f} GB", "2 GB"),
            ("… the start, and the rest", f"{cost.start:.0f} and {cost.seconds - cost.start:.0f} s", ""),
        ]

    def cores(self) -> Lines:
        run, size, half = self._ours.run, self._volume, self._volume.rows // 2
        two = self._ours.plain(size) if usable_cores() == 2 else run(size, "--workers 2")
        halves, one = run(size, f"--workers 1 --rows :{half}", f"--workers 1 --rows {half}:"), run(size, "--workers 1")
        return [
            ("Two workers over two one-worker runs on a half each", f"{two.seconds / halves.seconds:.2f}×", "1.05×"),
            ("One worker over two", f"{one.seconds / two.seconds:.2f}×", ""),
        ]

    def busy(self) -> Lines:
        alone = self._ours.plain(self._volume).seconds
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
            try:
                beside = self._ours.run(self._volume, "").seconds
            finally:
                spinner.kill()
        return [
            ("Beside one busy process", f"{beside / alone:.2f}×", "2×"),
            ("Two runs at once", f"{self._ours.run(self._volume, '', '').seconds / alone:.2f}×", "2.3×"),
        ]

    def std(self) -> Lines:
        plain = self._ours.plain(self._volume).seconds
        return [("With `--std`", f"{self._ours.run(self._volume, '--std').seconds / plain:.2f}×", "1.5×")]

    def real(self) -> Lines:
        """By default 64 rows of 2,048 columns, from 360 views: killed a quarter of the way, and resumed."""
        folder, size = self._ours.folder, self._wide(self._volume.rows * 8 // 3)
        scan_of(folder, size)
        start = time.perf_counter()
        self._ours.cut_short(size, output := folder / "real.h5", size.rows // 4)
        kept = _staged(output)
        staged = size.rows * kept[0].stat().st_size
        gigabytes = _wait(self._ours.start(size, output, ""))
        seconds, written = time.perf_counter() - start, output.stat().st_size
        return [
            (f"{size}, killed after {len(kept)} rows and resumed: a row", f"{seconds / size.rows:.1f} s", ""),
            ("… peak memory of a worker", f"{gigabytes:.2f} GB", "2 GB"),
            ("… the output, and with the staged rows", f"{written / 1e9:.2f}, {(written + staged) / 1e9:.2f} GB", ""),
        ]

    def _wide(self, rows: int) -> Size:
        return Size(rows, 4 * self._volume.columns, round(1800 / 512 * self._volume.views))


def _staged(output: Path) -> list[Path]:
    return list(output.parent.glob(f"{output.name}*/*/row*.npz"))


def _wait(process: subprocess.Popen) -> float:
    """The largest resident set in GB of the process or any of its workers, as the kernel counted it."""
    assert process.stdout is not None
    with process.stdout:
        process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"The command failed with status {process.returncode}.")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    usual, precisions = ["svmbir", "start", "fan", "memory", "wide"], ["bfloat16", "float32"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--only", nargs="+", choices=[*usual, "std", "cores", "busy", "real"], default=usual, help="what to measure")
    add("--precision", nargs="+", choices=precisions, default=precisions, help="of the networks")
    add("--command", choices=["reconstruct", "inpaint"], default="reconstruct", help="of fcdm")
    add("--against", type=Path, metavar="DIR", help="another checkout, run with its own fcdm-small")
    add("--rows", type=int, default=24, help=f"of the volume, at least 2; the tall one has {_TALLER} times as many")
    add("--columns", type=int, default=512, help="of the volume, and five times its measured views")
    add("--model", default="fcdm-small", help="as for fcdm inpaint")
    args = parser.parse_args()
    if args.against and not (args.against / "fcdm_diffusers").is_dir():
        parser.error(f"{args.against} is no checkout of this project.")
    print(f"{usable_cores()} cores\n\n| Precision | Work | Measured | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for precision in args.precision:
            if (bfloat16 := precision == "bfloat16") and not _has_bfloat16():
                print("| bfloat16 | This CPU has none | | |")
                continue
            ours = Command(Path(folder), Path(__file__).parents[1], args.command, args.model, bfloat16)
            other = args.against and Command(Path(folder), args.against, args.command, "fcdm-small", bfloat16)
            bench = Bench(ours, other, Size(args.rows, args.columns, args.columns))
            for name in args.only:
                for line in getattr(bench, name)():
                    print("|", " | ".join([precision, *line]), "|", flush=True)


def _has_bfloat16() -> bool:
    """Asked in another process: a child's peak memory starts from this one's."""
    code = "import torch, fcdm_diffusers.recon.precision as p; exit(not p.has_fast_bfloat16(torch.device('cpu')))"
    return subprocess.run([sys.executable, "-c", code]).returncode == 0


if __name__ == "__main__":
    main()
