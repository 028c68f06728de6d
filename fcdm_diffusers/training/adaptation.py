"""Tuning the slice prior to a user's own kind of sample, in minutes."""

import math
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.recorded import RecordedScan, RecordedSlices, open_all, split_by_rows
from ..data.recorded_wedges import CutWedges, RemixedWedges
from ..data.sets import Split
from ..io.limits import telling_of_memory
from ..options.adapting import ROUND_STEPS, WEDGE_STEPS, Adapting
from ..options.declaring import takes
from ..options.reading import Reading
from ..options.volumes import Calibrating, StrPath
from ..physics.solver import grid_pixel
from ..pipelines import checkpoints
from ..recon.fills import require_prior
from .jobs import Job
from .runs import fine_tuning, save_pipeline, train_rounds, train_wedge
from .settings import Settings, settings_of

_ROWS = 7  # Of an example.
_TRAINING_PIXELS, _HELD_PIXELS = 16e6, 4e6  # Of the slices of all examples, which bounds the time.
_USUAL_RATIOS, _LEAST_RATIO, _FEWEST_VIEWS = (0.67, 0.875), 0.5, 32
_USES, _HELD_ARCS = 3, 10  # How often a limited-angle example is trained on; and how many are held out.
_SCHEDULE = {"finetune_factor": 1, "warmup": 10, "save_every": 0}
_Parts = list[tuple[RecordedScan, range]]
_LEAST_GAIN = 0.05  # dB
_FULL = 0.75  # Views for each pixel across the prior's grid. At 0.4, under a third as much is gained, and more printed.


@takes(Adapting, Calibrating, Reading)
@telling_of_memory()
def adapt_model(
    scans: Sequence[StrPath] | StrPath,
    output: StrPath,
    *,
    log: Callable[[str], None] | None = None,
    progress: bool = True,
    **options: Any,
) -> dict[str, Any]:
    """Tune the model on full scans, as `fcdm adapt` does, for sparse or limited-angle scans of like samples.

    Args:
        scans: Files, folders or patterns that `open_scan` reads. A fifth of the rows of each is held out.
        output: The folder of the new checkpoint. It is written only if the held-out rows gain.
        log: Is handed each line that the command prints; `print` will do.
        progress: Show progress bars.

    Returns:
        "psnr_before", "psnr_after" and their difference "gain", in dB on the held-out rows; and "written".
    """
    asked, output, say = Adapting.among(options), Path(output), log or (lambda text: None)
    paths = [Path(one) for one in ([scans] if isinstance(scans, str | os.PathLike) else scans)]
    if not paths:
        raise ValueError("Give at least one full scan to adapt to.")
    _check_output(output, asked.overwrite, asked.model)
    parts = open_all(paths, options)
    split, settings = _for_arcs(parts, asked) if asked.arc else _for_few_views(parts, asked)
    with tempfile.TemporaryDirectory(prefix=f".{output.name}.", dir=output.parent) as name:
        work, model = Path(name), os.fspath(asked.model)
        job = Job(settings, "adapt", work, work / "cache", data=paths, start_from=model, say=say, progress=progress)
        job = replace(job, device=asked.device)
        pipeline, record, schedule = fine_tuning(job, settings.wedge if asked.arc else settings.rounds)
        require_prior(pipeline, "fcdm adapt")
        if asked.arc and pipeline.prior.wedge is None:
            raise ValueError(f"{model} has no network for missing wedges, which --arc tunes. Start from fcdm-small.")
        run, facts = (train_wedge if asked.arc else train_rounds)(job, pipeline.prior, split, schedule)
        run.accelerator.end_training()
    before, after = facts["validation_psnr_before"], facts["validation_psnr"]
    gain = round(after - before, 3)
    say(f"On rows that it did not train on: {before:.2f} dB before, {after:.2f} dB after, {gain:+.2f} dB.")
    if written := gain >= _LEAST_GAIN:
        save_pipeline(replace(job, output=output), pipeline, {**record, "wedge" if asked.arc else "prior": facts})
        say("Give that folder as --model.")
    else:
        say(f"That is no gain, so no checkpoint was written. Keep using {model}.")
    return {"psnr_before": before, "psnr_after": after, "gain": gain, "written": written}


def _check_output(output: Path, overwrite: bool, model: StrPath) -> None:
    if not output.parent.is_dir():
        raise FileNotFoundError(f"The folder {output.parent} does not exist, so {output.name} cannot be written.")
    if (output / checkpoints.INDEX).exists():
        checkpoints.check_place(output)
        if output.samefile(checkpoints.locate(model)):
            raise ValueError(f"{output} is the model to start from, which is never changed. Give another folder.")
        if not overwrite:
            raise FileExistsError(f"{output} holds a checkpoint. Give --overwrite to replace it.")
    elif output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise FileExistsError(f"{output} exists, and is no checkpoint. Give a new or an empty folder.")


def _for_few_views(parts: _Parts, asked: Adapting) -> tuple[Split, Settings]:
    ratios, split = _ratios([scan for scan, _ in parts], asked.views), split_by_rows(parts, _ROWS, cones=True)
    for scan, _ in parts:
        _warn_if_sparse(scan, round(scan.views * (1 - ratios[1])))
    assert isinstance(split.train, RecordedSlices) and isinstance(split.validation, RecordedSlices)
    data: dict[str, Any] = {"mask_ratios": ratios, "validation_ratios": ratios}
    data["own_examples"] = int(np.clip(_TRAINING_PIXELS // split.train.pixels_each(), 3, 64))
    data["validation_examples"] = int(np.clip(_HELD_PIXELS // split.validation.pixels_each(), 2, 12))
    rounds = _SCHEDULE | {"steps": asked.steps or ROUND_STEPS, "learning_rate": 5e-4}
    return split, settings_of({"data": data, "rounds": rounds, "pipeline": {"half_precision_weights": True}})


def _for_arcs(parts: _Parts, asked: Adapting) -> tuple[Split, Settings]:
    """It trains on scans of new samples like the user's, and is checked on the held-out rows as they were measured."""
    for scan, _ in parts:
        if scan.arc:
            raise ValueError(
                f"{scan.path} covers only {math.degrees(scan.arc.width):.0f}°. To learn what a wedge hides, "
                "adapting takes full scans."
            )
    _ratios([scan for scan, _ in parts], None)
    rows, steps = split_by_rows(parts, 1, cones=False), asked.steps or WEDGE_STEPS
    assert isinstance(rows.train, RecordedSlices) and isinstance(rows.validation, RecordedSlices)
    assert isinstance(asked.arc, tuple)
    arcs = math.radians(asked.arc[0]), math.radians(asked.arc[1])
    train = RemixedWedges(rows.train, arcs, math.ceil(steps / _USES), asked.views)
    held = CutWedges(rows.validation, arcs, min(_HELD_ARCS, 2 + steps // 100))
    wedge = _SCHEDULE | {"steps": steps, "learning_rate": 1.5e-3, "validate_every": 0}
    settings = settings_of({"wedge": wedge, "pipeline": {"half_precision_weights": True}})
    return replace(rows, train=train, validation=held), settings


def _warn_if_sparse(scan: RecordedScan, kept: int) -> None:
    if scan.views < (wanted := round(_FULL * scan.columns / grid_pixel(kept, scan.columns))):
        warnings.warn(
            f"{scan.path.name} has {scan.views} views, and for its {scan.columns} columns adapting wants {wanted}. "
            "With fewer, the model can learn to leave out fine detail, although a gain is reported. "
            "Compare its slices with those of the model that it started from.",
            stacklevel=1,
        )


def _ratios(scans: list[RecordedScan], views: int | None) -> tuple[float, float]:
    """The least and the greatest share of the views to remove."""
    fewest, most = (pick(scans, key=lambda scan: scan.views) for pick in (min, max))
    if fewest.views < (needed := max(_FEWEST_VIEWS, round((views or 0) / (1 - _LEAST_RATIO)))):
        raise ValueError(
            f"{fewest.path} has {fewest.views} views, and adapting takes a full scan of at least {needed}"
            + (f", to learn from what {views} views lack." if views else ".")
        )
    return _USUAL_RATIOS if views is None else (1 - views / fewest.views, 1 - views / most.views)
