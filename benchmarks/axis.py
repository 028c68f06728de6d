"""Measure how well the axis, its tilt and a fan are found in simulated scans: the tables of docs/geometry.md.

python benchmarks/axis.py [--scans 30] [--seed 1] [slices] [volumes] [fans]
"""

import argparse
import math
from dataclasses import dataclass, replace

import numpy as np

from fcdm_diffusers.calibration.axis import AxisFit, fit_axis
from fcdm_diffusers.data import defects
from fcdm_diffusers.data.fields import log_uniform
from fcdm_diffusers.physics import FanBeam

SCANS = ("half turn", "full turn", "fan, short", "fan, full")
CONDITIONS = ("ordinary", "defects", "truncated", "low counts", "differential")
ROWS = 512


@dataclass(frozen=True)
class Setup:
    angles: np.ndarray
    columns: int
    center: float
    radius: float
    beam: FanBeam | None
    condition: str
    severity: float
    """From 0 to 1, within the condition's range of noise."""


def draw_setup(rng: np.random.Generator, scan: str, condition: str) -> Setup:
    columns, views = int(rng.choice([128, 256, 512])), int(rng.choice([24, 36, 60, 100, 144]))
    opening = math.radians(rng.uniform(5, 40)) if "fan" in scan else 0
    beam = FanBeam(1, 1, 2 * math.tan(opening / 2) / columns, int(rng.choice([-1, 1]))) if opening else None
    dense = np.linspace(0, 2 * math.pi if "full" in scan else math.pi + opening, 5 * views, endpoint=False)
    angles = dense[::5] if rng.random() < 0.5 else np.sort(rng.choice(dense, views, replace=False))
    off_centre = columns * rng.uniform(-0.08, 0.08)
    filled = rng.uniform(1.2, 3) if condition == "truncated" else rng.uniform(0.6, 0.92)
    radius = filled * (columns / 2 - abs(off_centre))
    return Setup(angles + rng.uniform(-3, 3), columns, columns / 2 + off_centre, radius, beam, condition, rng.random())


def draw_ellipses(rng: np.random.Generator) -> list[tuple[float, ...]]:
    """A body, a tube or nothing, with inclusions, within the unit circle: x, y, half axes, angle and attenuation."""
    x, y = rng.uniform(-0.14, 0.14, 2)
    size, kind, count = 1 - math.hypot(x, y), rng.integers(3), round(log_uniform(rng, 4, 200))
    ellipses: list[tuple[float, ...]] = []
    if kind:
        ellipses.append((x, y, size, size * rng.uniform(0.85, 1) ** (kind == 1), rng.uniform(0, 7), 1.0))
    if kind == 2:
        ellipses.append((x, y, 0.9 * size, 0.9 * size, 0, -0.85))
    for _ in range(count):
        half = size * rng.uniform(0.2, 1) * min(0.2, 0.7 / math.sqrt(count))
        far, turn = (0.85 * size - half) * math.sqrt(rng.random()), rng.uniform(0, 2 * math.pi)
        place = x + far * math.cos(turn), y + far * math.sin(turn)
        ellipses.append((*place, half, half * rng.uniform(0.5, 1), turn**2, rng.uniform(-0.7 if kind == 1 else 0.3, 2)))
    return ellipses


def chords(ellipses: list[tuple[float, ...]], setup: Setup) -> np.ndarray:
    """Exact line integrals with a peak of 1, from two rays a column."""
    at, beam = np.arange(2 * setup.columns) / 2 - 0.25, setup.beam
    rays = setup.angles[:, None] + (0 if beam is None else beam.fan_angles(at, setup.center))
    offsets = (at - setup.center if beam is None else beam.offsets(at, setup.center)) / setup.radius
    cos, sin, total = np.cos(rays), np.sin(rays), np.zeros((len(rays), len(at)))
    for x, y, a, b, turn, attenuation in ellipses:
        width = b**2 + (a**2 - b**2) * (cos * math.cos(turn) + sin * math.sin(turn)) ** 2
        total += attenuation * a * b / width * np.sqrt(np.maximum(width - (offsets - x * cos - y * sin) ** 2, 0))
    return (total[:, ::2] + total[:, 1::2]) / (2 * total.max() or 1)


def measure(rng: np.random.Generator, ideal: np.ndarray, setup: Setup) -> np.ndarray:
    noise, severity = rng.standard_normal(ideal.shape), setup.severity
    if setup.condition == "defects":
        peak = log_uniform(rng, 0.2, 5)
        transmission = defects.Optics.random(rng).transmission(peak * ideal[None], peak)
        return defects.measure(rng, transmission, peak, flawed=True)[0][0]
    if setup.condition == "low counts":
        counts = 10 * 10**severity
        return -np.log(np.maximum(rng.poisson(counts * np.exp(-1.5 * ideal)), 0.5) / counts)
    if setup.condition == "differential":
        slopes = np.gradient(ideal, axis=1)
        return slopes / slopes.std() + (0.02 + 0.3 * severity) * noise
    hardened = ideal * (1 - 0.2 * severity * ideal)
    return hardened + 0.002 * 10**severity * noise + 0.003 * rng.standard_normal(setup.columns)


def fit_slice(rng: np.random.Generator, setup: Setup, beam: FanBeam | None) -> AxisFit:
    views = measure(rng, chords(draw_ellipses(rng), setup), setup)
    return fit_axis(lambda row: views, 1, setup.angles, usable_rows=[0], beam=beam)


def fit_volume(rng: np.random.Generator, setup: Setup, drift: float) -> tuple[AxisFit, np.ndarray]:
    """The fit of a volume whose object is another in every ninth of its height, and each row's true axis."""
    objects, centers = [draw_ellipses(rng) for _ in range(9)], setup.center + drift * np.linspace(-0.5, 0.5, ROWS)

    def read(row: int) -> np.ndarray:
        return measure(rng, chords(objects[9 * row // ROWS], replace(setup, center=centers[row])), setup)

    return fit_axis(read, ROWS, setup.angles, usable_rows=range(ROWS), beam=without_sense(setup.beam)), centers


def without_sense(beam: FanBeam | None) -> FanBeam | None:
    return beam and replace(beam, sense=None)


def says(fit: AxisFit, words: str) -> bool:
    return any(words in warning for warning in fit.warnings)


def slices(rng: np.random.Generator, count: int) -> None:
    print("scan | condition | median error | over a column: warned, silent | right but warned", end=" | ")
    print("wrong sense | taken for a fan | differential or not mistaken")
    for scan in SCANS:
        for condition in CONDITIONS:
            setups = [draw_setup(rng, scan, condition) for _ in range(count)]
            pairs = [(fit_slice(rng, setup, without_sense(setup.beam)), setup) for setup in setups]
            errors = np.array([abs(fit.center - setup.center) for fit, setup in pairs])
            warned, off = np.array([says(fit, "axis is unsure") for fit, _ in pairs]), errors > 1
            counts = f"{sum(off & warned)}, {sum(off & ~warned)}", sum(warned & ~off)
            senses = sum(fit.beam != setup.beam for fit, setup in pairs)
            alarms = sum(says(fit, "--source-distance") for fit, _ in pairs)
            misread = sum(says(fit, "differential") != (condition == "differential") for fit, _ in pairs)
            print(scan, condition, f"{np.median(errors):.2f}", *counts, senses, alarms, misread, sep=" | ", flush=True)


def volumes(rng: np.random.Generator, count: int) -> None:
    print("condition | tilted | tilt reported | worst row's error: median, largest | warned")
    for condition in ("ordinary", "truncated", "low counts"):
        for tilted in (False, True):
            fits = [
                fit_volume(rng, draw_setup(rng, SCANS[at % 4], condition), tilted * rng.uniform(2, 10) * (-1) ** at)
                for at in range(count)
            ]
            errors = [np.abs(fit.centers(ROWS) - centers).max() for fit, centers in fits]
            found, warned = sum(fit.tilt != 0 for fit, _ in fits), sum(bool(fit.warnings) for fit, _ in fits)
            print(
                condition, tilted, found, f"{np.median(errors):.2f}, {max(errors):.2f}", warned, sep=" | ", flush=True
            )


def fans(rng: np.random.Generator, count: int) -> None:
    print("scan | noticed without its geometry")
    for scan in SCANS[2:]:
        fits = [fit_slice(rng, draw_setup(rng, scan, "ordinary"), None) for _ in range(count)]
        print(scan, sum(says(fit, "--source-distance") for fit in fits), sep=" | ", flush=True)


def main() -> None:
    tables = {"slices": slices, "volumes": volumes, "fans": fans}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(tables)}; all by default")
    parser.add_argument("--scans", type=int, default=30, help="for each line of a table")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if unknown := set(args.tables) - set(tables):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    for name in args.tables or tables:
        tables[name](np.random.default_rng(args.seed), args.scans)


if __name__ == "__main__":
    main()
