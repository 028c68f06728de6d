"""Cone beams and other trajectories: time and memory as ratios from one run, and accuracy by cone angle.

Needs an idle machine (Linux, macOS). The object is a cylinder strewn with balls, so its views and slices are exact.
The peers are `itk-rtk`, `mbirjax` and `mbirtorch`, which may be installed in another environment.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

_ROOT = Path(__file__).resolve().parents[1]
_COMMAND = "import sys; from fcdm_diffusers.cli import main; sys.exit(main())"
_PHOTONS = 20_000

Lines = list[tuple[str, str, str]]


@dataclass(frozen=True)
class Scan:
    """A full turn in a fan of 28°, with the source level with the middle row. Its sense is −1.

    Several `turns` of so many `views` each are a helix, which rises by the detector's height in each.
    """

    rows: int
    columns: int
    views: int
    turns: int = 1

    def __str__(self) -> str:
        return f"{self.rows} rows, {self.columns} columns, {self.views} views" + f" in each of {self.turns} turns" * (
            self.turns > 1
        )

    @property
    def focal(self) -> float:
        return 2.0 * self.columns

    @property
    def angles(self) -> np.ndarray:
        return np.arange(self.views * self.turns) * 2 * np.pi / self.views

    @property
    def heights(self) -> np.ndarray:
        """Of the source, over the object's middle."""
        return (self.angles - self.angles.mean()) / (2 * np.pi) * self.rows * (self.turns > 1)

    @cached_property
    def _balls(self) -> np.ndarray:
        """x, y, z and radius in columns, and attenuation over the cylinder's."""
        random, height = np.random.default_rng(0), (self.turns / 2 + 0.15) * self.rows + 0.05 * self.columns
        count = round(500 * height / self.columns)
        far, turn = 0.38 * self.columns * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
        levels, radii = random.uniform(-height, height, count), self.columns * random.uniform(0.01, 0.05, count)
        return np.c_[far * np.cos(turn), far * np.sin(turn), levels, radii, random.choice([-0.5, 0.8], count)]

    def view(self, angle: float, height: float) -> np.ndarray:
        """Line integrals, from two rays a pixel each way."""
        u, v = ((np.arange(2 * count) - 0.5) / 2 - (count - 1) / 2 for count in (self.columns, self.rows))
        focal, flat = self.focal, np.hypot(self.focal, u)
        length = np.hypot(flat, v[:, None])
        chords = 2 * np.sqrt(((0.44 * self.columns) ** 2 - (focal * u / flat) ** 2).clip(0)) * length / flat
        balls = self._balls - [0, 0, height, 0, 0]
        for x, y, z, radius, density in balls[np.abs(balls[:, 2]) < self.rows + 2 * balls[:, 3]]:
            across, depth = x * np.cos(angle) + y * np.sin(angle), focal - x * np.sin(angle) + y * np.cos(angle)
            down, right = (
                slice(*np.searchsorted(at, (middle + 1.2 * radius * np.array([-1, 1])) * focal / depth))
                for at, middle in ((v, z), (u, across))
            )
            along = (across * u[right] + depth * focal + z * v[down, None]) / length[down, right]
            chords[down, right] += 2 * density * np.sqrt((radius**2 - across**2 - depth**2 - z**2 + along**2).clip(0))
        return chords.reshape(self.rows, 2, self.columns, 2).mean((1, 3)) * 2 / self.columns

    def measured(self) -> np.ndarray:
        random, views = np.random.default_rng(1), np.empty((len(self.angles), self.rows, self.columns), np.float32)
        for view, angle, height in zip(views, self.angles, self.heights, strict=True):
            view[:] = -np.log(random.poisson(_PHOTONS * np.exp(-self.view(angle, height))) / _PHOTONS)
        return views

    def truth(self, height: float) -> np.ndarray:
        at = (np.arange(2 * self.columns) - 0.5) / 2 - (self.columns - 1) / 2
        heights = height + np.array([-0.25, 0.25])[:, None, None]
        fine = (np.hypot(at, at[:, None]) < 0.44 * self.columns) + 0 * heights
        for x, y, z, radius, density in self._balls:
            if np.abs(heights - z).min() < radius:
                fine += density * ((at - x) ** 2 + (at[:, None] + y) ** 2 + (heights - z) ** 2 < radius**2)
        return fine.reshape(2, self.columns, 2, self.columns, 2).mean((0, 2, 4)) * 2 / self.columns

    def psnr(self, slices: np.ndarray, rows: list[int] | None = None) -> float:
        """Inside the field of view, by default over five slices of the middle 60%. The range is that of one ball's."""
        at, tall = np.arange(self.columns) - (self.columns - 1) / 2, self.rows * self.turns
        rows = rows or [tall * n // 20 + (len(slices) - tall) // 2 for n in range(4, 17, 3)]
        errors = np.stack([slices[row] - self.truth(row - (len(slices) - 1) / 2) for row in rows])
        errors = errors[:, np.hypot(at, at[:, None]) < 0.47 * len(at)]
        return float(10 * np.log10((1.8 * 2 / self.columns) ** 2 / np.mean(errors**2)))


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float
    disk: float  # both at their peaks, in GB


@dataclass(frozen=True)
class Bench:
    """Each public method measures one thing, and returns the lines of the table as (what, figure, target)."""

    folder: Path
    model: str
    peers: str
    scale: float
    against: Path | None

    def _scan(self, rows: int, columns: int, views: int, turns: int = 1) -> Scan:
        return replace(Scan(*(round(count * self.scale) for count in (rows, columns, views))), turns=turns)

    def _environment(self, checkout: Path = _ROOT) -> dict[str, str]:
        threads = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # Left to each program.
        return {name: value for name, value in os.environ.items() if name not in threads} | {
            "PYTHONPATH": str(checkout)
        }

    def _command(self, scan: Scan, *flags: str) -> Cost:
        """`fcdm reconstruct`, which finds the axis and the sense. It leaves its slices in out/slices.npy."""
        path, out = self.folder / f"{scan.rows}_{scan.columns}_{scan.views}_{scan.turns}.npy", self.folder / "out"
        if not path.exists():
            np.save(path, scan.measured())
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        np.savetxt(angles := self.folder / "angles.txt", np.degrees(scan.angles))
        words = [path, "-o", out / "slices.npy", "--angles", angles, "--axes", "theta:y:x", "--model", self.model]
        words += ["--source-distance", scan.focal, "--detector-distance", scan.focal, "--pixel-size", 1, *flags]
        words += [f"--pitch={-scan.rows}"] * (scan.turns > 1)
        command = [sys.executable, "-c", _COMMAND, "reconstruct", "--values", "line-integrals", *map(str, words)]
        with (log := self.folder / "log.txt").open("w") as file:
            start, disk = time.perf_counter(), 0
            process = subprocess.Popen(command, stdout=file, stderr=file, env=self._environment())
            while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
                with suppress(FileNotFoundError):
                    disk = max(disk, sum(one.stat().st_size for one in out.rglob("*")))
                time.sleep(0.25)
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        if process.returncode:
            sys.exit(log.read_text())
        memory = ended[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Cost(time.perf_counter() - start, memory / 1e9, disk / 1e9)

    def _slices(self) -> np.ndarray:
        return np.load(self.folder / "out" / "slices.npy", mmap_mode="r")

    def _calls(self, scan: Scan, ours: str, theirs: str, calls: int, repeats: int = 3) -> list[tuple[float, float]]:
        """For each, the seconds of the last of so many calls in a new process, and the PSNR.

        Ours are short enough to fall within a passing load, so they are the mean of processes before and after theirs.
        """
        self._save(scan)
        before = [self._call(scan, ours, calls) for _ in range(repeats)]
        peer = self._call(scan, theirs, calls, self.peers)
        return [tuple(np.mean([*before, *(self._call(scan, ours, calls) for _ in range(repeats))], 0)), peer]

    def _save(self, scan: Scan) -> None:
        np.savez(
            self.folder / "scan.npz", views=scan.measured(), angles=scan.angles, focal=scan.focal, heights=scan.heights
        )

    def _call(
        self, scan: Scan, name: str, calls: int, python: str = sys.executable, checkout: Path = _ROOT
    ) -> tuple[float, float]:
        command = [python, str(_ROOT / "benchmarks" / "cone_calls.py"), name, self.model, str(calls)]
        done = subprocess.run(command, cwd=self.folder, env=self._environment(checkout), capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{name} did not run:\n{done.stderr}")
        return json.loads((self.folder / "seconds.json").read_text())[-1], scan.psnr(
            np.load(self.folder / "slices.npy")
        )

    def warm_up(self) -> None:
        """The first run after an installation compiles, and later ones do not."""
        self._command(Scan(12, 96, 32))

    def fans(self) -> Lines:
        scan = self._scan(96, 512, 102)
        fan, fan_psnr = self._command(scan, "--beam", "fan").seconds, scan.psnr(self._slices())
        cone, cone_psnr = self._command(scan).seconds, scan.psnr(self._slices())
        what = f"{scan}: {cone:.0f} s ({cone_psnr:.1f} dB) over {fan:.0f} s with `--beam fan` ({fan_psnr:.1f} dB)"
        return [(what, f"{cone / fan:.2f}×", "1.5× at most")]

    def rtk(self) -> Lines:
        ours, theirs = self._calls(scan := self._scan(256, 256, 180), "fdk", "rtk", 2)
        what = f"FDK of {scan}: RTK's {theirs[0]:.1f} s ({theirs[1]:.1f} dB) over {ours[0]:.1f} s ({ours[1]:.1f} dB)"
        return [(what, f"{theirs[0] / ours[0]:.1f}×", "3× or more")]

    def mbirjax(self) -> Lines:
        ours, theirs = self._calls(scan := self._scan(24, 256, 128), "fcdm", "mbirjax", 1)
        what = f"{scan}: mbirjax's {theirs[0]:.0f} s ({theirs[1]:.1f} dB) over {ours[0]:.1f} s ({ours[1]:.1f} dB)"
        return [(what, f"{theirs[0] / ours[0]:.1f}×", "20× or more")]

    def mbirtorch(self) -> Lines:
        """Each one's second call, which compiles nothing."""
        ours, theirs = self._calls(scan := self._scan(16, 256, 64, 2), "fcdm", "mbirtorch", 2, repeats=1)
        what = f"{scan}: mbirtorch's {theirs[0]:.0f} s ({theirs[1]:.1f} dB) over {ours[0]:.1f} s ({ours[1]:.1f} dB)"
        return [(what, f"{theirs[0] / ours[0]:.1f}×", "10× or more")]

    def free(self) -> Lines:
        """The same detector, views and volume on other paths. With `--against`, also the other checkout's circle."""
        self._save(scan := self._scan(48, 256, 64))
        circle, lines = self._call(scan, "fcdm", 2)[0], []
        for name in ("saddle", "laminography"):
            seconds = self._call(scan, name, 2)[0]
            lines.append(
                (
                    f"A {name} of {scan}: {seconds:.1f} s over a circle's {circle:.1f} s",
                    f"{seconds / circle:.2f}×",
                    "3× at most",
                )
            )
        if self.against:
            pairs = [[self._call(scan, "fcdm", 2, checkout=one)[0] for one in (_ROOT, self.against)] for _ in range(2)]
            ours, theirs = np.min(pairs, 0)
            lines.append(
                (
                    f"The circle's {ours:.1f} s over the other checkout's {theirs:.1f} s",
                    f"{ours / theirs:.2f}×",
                    "1.1× at most",
                )
            )
        return lines

    def turns(self) -> Lines:
        scan = self._scan(16, 128, 40, 3)
        few, many = (self._command(one).memory for one in (scan, replace(scan, turns=10 * scan.turns)))
        return [
            (f"Peak memory at ten times the turns, over {few:.2f} GB for {scan}", f"{many / few:.2f}×", "1.3× at most")
        ]

    def memory(self) -> Lines:
        scan = self._scan(32, 256, 50)
        few, many = (self._command(one).memory for one in (scan, replace(scan, rows=10 * scan.rows)))
        return [
            (f"Peak memory at ten times the rows, over {few:.2f} GB for {scan}", f"{many / few:.2f}×", "1.3× at most")
        ]

    def wide(self) -> Lines:
        cost = self._command(scan := self._scan(16, 2048, 200))
        return [(f"{scan}: time, memory, disk", f"{cost.seconds:.0f} s, {cost.memory:.1f} GB, {cost.disk:.1f} GB", "")]

    def angles(self) -> Lines:
        scan, scores = self._scan(160, 160, 45), []
        rows = [scan.rows // 2 + round(scan.focal * np.tan(np.radians(degrees))) for degrees in (0, 3, 6, 9, 12)]
        for flags in (["--method", "fbp"], ["--beam", "fan"], []):
            self._command(scan, *flags)
            scores.append(", ".join(f"{scan.psnr(self._slices(), [row - 2, row, row + 2]):.1f}" for row in rows))
        names = ["FDK", "`--beam fan`", "The cone"]
        return [
            (f"{name}, at 0°, 3°, 6°, 9° and 12° of {scan}", f"{text} dB", "")
            for name, text in zip(names, scores, strict=True)
        ]


def main() -> None:
    parts = ["fans", "rtk", "mbirjax", "mbirtorch", "free", "turns", "memory", "wide", "angles"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--only", nargs="+", choices=parts, default=parts, help="what to measure")
    add("--peers", default=sys.executable, metavar="PYTHON", help="a Python that has the peers")
    add("--against", type=Path, metavar="DIR", help="another checkout")
    add("--scale", type=float, default=1.0, help="a factor on the rows, columns and views of every scan")
    add("--model", default="fcdm-small", help="as for fcdm inpaint")
    args = parser.parse_args()
    model = str(Path(args.model).resolve()) if Path(args.model).exists() else args.model
    print("| Work | Measured | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), model, args.peers, args.scale, args.against and args.against.resolve())
        bench.warm_up()
        for name in args.only:
            for line in getattr(bench, name)():
                print("|", " | ".join(line), "|", flush=True)


if __name__ == "__main__":
    main()
