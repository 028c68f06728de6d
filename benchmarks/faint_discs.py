"""How much of a small, faint feature survives, and how well it can be told from what is not there.

Balls of 10% more attenuation and thin, open cracks are put into the solid of a simulated object. Their contrast is read
from the difference between the slices with and without them, under the same noise. TV has the weight that gives the
best slice.
"""

import argparse
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, uniform_filter
from scipy.signal import fftconvolve

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.fields import Slab, outline, scatter, silhouette
from fcdm_diffusers.data.phantoms import porous_rock
from fcdm_diffusers.evaluation.baselines import TV_STRENGTHS, total_variation
from fcdm_diffusers.evaluation.metrics import slice_psnr
from fcdm_diffusers.geometry.angles import even_angles, middle
from fcdm_diffusers.physics import NufftProjector

ROWS, COLUMNS, ANGLES, SOLID, CONTRAST = 9, 256, even_angles(64), 0.6, 0.1
SLAB = Slab(2 * COLUMNS, tuple(2.0 * (np.arange(ROWS) - ROWS // 2)))
KINDS = {"12 columns": 12, "8 columns": 8, "crack of 0.3": 0.3, "crack of 0.1": 0.1, "5 columns": 5, "3 columns": 3}
EACH, CRACK_LENGTH, FALSE_ALARMS = 3, 12, 0.001
REACH = 8  # Of a feature's template, in columns.


@dataclass(frozen=True)
class Feature:
    kind: str
    place: tuple[int, int]
    template: np.ndarray
    """What it adds to the middle slice about `place`."""

    @property
    def window(self) -> tuple[slice, ...]:
        return tuple(slice(at - REACH, at + REACH + 1) for at in self.place)


def casting(rng: np.random.Generator, slab: Slab) -> np.ndarray:
    """A part of one metal, with holes and a few denser inserts."""
    half = slab.size / 2
    body = silhouette(slab, outline(rng, 0.95 * half, int(rng.integers(1, 4)), 1), complex(half, half))
    return body * scatter(rng, slab, SOLID, 12, slab.size / 18, lambda: rng.choice([0, 0, 1.2]))


def halved(volume: np.ndarray) -> np.ndarray:
    rows, size, _ = volume.shape
    return volume.reshape(rows, size // 2, 2, size // 2, 2).mean((2, 4))


def shape(rng: np.random.Generator, kind: str) -> np.ndarray:
    """What a feature adds, on the doubled grid. A crack's size is its width, and it stands about upright."""
    at = (np.arange(4 * REACH + 2) - 0.5) / 2 - REACH
    z, y, x, size = np.array(SLAB.heights)[:, None, None] / 2, at[:, None], at, KINDS[kind]
    if not kind.startswith("crack"):
        return CONTRAST * SOLID * (z**2 + y**2 + x**2 <= (size / 2) ** 2)
    turn, lean = rng.uniform(0, math.pi), rng.normal(0, 0.2)
    along, across = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn) + lean * z
    return -SOLID * 2 * size * (1 - 2 * np.abs(across)).clip(0) * (np.abs(along) < CRACK_LENGTH / 2)


def with_features(rng: np.random.Generator, body: np.ndarray) -> tuple[np.ndarray, list[Feature]]:
    """`EACH` of every kind, apart from each other and in plain solid."""
    marked, features, free = body.copy(), [], np.isclose(halved(body)[ROWS // 2], SOLID)
    y, x = np.ogrid[:COLUMNS, :COLUMNS]
    for kind, size in KINDS.items():
        radius = (CRACK_LENGTH if kind.startswith("crack") else size) / 2
        for _ in range(EACH):
            if len(places := np.argwhere(distance_transform_edt(free) > radius + 2)):
                (down, across), added = rng.choice(places), shape(rng, kind)
                features.append(Feature(kind, (down, across), halved(added)[ROWS // 2]))
                fine = (slice(2 * part.start, 2 * part.stop) for part in features[-1].window)
                marked[:, *fine] += added
                free &= np.hypot(y - down, x - across) > radius + 2
    return marked.clip(0), features


def score(without: np.ndarray, marked: np.ndarray, truth: np.ndarray, features: list[Feature]) -> dict[str, list]:
    """A feature is detected where its template answers more than in all but `FALSE_ALARMS` of the plain solid."""
    plain = distance_transform_edt(np.isclose(truth, SOLID)) > 4
    false = np.quantile(np.abs(uniform_filter(without - truth, 4))[plain], 0.999) / (CONTRAST * SOLID)
    scores = defaultdict(list, {"false": [false], "psnr": [slice_psnr(without, truth, middle(COLUMNS))]})
    for one in features:
        scores[one.kind].append(((marked - without)[one.window] * one.template).sum() / (one.template**2).sum())
        threshold = np.quantile(fftconvolve(without - truth, one.template[::-1, ::-1], "same")[plain], 1 - FALSE_ALARMS)
        scores[f"{one.kind} found"].append(((marked - truth)[one.window] * one.template).sum() > threshold)
    return scores


def scans_of(kind: str, seed: int, photons: float) -> tuple[np.ndarray, np.ndarray, list[Feature]]:
    """The scans without and with the features, the true slice of the first, and the features."""
    rng = np.random.default_rng(seed)
    body = {"rock": porous_rock, "casting": casting}[kind](rng, SLAB)
    marked, features = with_features(rng, body)
    projector = NufftProjector(ANGLES, COLUMNS, size=2 * COLUMNS, pixel=0.5)
    ideal = projector.project(torch.from_numpy(np.stack([body, marked]))).numpy()
    unit = 2 / ideal.max()
    noise = rng.standard_normal(ideal.shape[1:]) * np.sqrt(np.exp(unit * ideal) / photons) / unit
    return (ideal + noise).astype(np.float32), halved(body)[ROWS // 2], features


def trial(
    pipe: FCDMInpaintPipeline, kind: str, seed: int, photons: float, fidelities: list[float]
) -> dict[str, dict[str, list]]:
    scans, truth, features = scans_of(kind, seed, photons)
    center, row = middle(COLUMNS), ROWS // 2
    best = max(TV_STRENGTHS, key=lambda s: slice_psnr(total_variation(scans[0, row], ANGLES, center, s), truth, center))
    slices = {"TV": [total_variation(scan[row], ANGLES, center, best) for scan in scans]}
    for fidelity in (None, *fidelities):
        given = range(row, row + 1), ROWS, ANGLES, center
        options: dict[str, Any] = {"adjacent": True, "fidelity": fidelity}
        name = "FCDM" if fidelity is None else f"… fidelity {fidelity:g}"
        slices[name] = [next(pipe.stream(scan.__getitem__, *given, slices=True, **options))[0] for scan in scans]
    return {name: score(without, marked, truth, features) for name, (without, marked) in slices.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--volumes", type=int, default=6)
    parser.add_argument("--object", choices=["rock", "casting"], default="rock")
    parser.add_argument("--fidelity", type=float, nargs="+", default=[], help="to try besides the default")
    args = parser.parse_args()
    pipe = FCDMInpaintPipeline.from_pretrained(args.model)

    kinds = sorted(KINDS, key=lambda kind: (kind.startswith("crack"), KINDS[kind]))
    print("Each cell: the contrast kept / that over the false contrast / the share detected.\n")
    print("| Photons a ray | Method | PSNR | False contrast |", *(f"{kind} |" for kind in kinds))
    for photons in (100_000, 20_000, 3_000):
        trials = [trial(pipe, args.object, seed, photons, args.fidelity) for seed in range(args.volumes)]
        for name in trials[0]:
            keys = {key for one in trials for key in one[name]}
            mean = {key: np.mean([value for one in trials for value in one[name][key]]) for key in keys}
            cells = (f"{mean[k]:.0%} / {mean[k] / mean['false']:.2f} / {mean[f'{k} found']:.0%} |" for k in kinds)
            print(f"| {photons:,} | {name} | {mean['psnr']:.1f} | {mean['false']:.0%} |", *cells, flush=True)


if __name__ == "__main__":
    main()
