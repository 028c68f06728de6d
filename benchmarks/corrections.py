"""Measure the slices of scans with a flaw, beside those of the same scan without it: docs/corrections.md.

python benchmarks/corrections.py [--columns 96] [--beams parallel cone] [--flaws turned metal] [--pictures DIR]
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.evaluation.figures import save_slices

ROWS, HEIGHT = 33, 6  # The slice that is scored lies this many rows past the middle one.
_draw = np.random.default_rng(3).uniform
# x, y and radius in detector widths, z in rows, and the attenuation across one detector width
BALLS = [
    (far * np.cos(turn), far * np.sin(turn), radius, z, 2.5)
    for far, turn, radius, z in zip(
        _draw(0.04, 0.27, 30), _draw(0, 7, 30), _draw(0.03, 0.06, 30), _draw(-20, 20, 30), strict=True
    )
]
ROD, METAL = (0.36, 1.0), [(0.2, -0.12, 0.035, HEIGHT, 600), (-0.1, 0.2, 0.03, HEIGHT, 600)]


@dataclass(frozen=True)
class Flaw:
    photons: float = 50_000
    views: int = 48
    tilt: float = 0.0
    jitter: float = 0.0  # pixels rms, across and along the axis
    drift: float = 0.0  # pixels from the first view to the last, likewise
    metal: bool = False


FLAWS: dict[str, tuple[Flaw, list[dict[str, Any]]]] = {
    "none": (Flaw(), [{}]),
    "turned": (Flaw(tilt=2.5), [{"tilt": 0}, {}]),
    "jitter": (Flaw(jitter=1), [{"no_calibrate": True}, {}]),
    "drift": (Flaw(drift=4), [{"no_calibrate": True}, {}]),
    "metal": (Flaw(metal=True), [{}]),
    "starved": (Flaw(photons=3, views=360), [{}]),
}


def line_integrals(flaw: Flaw, angles: np.ndarray, columns: int, focal: float) -> np.ndarray:
    """Exact chords, from four rays a pixel. The shifts hold nothing that would only move the whole object."""
    moves = np.random.default_rng(1).normal(0, flaw.jitter, (len(angles), 2))
    moves += flaw.drift * np.linspace(0, 1, len(angles))[:, None]
    idle = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]
    moves -= np.c_[idle @ np.linalg.lstsq(idle, moves[:, 0], rcond=None)[0], 0 * angles + moves[:, 1].mean()]
    across, down = ((np.arange(2 * size) + 0.5 - size) / 2 for size in (columns, ROWS))
    views = []
    for angle, (right, lower) in zip(angles, moves, strict=True):
        pixel = (across - right + 1j * (down[:, None] - lower)) * np.exp(1j * np.radians(flaw.tilt))
        u, v = pixel.real, pixel.imag
        flat, length = np.hypot(u, focal), np.sqrt(u**2 + v**2 + focal**2)
        chords = ROD[1] * np.sqrt(np.maximum((ROD[0] * columns) ** 2 - (focal * u / flat) ** 2, 0)) * length / flat
        for x, y, radius, z, mu in BALLS + METAL * flaw.metal:
            at = columns * complex(x, y) * np.exp(-1j * angle)
            depth = focal - at.imag
            along = (at.real * u + z * v + depth * focal) / length
            chords += mu * np.sqrt(np.maximum((radius * columns) ** 2 - at.real**2 - z**2 - depth**2 + along**2, 0))
        views.append(chords.reshape(ROWS, 2, columns, 2).mean((1, 3)) * 2 / columns)
    return np.array(views)


def true_slice(balls: list, columns: int, rod: float = ROD[1], margin: float = 0.0) -> np.ndarray:
    x = (np.arange(4 * columns) + 0.5) / 4 - columns / 2
    fine = rod * (np.hypot(x, x[:, None]) < ROD[0] * columns) * np.ones((2, 1, 1))
    for a, b, radius, z, mu in balls:
        away = (
            (x - a * columns) ** 2 + (x[:, None] + b * columns) ** 2 + (np.c_[[-0.25, 0.25]][:, None] + HEIGHT - z) ** 2
        )
        fine += mu * (away < (radius * columns + margin) ** 2)
    return fine.reshape(2, columns, 4, columns, 4).mean((0, 2, 4)) / columns


def measure(folder: Path, beam: str, name: str, columns: int) -> dict[str, np.ndarray]:
    (flaw, runs), focal = FLAWS[name], 2.0 * columns if beam == "cone" else 1e5
    angles = np.arange(flaw.views) * (2 if beam == "cone" else 1) * np.pi / flaw.views
    angles = angles * (flaw.views / (flaw.views + 1) if beam == "cone" else 1)  # so that no two views are opposite
    counts = np.random.default_rng(0).poisson(flaw.photons * np.exp(-line_integrals(flaw, angles, columns, focal)))
    np.savez(path := folder / "scan.npz", data=counts.astype("u2"), theta=np.degrees(angles))
    given: dict[str, Any] = {"flats": flaw.photons, "axes": "theta:y:x", "workers": 1, "progress": False}
    if beam == "cone":
        given |= {"source_distance": focal, "detector_distance": focal, "pixel_size": 1}
    row, truth, images = ROWS // 2 + HEIGHT, true_slice(BALLS, columns), {}
    scored = true_slice(METAL * flaw.metal, columns, 0, 3) == 0
    for options in runs:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            reconstruct_scan(path, folder / "out.npy", overwrite=True, rows=(row, row + 1), **given, **options)
        image = images[f"{name} {options or ''}"] = np.load(folder / "out.npy")[0]
        score = 10 * np.log10(np.ptp(truth) ** 2 / np.mean((image - truth)[scored] ** 2))
        ratio = image[scored & (truth > 0)].mean() / truth[scored & (truth > 0)].mean()
        heard = "; ".join(str(one.message)[:40] for one in said)
        print(beam, name, options, f"{score:.1f}", f"{ratio:.3f}", heard, sep=" | ", flush=True)
    return images


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--columns", type=int, default=96)
    parser.add_argument("--beams", nargs="+", choices=["parallel", "cone"], default=["parallel", "cone"])
    parser.add_argument("--flaws", nargs="+", choices=list(FLAWS), default=list(FLAWS))
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each beam's slices")
    args = parser.parse_args()
    print("beam | flaw | options | PSNR, dB | attenuation over the truth | warnings")
    with tempfile.TemporaryDirectory() as scratch:
        for beam in args.beams:
            images = {
                key: one for name in args.flaws for key, one in measure(Path(scratch), beam, name, args.columns).items()
            }
            if args.pictures:
                save_slices(
                    args.pictures / f"{beam}.png", {key: one.clip(max=8 / args.columns) for key, one in images.items()}
                )


if __name__ == "__main__":
    main()
