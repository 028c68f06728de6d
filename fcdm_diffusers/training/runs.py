"""A whole run of either stage: from the user's choices to a saved model."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, PartialState
from tqdm.auto import tqdm

from .. import __version__
from ..data.lodopab import is_lodopab, lodopab_split
from ..data.preparation import Resized, tomobank_split
from ..data.recorded import recorded_split
from ..data.sets import Split, TrainingData, training_data
from ..data.simulation import SimulatedScans
from ..data.slices import SliceFolder
from ..models import BFDCAutoencoderKL
from ..pipelines import FCDMInpaintPipeline, checkpoints, hub
from ..pipelines.precision import has_fast_bfloat16
from .loop import Run, train, validate
from .settings import DataSettings, Settings
from .stage1 import AutoencoderStage, autoencoder_from
from .stage2 import DenoiserStage, new_pipeline


@dataclass(frozen=True)
class Job:
    """The user's choices; the scripts' flags of the same names explain them."""

    settings: Settings
    preset: str
    output: Path
    cache: Path
    seed: int = 0
    data: Sequence[Path] = ()
    tomobank: bool = False
    scan_options: dict[str, Any] = field(default_factory=dict)
    slices: Sequence[Path] = ()
    start_from: str | None = None
    mixed_precision: str = "auto"
    report_to: Sequence[str] = ()
    push_to_hub: str | None = None
    private: bool = False


def _split(job: Job) -> Split:
    settings = job.settings.data
    if not job.data:
        slices = SliceFolder(job.slices) if job.slices else ()
        columns = (settings.resize,) * 2 if settings.resize else settings.columns
        shape: dict[str, Any] = {"columns": columns, "views": settings.resize or None}
        real = f", {settings.slice_share:.0%} of them of {len(slices)} real slices" if slices else ""
        return Split(
            SimulatedScans(settings.simulated_scans, (0, 0), slices=slices, slice_share=settings.slice_share, **shape),
            SimulatedScans(settings.validation_examples, (0, 1), **shape),
            f"{settings.simulated_scans} simulated scans{real}",
        )
    if len(job.data) == 1 and is_lodopab(job.data[0]):
        split = lodopab_split(job.data[0])
    else:
        split = (tomobank_split if job.tomobank else recorded_split)(job.data, job.scan_options)
    if size := settings.resize:
        test = split.test and Resized(split.test, size)
        return Split(Resized(split.train, size), Resized(split.validation, size), split.description, test)
    return split


def _data(job: Job, split: Split, settings: DataSettings, accelerator: Accelerator) -> TrainingData:
    cached = settings.cached_examples and (settings.own_examples if job.data else settings.cached_examples)
    ratios, sizes = (settings.mask_ratios, settings.validation_ratios), (cached, settings.validation_examples)
    data = training_data(split, settings.physics_fill, ratios, sizes, job.cache, settings.workers)
    mine = range(accelerator.process_index, cached, accelerator.num_processes)
    for number in tqdm(mine, "Preparing examples", disable=not accelerator.is_local_main_process, delay=1):
        data.train.prepare(number)
    accelerator.wait_for_everyone()
    return data


def _start(job: Job, stage: str, settings: DataSettings, start: torch.nn.Module) -> tuple[Run, Split, TrainingData]:
    precision, cpu = job.mixed_precision, not torch.accelerator.is_available()  # Only then do CPU processes unite.
    if precision == "auto":
        precision = "bf16" if has_fast_bfloat16(PartialState(cpu).device) else "no"
    accelerator = Accelerator(
        cpu=cpu, mixed_precision=precision, log_with=list(job.report_to) or None, project_dir=job.output / "logs"
    )
    if len(accelerator.log_with) < len(job.report_to):
        raise ValueError(f"Not every tracker of {', '.join(job.report_to)} is installed.")
    split = _split(job)
    accelerator.print(f"Training on {split.description}.")
    sections = ("losses", "vae") if stage == "stage1" else ("unet", "mask_encoder", "scheduler")
    everything = asdict(job.settings)
    free = ("save_every", "validate_every", "workers")  # These do not change the result.
    identity = {
        f"{section}.{key}": value
        for section in ("data", stage, *sections)
        for key, value in everything[section].items()
        if key not in free
    }
    weights = hashlib.sha256(b"".join(part.detach().cpu().numpy().tobytes() for part in start.parameters()))
    identity |= {"seed": job.seed, "scans": hashlib.sha256(repr(split.train).encode()).hexdigest()}
    identity["starting weights"] = weights.hexdigest()
    accelerator.init_trackers(stage, {key: json.dumps(value) for key, value in identity.items()})
    return Run(accelerator, job.output, job.seed, identity), split, _data(job, split, settings, accelerator)


def _facts(job: Job, split: Split) -> dict[str, Any]:
    origin = {"started_from": Path(job.start_from).name} if job.start_from else {}
    return {"version": __version__, "preset": job.preset, "seed": job.seed, "data": split.description, **origin}


def run_stage1(job: Job) -> None:
    """Train the autoencoder, and leave it in `output/vae`."""
    settings = job.settings
    torch.manual_seed(job.seed)
    vae = autoencoder_from(job.start_from, settings.vae) if job.start_from else BFDCAutoencoderKL(**settings.vae)
    stage = AutoencoderStage(vae, settings.losses, settings.stage1.amplitude_range)
    if (job.output / checkpoints.INDEX).exists() and not (job.output / "state" / stage.name).exists():
        raise ValueError(f"{job.output} holds a pipeline, whose autoencoder would be lost. Give another --output.")
    run, split, data = _start(job, stage.name, settings.data, stage)
    record = {**_facts(job, split), **train(stage, data, settings.stage1, run)}
    if run.accelerator.is_main_process and not (job.output / checkpoints.INDEX).exists():
        stage.set_scaling_factor(data, unit_variance=not settings.data.physics_fill)
        vae.to(memory_format=torch.contiguous_format).save_pretrained(job.output / "vae")
        checkpoints.write_json(job.output / checkpoints.RECORD, {"stage1": record, "settings": asdict(settings)})
        print(f"Saved the autoencoder in {job.output / 'vae'}.")
        _upload(job)
    run.accelerator.end_training()


def run_stage2(job: Job) -> None:
    """Train the denoiser, or fine-tune that of `start_from`, and leave a pipeline in `output`."""
    settings, schedule = job.settings, job.settings.stage2
    if (job.output / checkpoints.INDEX).exists() and not (job.output / "state" / DenoiserStage.name).exists():
        raise ValueError(f"{job.output} holds a pipeline, which would be lost. Give another --output.")
    torch.manual_seed(job.seed)
    if job.start_from:
        pipeline = FCDMInpaintPipeline.from_pretrained(job.start_from)
        record = {
            "base": {k: v for k, v in (checkpoints.read_record(pipeline.name_or_path) or {}).items() if k != "settings"}
        }
        schedule = replace(schedule, learning_rate=schedule.learning_rate * schedule.finetune_factor)
    else:
        if not (job.output / "vae" / "config.json").is_file():
            raise FileNotFoundError(
                f"{job.output} has no autoencoder. Run train_stage1.py with the same --output first, or give --from."
            )
        record = checkpoints.read_record(job.output) or {}
        if record.get("settings", {}).get("data", {}).get("physics_fill") is (not settings.data.physics_fill):
            raise ValueError(f"Stage 1 in {job.output} was trained with another data.physics_fill. Use its preset.")
        pipeline = new_pipeline(BFDCAutoencoderKL.from_pretrained(job.output / "vae"), settings)
    stage = DenoiserStage(pipeline, schedule)
    run, split, data = _start(job, stage.name, replace(settings.data, physics_fill=pipeline.config.physics_fill), stage)
    main, device, facts = run.accelerator.is_main_process, run.accelerator.device, _facts(job, split)
    if job.start_from and main:
        facts["validation_psnr_before"] = validate(stage.to(device), data, device)["psnr"]
    facts |= train(stage, data, schedule, run)
    if main:
        if split.test is not None:
            ratios, sizes = (data.validation.ratios,) * 2, (0, data.validation_size)
            test = training_data(
                replace(split, validation=split.test), data.train.physics_fill, ratios, sizes, job.cache
            )
            facts |= {f"test_{key}": value for key, value in validate(stage, test, device).items()}
        _save(job, pipeline, {**record, "stage2": facts, "settings": asdict(settings)})
    run.accelerator.end_training()


def _save(job: Job, pipeline: FCDMInpaintPipeline, record: dict[str, Any]) -> None:
    pipeline._record = record
    if job.settings.pipeline.half_precision_weights:
        pipeline.unet.half()
    pipeline.save_pretrained(job.output)
    print(f"Saved the pipeline in {job.output}.")
    if job.start_from:
        before, after = record["stage2"]["validation_psnr_before"], record["stage2"]["validation_psnr"]
        print(f"On data that it did not train on: {before:.2f} dB before, {after:.2f} dB after.")
        if after < before:
            print(f"Warning: the fine-tuned model is worse. Keep using {job.start_from}, or train on more scans.")
    _upload(job)


def _upload(job: Job) -> None:
    if job.push_to_hub:
        print(f"Uploaded: {hub.upload_files(job.output, job.push_to_hub, private=job.private or None)}")
