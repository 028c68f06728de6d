"""The flags of the training scripts."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from .options import add_visibility_arguments
from .scan_options import add_scan_arguments, scan_options
from .starting import parse, status_of

__all__ = ["main"]

_WHAT: dict[int | str, str] = {
    "prior": "the slice prior",
    "wedge": "the slice prior's network for missing wedges",
    1: "the BFDC autoencoder",
    2: "the denoiser, and save a pipeline",
}


def _parser(stage: int | str, presets: Path) -> argparse.ArgumentParser:
    names = ", ".join(sorted(file.stem for file in presets.glob("*.toml")))
    parser = argparse.ArgumentParser(description=f"Train {_WHAT[stage]}. The same command resumes a stopped run.")
    add = parser.add_argument
    add("--preset", default="small", help=f"{names}, or a TOML file (default: %(default)s)")
    add("--set", nargs="+", action="extend", default=[], metavar="SECTION.NAME=VALUE", help="change the preset")
    add("--max-steps", type=int, metavar="N", help="the length of this stage, or of each round of the prior")
    add("--output", type=Path, metavar="DIR", help="the same for all three scripts (default: runs/PRESET)")
    add("--cache", type=Path, metavar="DIR", help="where examples are kept (default: OUTPUT/cache)")
    add("--seed", type=int, default=0)
    add("--device", help="such as cpu or cuda:1 (default: a GPU that passes a check)")
    add("--mixed-precision", choices=["auto", "no", "bf16", "fp16"], default="auto")
    add("--report-to", nargs="+", default=[], metavar="TRACKER", help="accelerate's trackers, such as tensorboard")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--data", nargs="+", type=Path, default=[], metavar="SCAN", help="full scans, or the folder of LoDoPaB-CT")
    source("--slices", nargs="+", type=Path, default=[], metavar="DIR", help="DICOM, TIFF or PNG to simulate scans of")
    add("--volumes", nargs="+", type=Path, default=[], metavar="DIR", help="NumPy or TIFF volumes to simulate scans of")
    add("--tomobank", action="store_true", help="prepare and split the scans of --data as the paper does")
    if stage == 1:
        add("--init-from", dest="start_from", metavar="MODEL", help="the folder or Hub id of an AutoencoderKL")
    else:
        add("--from", dest="start_from", metavar="MODEL", help="fine-tune this pipeline, such as fcdm-small")
    add("--push-to-hub", metavar="OWNER/NAME", help="upload the result")
    add_visibility_arguments(parser)
    add_scan_arguments(parser)
    return parser


def main(stage: int | str, presets: Path, argv: Sequence[str] | None = None) -> int:
    """Train "prior", "wedge", or stage 1 or 2, with the presets of that folder, and return the exit status."""
    parser = _parser(stage, presets)
    args = parse(parser, argv)
    preset = Path(args.preset) if args.preset.endswith(".toml") else presets / f"{args.preset}.toml"
    if not preset.is_file():
        parser.error(f"there is no preset {args.preset}")
    if args.tomobank and not args.data:
        parser.error("--tomobank needs the scans: give --data")
    if args.volumes and args.data:
        parser.error("--volumes are for simulated scans, so they cannot go with --data")
    if args.max_steps is not None and args.max_steps < 1:
        parser.error(f"--max-steps must be at least 1, got {args.max_steps}")
    if args.start_from and stage != 1 and args.output is None:
        parser.error("--from needs --output, a new folder for the fine-tuned pipeline")

    from ..training.jobs import Job
    from ..training.loop import Paused
    from ..training.runs import run_prior, run_stage1, run_stage2, run_wedge
    from ..training.settings import load_settings

    output = args.output or Path("runs", preset.stem)
    same = (
        "seed",
        "data",
        "tomobank",
        "slices",
        "volumes",
        "start_from",
        "device",
        "mixed_precision",
        "report_to",
        "push_to_hub",
        "private",
    )
    name = stage if isinstance(stage, str) else f"stage{stage}"
    section = "rounds" if name == "prior" else name

    def train() -> None:
        settings = load_settings(preset, args.set + [f"{section}.steps={args.max_steps}"] * bool(args.max_steps))
        choices = {"scan_options": scan_options(args), **{flag: getattr(args, flag) for flag in same}}
        job = Job(settings, preset.stem, output, args.cache or output / "cache", **choices)
        try:
            {"prior": run_prior, "wedge": run_wedge, "stage1": run_stage1, "stage2": run_stage2}[name](job)
        except Paused as pause:
            print(pause)

    return status_of(f"train_{name}", train)
