"""Train the `paper-mini` preset, RePaint and the paper's ablations, and print their tables beside the paper's figures.

Each run takes one core, and the same command resumes. All figures are of the patients held out for testing.
"""

import argparse
import json
import multiprocessing
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from repaint import train_repaint

from fcdm_diffusers import BFDCAutoencoderKL, FCDMInpaintPipeline
from fcdm_diffusers.data.held_out import HeldOut
from fcdm_diffusers.data.masks import PATTERNS, make_mask
from fcdm_diffusers.evaluation.baselines import linear
from fcdm_diffusers.evaluation.subjects import Subject
from fcdm_diffusers.evaluation.table import ScoreLine, format_table, score_fills
from fcdm_diffusers.io.machine import usable_cores
from fcdm_diffusers.pipelines.checkpoints import INDEX, RECORD, read_record
from fcdm_diffusers.training.jobs import Job, split_for
from fcdm_diffusers.training.runs import run_stage1, run_stage2
from fcdm_diffusers.training.settings import load_settings

PRESET = Path(__file__).parents[1] / "training" / "presets" / "paper-mini.toml"
SHORT = ["stage1.steps=2000", "stage1.batch_size=2", "stage2.steps=2500", "stage2.batch_size=4"]
SHORT += ["stage1.validate_every=0", "stage2.validate_every=0", "data.validation_examples=1"]
SEEDS, ALL_MASKS = (0, 1), [(pattern, ratio) for pattern in PATTERNS for ratio in (0.4, 0.6, 0.8)]
ABLATION_MASK = ("random", 0.8)
Fill = Callable[[Subject, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Variant:
    """`filled` and `alone` are the paper's PSNRs for the whole model and for its autoencoder, where it gives them."""

    name: str
    settings: tuple[str, ...]
    filled: float | None = None
    alone: float | None = None

    @property
    def shares_stage1(self) -> bool:
        return bool(self.settings) and not self.settings[0].startswith(("vae.", "losses."))


FULL = Variant("full", (), 30.7, 33.1)
VARIANTS = [
    FULL,
    Variant("bfdc-2d", ('vae.bfdc_branches=["spatial","2d"]',), 28.9),
    Variant("bfdc-detector-only", ('vae.bfdc_branches=["spatial","detector"]',), 28.6),
    Variant("bfdc-angle-only", ('vae.bfdc_branches=["spatial","angle"]',), 28.1),
    Variant("bfdc-spatial-only", ('vae.bfdc_branches=["spatial"]',), 27.7),
    Variant("no-bfdc", ("vae.bfdc_branches=[]",), 27.4, 29.3),
    Variant("bfdc-on-input", ("vae.bfdc_on=input",), alone=32.5),
    Variant("alpha-equal", ("vae.alpha_detector=0.5", "vae.alpha_angle=0.5"), alone=32.1),
    Variant("alpha-swapped", ("vae.alpha_detector=0.4", "vae.alpha_angle=0.6"), alone=31.7),
    Variant("no-adversarial-loss", ("losses.adversarial=0",), 28.9),
    Variant("no-frequency-loss", ("losses.frequency=0",), 28.3),
    Variant("no-absorption-loss", ("losses.absorption=0",), 27.8),
    Variant("no-feme", ("mask_encoder.num_frequencies=0",), 28.6),
    Variant("no-fans", ("scheduler.frequency_weighting=false", "scheduler.absorption_weight=0"), 27.6),
    Variant("lambda-0", ("scheduler.absorption_weight=0",), 29.7),
    Variant("lambda-1", ("scheduler.absorption_weight=1",), 29.9),
]


def score(job: Job, fills: dict[str, Fill], masks: Iterable[tuple[str, float]]) -> list[ScoreLine]:
    rows, test = [], split_for(job, "stage2", False).test
    assert test is not None
    for number, subject in enumerate(HeldOut("test", test)):
        for pattern, ratio in masks:
            missing = make_mask(len(subject.angles), ratio, pattern, np.random.default_rng(number))
            rows += score_fills(subject, pattern, ratio, {name: fill(subject, missing) for name, fill in fills.items()})
    return rows


def by_pipeline(model: str | Path, **options: Any) -> Fill:
    pipe, generator = FCDMInpaintPipeline.from_pretrained(model), torch.Generator().manual_seed(0)
    pipe.set_progress_bar_config(disable=True)
    return lambda one, missing: pipe(one.full, missing, one.angles, one.center, generator=generator, **options)[0]


def by_autoencoder(model: Path) -> Fill:
    """The whole sinogram, encoded and decoded."""
    vae = BFDCAutoencoderKL.from_pretrained(model / "vae")

    @torch.no_grad()
    def fill(one: Subject, missing: np.ndarray) -> np.ndarray:
        low, half = one.full.min(), np.ptp(one.full) / 2
        return (vae(torch.from_numpy((one.full - low) / half - 1)[None, None]).sample[0, 0].numpy() + 1) * half + low

    return fill


def by_interpolation(one: Subject, missing: np.ndarray) -> np.ndarray:
    return linear(one.full[~missing], one.angles[~missing], one.angles, one.center)


def train_stages(job: Job, both: bool = True) -> None:
    if "stage1" not in (read_record(job.output) or {}):
        run_stage1(job)
    if both and not (job.output / INDEX).exists():
        run_stage2(job)


def main_run(job: Job) -> list[ScoreLine]:
    train_stages(job)
    fills = {
        "linear": by_interpolation,
        "paper-mini": by_pipeline(job.output, temperature=1.0),
        "… one step": by_pipeline(job.output, num_inference_steps=1),
        "fcdm-small": by_pipeline("fcdm-small"),
    }
    return score(job, fills, ALL_MASKS) + score(job, {"autoencoder": by_autoencoder(job.output)}, [ABLATION_MASK])


def repaint_run(job: Job) -> list[ScoreLine]:
    model = train_repaint(job)
    return score(job, {"RePaint": lambda one, missing: model.fill(one.full, missing)}, ALL_MASKS)


def ablation_run(job: Job, variant: Variant) -> list[ScoreLine]:
    if variant.shares_stage1 and not (job.output / RECORD).exists():
        full = job.output.with_name(f"{FULL.name}-{job.seed}")
        shutil.copytree(full / "vae", job.output / "vae", dirs_exist_ok=True)
        (job.output / RECORD).write_text(json.dumps({"stage1": {}}))
    train_stages(job, both=variant.filled is not None)
    fills = {"filled": by_pipeline(job.output, temperature=1.0)} if variant.filled else {}
    return score(job, {**fills, "autoencoder": by_autoencoder(job.output)}, [ABLATION_MASK])


def once(run: Callable[..., list[ScoreLine]], job: Job, *more: Variant) -> list[ScoreLine]:
    """The scores of `run`, which are kept in its folder beside its log."""
    job.output.mkdir(parents=True, exist_ok=True)
    if not (file := job.output / "scores.json").exists():
        with (job.output / "log.txt").open("a", 1, "utf-8") as log, redirect_stdout(log), redirect_stderr(log):
            try:
                rows = run(job, *more)
            finally:
                print(f"\nCore seconds: {time.process_time():.0f}")
        file.with_suffix(".partial").write_text(json.dumps([astuple(row) for row in rows]))
        file.with_suffix(".partial").replace(file)
        print(f"Finished {job.output}.", flush=True)
    return [ScoreLine(*row) for row in json.loads(file.read_text())]


def mean_psnr(rows: list[ScoreLine], method: str) -> float:
    return float(np.mean([row.psnr for row in rows if row.method == method]))


def print_ablations(runs: dict[Variant, list[list[ScoreLine]]]) -> None:
    print("\n| Variant | Filled, by seed | Change | The paper's | Autoencoder, by seed | Change | The paper's |")
    print("|---" * 7 + "|")
    for variant, seeds in runs.items():
        cells = [variant.name]
        for method, theirs, their_full, scored in (
            ("filled", variant.filled, FULL.filled, variant.filled is not None),
            ("autoencoder", variant.alone, FULL.alone, not variant.shares_stage1),
        ):
            if scored:
                ours, full = ([mean_psnr(rows, method) for rows in part] for part in (seeds, runs[FULL]))
                cells += [", ".join(f"{value:.2f}" for value in ours), f"{np.mean(ours) - np.mean(full):+.2f}"]
            cells += [""] * (0 if scored else 2) + [f"{theirs - their_full:+.1f}" if theirs and their_full else ""]
        print("|", " | ".join(cells), "|")


def print_main(rows: list[ScoreLine], output: Path) -> None:
    print("The slice by FBP (the sinogram)")
    print(format_table([row for row in rows if row.method != "autoencoder"]))
    print(f"The autoencoder alone: {mean_psnr(rows, 'autoencoder'):.2f} dB")
    for name in ("main", "repaint"):
        log = (output / name / "log.txt").read_text("utf-8")
        curve = dict(re.findall(r"(\w+, step \d+): validation (\S+) dB", log))
        print(f"\nValidation of {name}:", "; ".join(f"{when}: {psnr}" for when, psnr in curve.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--slices", nargs="+", type=Path, required=True, metavar="DIR", help="of three patients or more"
    )
    parser.add_argument("--output", type=Path, default=Path("runs/paper-study"))
    parser.add_argument("--set", nargs="+", default=[], metavar="SECTION.NAME=VALUE", help="change every run")
    parser.add_argument("--only", choices=("main", "ablations"), help="one of the two tables")
    args = parser.parse_args()

    def job(name: str, settings: Iterable[str] = (), seed: int = 0) -> Job:
        changed = load_settings(PRESET, [*settings, *args.set])
        return Job(changed, PRESET.stem, args.output / name, args.output / "cache", seed, slices=args.slices)

    whole = job("main").settings
    samples = sum(stage.steps * stage.batch_size for stage in (whole.stage1, whole.stage2))
    os.environ["OMP_NUM_THREADS"] = "1"
    # accelerate keeps its state for the life of a process, so each run gets a new one.
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        tables = []
        if args.only != "ablations":
            as_long = job("repaint", [f"stage2.steps={samples // whole.stage2.batch_size}"])
            tables = [pool.submit(once, main_run, job("main")), pool.submit(once, repaint_run, as_long)]
        runs: dict[Variant, list[Future]] = {}
        for variant in VARIANTS if args.only != "main" else ():
            for full in runs[FULL] if variant.shares_stage1 else ():
                full.result()
            jobs = (job(f"{variant.name}-{seed}", [*SHORT, *variant.settings], seed) for seed in SEEDS)
            runs[variant] = [pool.submit(once, ablation_run, one, variant) for one in jobs]
    if tables:
        print_main([row for table in tables for row in table.result()], args.output)
    if runs:
        print_ablations({variant: [run.result() for run in seeds] for variant, seeds in runs.items()})
    logs = "".join(log.read_text("utf-8") for log in args.output.glob("*/log.txt"))
    seconds = sum(map(int, re.findall(r"Core seconds: (\d+)", logs)))
    print(f"\n{seconds / 60:.0f} minutes of one core, without the runs that were killed.")


if __name__ == "__main__":
    main()
