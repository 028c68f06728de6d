"""What each part of the method gains, on simulated volumes that no model was trained on.

Prints the mean PSNR of the middle row's slice, against the noise-free truth, and of its sinogram, against the full
scan. Then how often the error bars hold, and what unrelated neighbours cost.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.masks import PATTERNS, make_mask
from fcdm_diffusers.data.objects import Objects
from fcdm_diffusers.data.scans import FullVolume
from fcdm_diffusers.data.simulation import SimulatedScans
from fcdm_diffusers.evaluation.baselines import TV_STRENGTHS, linear, total_variation
from fcdm_diffusers.evaluation.metrics import psnr, slice_psnr
from fcdm_diffusers.geometry.angles import radii
from fcdm_diffusers.physics import fbp
from fcdm_diffusers.physics.survey import survey

ROWS, COLUMNS, VIEWS = 7, 192, 240


def volumes(count: int) -> Iterator[FullVolume]:
    """Those whose object stays on the detector, since only then is the FBP of the full scan the truth."""
    scans = SimulatedScans(20 * count, (0, 5), (COLUMNS, COLUMNS), VIEWS, Objects(), ROWS, single_share=0)
    whole = (one for one in scans if one.flawless and survey(torch.from_numpy(one.flawless[0][ROWS // 2])).sees_all)
    return (one for one, _ in zip(whole, range(count), strict=False))


def mask_of(index: int) -> np.ndarray:
    return make_mask(VIEWS, 0.8, PATTERNS[index % 2], np.random.default_rng(index))


def true_slice(volume: FullVolume) -> np.ndarray:
    assert volume.flawless is not None
    return fbp(torch.from_numpy(volume.flawless[0][ROWS // 2]), volume.flawless[1], volume.center).numpy()


def share_held(image: np.ndarray, std: np.ndarray, truth: np.ndarray, center: float) -> float:
    """Of the object's pixels, within ±1.645 std."""
    body = (truth > 0.1 * np.quantile(truth, 0.99)) & (radii(COLUMNS) < min(center, COLUMNS - 1 - center) - 2)
    return float(np.mean(np.abs(image - truth)[body] <= 1.645 * std[body]))


def measure(pipe: FCDMInpaintPipeline, volume: FullVolume, missing: np.ndarray, scores: dict[str, list]) -> None:
    middle, angles, center = ROWS // 2, volume.angles, volume.center
    full, measured = volume.sinograms[middle], volume.sinograms[:, ~missing]
    truth = true_slice(volume)

    def run(**options: Any) -> tuple[np.ndarray, Any]:
        given = measured.__getitem__, range(middle, middle + 1), ROWS, angles[~missing], center
        return next(pipe.stream(*given, target_angles=angles, **{"adjacent": True, **options}))

    def note(name: str, views: np.ndarray) -> None:
        image = fbp(torch.from_numpy(views), angles, center).numpy()
        scores[name].append((slice_psnr(image, truth, center), psnr(np.where(missing[:, None], views, full), full)))

    note("Linear interpolation", linear(measured[middle], angles[~missing], angles, center))
    tried = (total_variation(measured[middle], angles[~missing], center, strength) for strength in TV_STRENGTHS)
    scores["TV, best weight"].append((max(slice_psnr(image, truth, center) for image in tried), np.nan))
    note("The prior's fill", run(num_inference_steps=0)[0])
    views, std = run(return_std=True)
    note("+ the latent diffusion", views)
    note("+ denoise", run(denoise=True)[0])
    for rounds in (*range(1, pipe.prior.config.num_rounds), pipe.prior.most_rounds):
        note(f"… with {rounds} round(s)", run(denoise=True, rounds=rounds)[0])
    note("… rows alone", run(denoise=True, adjacent=False)[0])
    note("… with 4 denoising steps", run(denoise=True, num_inference_steps=4)[0])
    image, image_std = run(slices=True, return_std=True)
    scores["reconstruct"].append((slice_psnr(image, truth, center), np.nan))
    held = share_held(image, image_std, truth, center), (np.abs(views - full) <= 1.645 * std)[missing].mean()
    scores["% within ±1.645 std"].append([100 * share for share in held])


def unrelated(pipe: FCDMInpaintPipeline, scans: list[FullVolume]) -> None:
    """The middle rows of the half turns on even angles, as if they were adjacent."""
    even = [one for one in scans if np.allclose(np.diff(one.angles), np.pi / VIEWS)]
    stack, centers = np.stack([one.sinograms[ROWS // 2] for one in even]), [one.center for one in even]
    missing = make_mask(VIEWS, 0.8, "periodic", np.random.default_rng(0))
    both = [pipe(stack, missing, center=centers, adjacent=adjacent)[0] for adjacent in (True, False)]
    losses = [psnr(alone, full) - psnr(stacked, full) for stacked, alone, full in zip(*both, stack, strict=True)]
    print(
        f"{len(stack)} unrelated sinograms taken as adjacent lose {np.mean(losses):.2f} dB, at most {max(losses):.2f}."
    )


def from_flags(description: str, count: int) -> tuple[FCDMInpaintPipeline, Iterator[FullVolume]]:
    """The model and the volumes that the command line asks for, by default `count` of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--model", default="fcdm-small")
    parser.add_argument("--count", type=int, default=count)
    args = parser.parse_args()
    pipe = FCDMInpaintPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    return pipe, volumes(args.count)


def main() -> None:
    pipe, chosen = from_flags(__doc__, 16)
    scans, scores = list(chosen), defaultdict[str, list](list)
    for index, volume in enumerate(scans):
        measure(pipe, volume, mask_of(index), scores)
    print("| Method | Slice | Sinogram |\n|---|---|---|")
    for name, values in scores.items():
        print(f"| {name} |", *(f"{mean:.2f} |" for mean in np.mean(values, 0)))
    held = np.array(scores["% within ±1.645 std"])
    print(f"The error bars hold from {held.min(0).round()}% to {held.max(0).round()}%.")
    unrelated(pipe, scans)


if __name__ == "__main__":
    main()
