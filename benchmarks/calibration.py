"""Measure what the calibration does to simulated scans, clean and flawed: the tables of docs/calibration.md.

python benchmarks/calibration.py [--scans 200] [--seed 0] [clean] [flawed]
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.calibration import CalibratedScan, MisfitError, calibrate
from fcdm_diffusers.data.fields import log_uniform
from fcdm_diffusers.geometry import ConeBeam, FanBeam
from fcdm_diffusers.physics.field import reach_of

BEAMS = ("half turn", "full turn", "limited arc", "offset", "fan, short", "fan, full", "cone")
SAMPLES = ("inclusions", "pores", "rings", "skin", "tube", "wires", "wide")
Ball = tuple[float, float, float, float, float]  # x, y, z and radius in columns, and attenuation; a rod's z is NaN


@dataclass(frozen=True)
class Scan:
    name: str
    balls: list[Ball]
    angles: np.ndarray
    rows: int
    columns: int
    center: float
    beam: FanBeam | None
    photons: float
    peak: float

    def chords(self, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Exact, from three rays a column, `(rows, views, columns)`."""
        across = (np.arange(3 * self.columns) - 1) / 3 - self.center - np.reshape(shifts, (-1, 1))
        down = (np.arange(self.rows) - (self.rows - 1) / 2)[:, None, None]
        focal = (self.beam.sense or 1) * self.beam.focal_length if self.beam else 1e6
        flat, total = np.hypot(across, focal), np.zeros((self.rows, len(self.angles), 3 * self.columns))
        length = np.hypot(flat, down * isinstance(self.beam, ConeBeam))
        for x, y, z, radius, attenuation in self.balls:
            at = (complex(x, y) * np.exp(-1j * self.angles))[:, None]
            miss = ((at.real * focal - (focal - at.imag) * across) / flat) ** 2
            if not math.isnan(z):
                height = down * (1 - at.imag / focal) if isinstance(self.beam, ConeBeam) else down
                miss = miss + (z - height) ** 2
            total += 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss, 0)) * length / flat
        return total.reshape(self.rows, -1, self.columns, 3).mean(-1)

    def truth(self, size: int) -> np.ndarray:
        """The middle slice."""
        x = (np.arange(3 * size) - 1) / 3 - (size - 1) / 2
        inside = (
            mu * (np.hypot(x - a, x[:, None] + b) ** 2 + np.nan_to_num(z) ** 2 < r**2) for a, b, z, r, mu in self.balls
        )
        return np.sum(list(inside), 0).reshape(size, 3, size, 3).mean((1, 3))


def draw_sample(rng: np.random.Generator, kind: str, radius: float, rods: bool) -> list[Ball]:
    """Rings and a skin lie on the axis, where they look like stripes and cupping."""
    x, y = rng.uniform(-0.08, 0.08, 2) * radius * (kind not in ("rings", "skin"))
    size = radius * (rng.uniform(1.3, 4) if kind == "wide" else 0.88)
    balls: list[Ball] = [(x, y, math.nan, size, 0.1 if kind == "wires" else 1.0)]
    if kind == "tube":
        balls.append((x, y, math.nan, size - rng.uniform(1, 6), -1.0))
    if kind == "skin":
        balls += [(0, 0, math.nan, size * share, -0.04) for share in np.arange(0.1, 1, 0.1)]
    if kind == "rings":
        wall = rng.uniform(0.5, 3)
        walls = np.arange(rng.uniform(3, 9), size - wall, wall + rng.uniform(2, 8))
        balls += [(0, 0, math.nan, at + wall * out, 8 * out - 4.0) for at in walls for out in (0, 1)]
    for _ in range(round(log_uniform(rng, 3, 60))):
        own = rng.uniform(0.3, 0.8) if kind == "wires" else rng.uniform(1.5, 0.14 * radius + 1.5)
        at = (0.9 * size - own) * math.sqrt(rng.random()) * np.exp(2j * math.pi * rng.random()) + complex(x, y)
        if all(abs(at - complex(a, b)) > own + r for a, b, _, r, mu in balls if mu == -1 and kind == "pores"):
            z = math.nan if rods or kind == "wires" else rng.uniform(-1, 1) * own
            strength = {"pores": -1.0, "wires": rng.uniform(5, 40)}.get(kind, rng.uniform(0.3, 4))
            balls.append((at.real, at.imag, z, own, strength))
    return balls


def draw_scan(rng: np.random.Generator, beam: str, sample: str) -> Scan:
    columns, views = int(rng.choice([64, 96, 128, 192, 256])), int(rng.choice([24, 36, 48, 75, 120, 200]))
    opening = math.radians(rng.uniform(5, 35)) if "fan" in beam or beam == "cone" else 0
    arcs = {"half turn": math.pi, "limited arc": rng.uniform(1.6, 2.8), "fan, short": math.pi + opening}
    center = columns * (rng.uniform(0.1, 0.3) if beam == "offset" else rng.uniform(0.45, 0.55))
    room = columns - center if beam == "offset" else min(center, columns - center)
    focal, kind = columns / 2 / math.tan(opening / 2 or 1), ConeBeam if beam == "cone" else FanBeam
    return Scan(
        f"{beam}, {sample}, {views} × {columns}",
        draw_sample(rng, sample, room * rng.uniform(0.6, 1), rng.random() < 0.3),
        rng.uniform(0, 1) + np.arange(views) * arcs.get(beam, 2 * math.pi) / views,
        13 if beam == "cone" else int(rng.choice([1, 3, 5])),
        columns,
        center,
        kind(focal / 3, focal, 1.0, sense=int(rng.choice([-1, 1]))) if opening else None,
        log_uniform(rng, 1e3, 1e5),
        rng.uniform(0.5, 3),
    )


def calibrated(
    rng: np.random.Generator, scan: Scan, transmission: np.ndarray
) -> tuple[np.ndarray, CalibratedScan | None]:
    """The plain line integrals, and the calibrated ones unless they are refused. The sense is not given."""
    counts = rng.poisson(scan.photons * transmission).astype(np.uint32)
    flats = rng.poisson(scan.photons, (scan.rows, 20, scan.columns))
    plain = np.log(flats.mean(1, keepdims=True) / np.maximum(counts, 0.5)).astype(np.float32)
    try:
        return plain, calibrate(counts, scan.angles, flats=flats, beam=scan.beam and replace(scan.beam, sense=None))
    except MisfitError:
        return plain, None


def decibels(pipe: FCDMInpaintPipeline, scan: Scan, scale: float, views: np.ndarray, **geometry: Any) -> float:
    image = np.asarray(pipe.reconstruct(views, size=scan.columns, **geometry)[0])[scan.rows // 2]
    truth, x = scale * scan.truth(scan.columns), np.arange(scan.columns) - (scan.columns - 1) / 2
    seen = np.hypot(x, x[:, None]) < 0.42 * scan.columns
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth)[seen] ** 2)))


def clean(seed: int, numbers: Sequence[int]) -> None:
    """A scan whose values or geometry are changed is reconstructed both ways, about the axis that was found."""
    pipe, tally = FCDMInpaintPipeline.from_pretrained("fcdm-small"), Counter[str]()
    pipe.set_progress_bar_config(disable=True)
    for number in numbers:
        rng = np.random.default_rng([seed, number])
        scan = draw_scan(rng, BEAMS[number % len(BEAMS)], SAMPLES[number // len(BEAMS) % len(SAMPLES)])
        scale = scan.peak / (chords := scan.chords()).max()
        plain, result = calibrated(rng, scan, np.exp(-scale * chords))
        if result is None:
            tally["refused"] += 1
            print(number, scan.name, "refused", flush=True)
            continue
        found, gain = result.calibration, 0.0
        kinds = [f"{one.kind}{' (warning)' * one.is_warning}{' (remark)' * one.is_remark}" for one in found.findings]
        mended = not np.allclose(result.sinograms, plain, atol=1e-5)
        if mended or found.factor != 1 or found.beam != scan.beam:
            beam = scan.beam and found.beam and replace(scan.beam, sense=found.beam.sense)
            before = decibels(pipe, scan, scale, plain, angles=scan.angles, center=found.center, beam=beam)
            geometry = {"angles": found.angles, "center": found.center, "beam": found.beam}
            gain = decibels(pipe, scan, scale, result.sinograms, **geometry) - before
        tally.update([*kinds, *["values changed"] * mended, *["lost over 0.2 dB"] * (gain < -0.2)])
        tally.update(["axis off by over 0.25"] * (abs(found.center - scan.center) > 0.25))
        if gain and SAMPLES[number // len(BEAMS) % len(SAMPLES)] == "wide":
            kinds.append(f"radius {scan.balls[0][3] / reach_of(scan.center, scan.columns):.2f}")
            kinds += [f"found {one.values}" for one in found.corrections]
        if kinds or gain:
            print(number, scan.name, *kinds, f"{gain:+.2f} dB", sep=" | ", flush=True)
    print(f"Of {len(numbers)} clean scans:", dict(tally))


def _hardened(p: np.ndarray) -> np.ndarray:
    return (np.exp(-1.5 * p) + np.exp(-0.5 * p)) / 2


def _scattered(p: np.ndarray) -> np.ndarray:
    return 0.9 * np.exp(-p) + 0.1 * gaussian_filter1d(np.exp(-p), 0.3 * p.shape[-1], mode="nearest")


# From a scan and what gives its line integrals, the transmission. The key is the finding that is due.
FLAWS: dict[str, Callable[[Scan, Callable[..., np.ndarray]], np.ndarray]] = {
    "angle range": lambda scan, p: np.exp(-p(replace(scan, angles=scan.angles * 1.03))),
    "distance": lambda scan, p: np.exp(-p(replace(scan, beam=scan.beam and replace(scan.beam, pixel_size=0.6)))),
    "shifts": lambda scan, p: np.exp(-p(scan, np.random.default_rng(0).normal(0, 1, len(scan.angles)))),
    "flux": lambda scan, p: np.exp(-p(scan)) * np.linspace(1.1, 0.9, len(scan.angles))[:, None],
    "level": lambda scan, p: np.exp(-p(scan)) / 1.2,
    "hardening": lambda scan, p: _hardened(p(scan)),
    "scatter": lambda scan, p: _scattered(p(scan)),
}


def flawed(rng: np.random.Generator, count: int) -> None:
    print("flaw | scans | corrected | another correction made | called cupped | refused")
    for name, flaw in FLAWS.items():
        beams = [beam for beam in BEAMS if beam != "limited arc" and (name != "distance" or beam in BEAMS[4:])]
        tally = Counter[str]()
        for number in range(count):
            scan = draw_scan(rng, beams[number % len(beams)], str(rng.choice(["inclusions", "pores", "tube"])))
            scale = scan.peak / scan.chords().max()
            _, result = calibrated(rng, scan, flaw(scan, lambda one, shifts=0.0, by=scale: by * one.chords(shifts)))
            kinds = {one.kind.value for one in result.calibration.corrections} if result else set()
            tally.update({"right": name in kinds, "other": bool(kinds - {name}), "refused": result is None})
            tally["remark"] += bool(result and any(one.is_remark for one in result.calibration.findings))
            if kinds - {name} or result is None:
                print("   ", scan.name, *kinds, sep=" | ")
        print(name, count, tally["right"], tally["other"], tally["remark"], tally["refused"], sep=" | ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["clean", "flawed"])
    parser.add_argument("--scans", type=int, default=200, help="clean ones; a sixteenth as many for each other line")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="the clean scans of these numbers")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if "clean" in args.parts:
        clean(args.seed, args.only or range(args.scans))
    if "flawed" in args.parts:
        flawed(np.random.default_rng(args.seed), args.scans // 16)


if __name__ == "__main__":
    main()
