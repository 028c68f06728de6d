"""Train the two stages, with no slice prior, at one short budget with each part switched off, and print PSNRs.

The same command resumes. Scans that are named are only scored, with 80% of their views removed.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.cli.train import main as train
from fcdm_diffusers.data.masks import PATTERNS, make_mask
from fcdm_diffusers.evaluation.metrics import psnr
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.pipelines.checkpoints import INDEX, RECORD, read_record

PRESETS = Path(__file__).parents[1] / "training" / "presets"
BUDGET = ["stage1.steps=60", "stage2.steps=400", "stage2.batch_size=8", "data.cached_examples=600"]
# The seed, the settings, and whether stage 1 is that of the first run.
VARIANTS = {
    "full": (0, [], False),
    "full-second-seed": (1, [], False),
    "no-bfdc": (0, ["vae.bfdc_branches=[]"], False),
    "no-physics-losses": (0, ["losses.absorption=0", "losses.frequency=0"], False),
    "no-feme": (0, ["mask_encoder.num_frequencies=0"], True),
    "no-fans": (0, ["scheduler.frequency_weighting=false", "scheduler.absorption_weight=0"], True),
    "no-physics-fill": (0, ["data.physics_fill=false"], False),
}


def mean_psnr(model: Path, scans: list[Path], steps: int | None = None) -> float:
    pipe, scores = FCDMInpaintPipeline.from_pretrained(model), []
    pipe.set_progress_bar_config(disable=True)
    for path in scans:
        with open_scan(path) as scan:
            full = scan.line_integrals(slice(scan.rows // 2, scan.rows // 2 + 1))[0]
        for pattern in PATTERNS:
            missing = make_mask(len(full), 0.8, pattern, np.random.default_rng(0))
            filled = pipe(full, missing, scan.angles, scan.center, num_inference_steps=steps)[0]
            scores.append(psnr(np.asarray(filled), full))
    return float(np.mean(scores)) if scores else float("nan")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, metavar="SCAN")
    parser.add_argument("--output", type=Path, default=Path("runs/ablations"))
    parser.add_argument("--cache", default="runs/small/cache")
    parser.add_argument("--slices", nargs="+", default=[], metavar="DIR")
    args = parser.parse_args()

    lines = ["| Variant | Simulated validation | Named scans |", "|---|---|---|"]
    for name, (seed, settings, shares_stage1) in VARIANTS.items():
        folder = args.output / name
        flags = ["--output", str(folder), "--cache", args.cache, "--seed", str(seed), "--set", *BUDGET, *settings]
        flags += ["--slices", *args.slices] if args.slices else []
        if shares_stage1 and not folder.exists():
            shutil.copytree(args.output / "full" / "vae", folder / "vae")
            shutil.copy(args.output / "full" / RECORD, folder)
        for stage in (2,) if shares_stage1 else (1, 2):
            if not (folder / INDEX).exists() and train(stage, PRESETS, flags):
                raise SystemExit(1)
        facts = (read_record(folder) or {})["stage2"]
        if name == "full":
            fill = mean_psnr(folder, args.scans, steps=0)
            lines.append(f"| physics fill alone | {facts['validation_physics_fill_psnr']:.2f} | {fill:.2f} |")
        lines.append(f"| {name} | {facts['validation_psnr']:.2f} | {mean_psnr(folder, args.scans):.2f} |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
