"""Fill in the missing views of a scan."""

import argparse
import hashlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from .options import add_model_arguments, at_least, load_pipeline
from .scan_options import add_scan_arguments, scan_options

if TYPE_CHECKING:
    import numpy as np

    from ..io import Scan
    from ..io.volume import Findings, Outcome, VolumeJob

_AXIS_SLICES, _CHECK_SLICES = 3, 2
# Memory for torch and the model, for each pixel of the sinogram that is being filled, and for each in its block.
_BYTES_AT_REST, _BYTES_A_PIXEL, _BYTES_A_KEPT_PIXEL = 600_000_000, 270, 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scan", metavar="SCAN", help="a DXchange, NXtomo, TIFF, .npy or .npz file, or a folder of TIFF files")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help=".h5 (DXchange), .nx (NXtomo), .tif or .npy")
    add("--views", type=at_least(4), metavar="N", help="views to write (default: fill the gaps, or about one a column)")
    add("--rows", type=_row_range, default=(None, None), metavar="A:B", help="only detector rows A to B - 1")
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--preview", type=Path, metavar="FILE.png", help="draw the middle slice before and after")
    add_scan_arguments(parser)
    model = parser.add_argument_group("the model")
    add_model_arguments(model)
    add = model.add_argument
    add("--projector", choices=["nufft", "torch-radon"], default="nufft", help="default: %(default)s")
    add("--steps", type=at_least(0), metavar="N", help="denoising steps, 0 for the physics fill alone")
    add("--samples", type=at_least(1), default=1, metavar="K", help="if over 1, also write each pixel's expected error")
    add("--seed", type=at_least(0), default=0, help="seed of the samples (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    from ..io import open_scan
    from ..io.team import join_team

    with join_team() as team, warnings.catch_warnings():
        say = partial(_say, team.rank == 0)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        warnings.filterwarnings("ignore", ".*limited.angle")  # the self-check says so, once
        if team.size == 1 and "ACCELERATE_USE_CPU" in os.environ and "MASTER_PORT" in os.environ:
            say("Warning: accelerate started one process. To start several without GPUs, give it --multi_gpu too.")
        try:
            with open_scan(args.scan, **scan_options(args)) as scan:
                job = _plan(args, scan, say)
                team.leader(partial(_check, args, job))
                model = _Model(args, job, team.local_rank, say)
                outcome = replace(job, settings=model.settings).run(model.examine, model.fill, say, team)
                if outcome is not None:
                    _report(args, job, outcome, say)
        except MemoryError as error:
            raise OSError(f"Out of memory ({error}). Use fewer --views or --samples, or a larger machine.") from error


def _plan(args: argparse.Namespace, scan: "Scan", say: Callable[[str], None]) -> "VolumeJob":
    from ..io.grid import plan_views
    from ..io.volume import VolumeJob

    say("\n".join(scan.notes))
    start, stop = args.rows
    rows = range(start or 0, scan.rows if stop is None else stop)
    if not rows or rows.stop > scan.rows:
        raise ValueError(f"--rows {rows.start}:{rows.stop} selects no rows within the scan's 0:{scan.rows}.")
    grid = plan_views(scan.angles, scan._planned_angles, scan.columns, args.views)
    say(
        f"Output: {len(grid.degrees)} views ({grid.reason}) over {grid.turn:g}° from {grid.degrees[0]:.6g}°, "
        f"{len(grid.sources)} of them measured."
    )
    if grid.measured.all():
        say("No view is missing, so they are only corrected and copied. --views N asks for more.")
    return VolumeJob(scan, grid, rows, args.output, {}, has_std=args.samples > 1, overwrite=args.overwrite)


def _check(args: argparse.Namespace, job: "VolumeJob") -> None:
    from ..io.limits import check_memory
    from ..io.staging import check_target

    needed = _BYTES_AT_REST + job.slice_pixels * (_BYTES_A_PIXEL + _BYTES_A_KEPT_PIXEL * job.block_rows)
    check_memory(f"Filling {len(job.grid.degrees):,} views of {job.scan.columns:,} columns", needed)
    job.check()
    if args.preview is not None:
        if args.preview.suffix.lower() != ".png":
            raise ValueError(f"--preview writes a PNG picture: end {args.preview.name} in .png.")
        check_target(args.preview, job.scan._files, args.overwrite)


class _Model:
    """The pipeline, in the two roles that a `VolumeJob` has for it."""

    def __init__(self, args: argparse.Namespace, job: "VolumeJob", local_rank: int, say: Callable[[str], None]) -> None:
        self._pipe = load_pipeline(args, local_rank)
        self._job, self._say, self._seed, self._samples = job, say, args.seed, args.samples
        self._options = {"num_inference_steps": args.steps, "projector": args.projector}
        self.settings = {name: getattr(args, name) for name in ("model", "steps", "samples", "seed", "projector")}
        self.settings |= {"model_digest": self._digest(), "device": self._pipe.device.type, "version": __version__}

    def examine(self) -> "Findings":
        """Find the axis and run the self-check, on the same rows whichever are selected."""
        import numpy as np

        from ..evaluation import self_check
        from ..physics import find_center

        scan, angles = self._job.scan, self._job.grid.scan_angles
        rows = scan._survey.telling_rows[:_AXIS_SLICES]
        slices = np.concatenate([scan.line_integrals(slice(row, row + 1)) for row in rows])
        center = float(find_center(slices, angles)) if scan.center is None else scan.center
        self._say(f"Axis at column {center:.2f}" + (" (found; --center overrides)." if scan.center is None else "."))
        check = self_check(self._pipe, slices[:_CHECK_SLICES], angles, center, **self._options)
        findings = {"center": center, "self_check": asdict(check) | {"rows": rows[:_CHECK_SLICES]}}
        self._say(_check_in_words(findings))
        return findings

    def fill(
        self, measured: "np.ndarray", angles: "np.ndarray", rows: Sequence[int], findings: "Findings"
    ) -> tuple["np.ndarray", "np.ndarray | None"]:
        import numpy as np
        import torch

        # A generator for each row makes its samples the same however the rows are split.
        seeds = [np.random.SeedSequence([self._seed, row]).generate_state(1)[0] for row in rows]
        try:
            out: Any = self._pipe(
                measured,
                angles=angles,
                target_angles=self._job.grid.angles,
                center=findings["center"],
                num_samples=self._samples,
                generator=[torch.Generator().manual_seed(int(seed)) for seed in seeds],
                **self._options,
            )
        except torch.OutOfMemoryError as error:
            raise MemoryError("on the GPU; --device cpu does without it") from error
        return out[0], out[1] if self._samples > 1 else None

    def _digest(self) -> str:
        """Stands for the weights and settings, which can change under one name while a run is interrupted."""
        import torch

        digest = hashlib.sha256()
        for part in [self._pipe, *(part for _, part in sorted(self._pipe.components.items()) if part is not None)]:
            config = part.config.to_dict() if hasattr(part.config, "to_dict") else part.config
            digest.update(repr(sorted(item for item in config.items() if not item[0].startswith("_"))).encode())
            for tensor in part.state_dict().values() if isinstance(part, torch.nn.Module) else []:
                digest.update(tensor.float().cpu().numpy().tobytes())
        return digest.hexdigest()[:16]


def _check_in_words(findings: "Findings") -> str:
    check = findings["self_check"]
    verdict = "too few views to hide any"
    if check["psnr"] is not None:
        verdict = (
            f"{check['psnr']:.1f} dB PSNR on {check['hidden_views']} hidden views, "
            f"against {check['linear_psnr']:.1f} dB by linear interpolation"
        )
    return "\n".join([f"Self-check: {verdict}.", *(f"Warning: {warning}" for warning in check["warnings"])])


def _report(args: argparse.Namespace, job: "VolumeJob", outcome: "Outcome", say: Callable[[str], None]) -> None:
    import numpy as np

    from ..evaluation import save_comparison

    grid = job.grid
    if outcome.resumed:
        say(_check_in_words(outcome.findings))
    if outcome.repaired:
        say(f"Repaired {outcome.repaired:,} pixels that were dead, or at or under the dark, from their neighbours.")
    say(f"Wrote {args.output}: {len(grid.degrees)} views × {len(job.rows)} rows × {job.scan.columns} columns.")
    if args.preview is not None:
        # Views off the grid are drawn at their nearest place on it, or the first picture could be empty.
        measured = job.scan.line_integrals(slice(outcome.middle_row, outcome.middle_row + 1))[0]
        before = np.full_like(outcome.middle_slice, np.nan)
        before[grid.nearest[grid.nearest >= 0]] = measured[grid.nearest >= 0]
        panels = {"Measured": before, "FCDM": outcome.middle_slice}
        save_comparison(args.preview, panels, grid.angles, outcome.findings["center"])
        say(f"Wrote {args.preview}: row {outcome.middle_row} before and after.")


def _say(aloud: bool, text: str) -> None:
    if aloud:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _row_range(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"(\d*):(\d*)", text.strip())
    if match is None:
        raise argparse.ArgumentTypeError(f"takes A:B, such as 100:200, or 7:8 for row 7 alone, not {text}")
    return int(match[1]) if match[1] else None, int(match[2]) if match[2] else None
