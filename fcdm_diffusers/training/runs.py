"""A whole run of the prior or of either stage: from the user's choices to a saved model."""

from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from ..data.cache import digest, folder_for
from ..data.examples import Examples
from ..data.prior_examples import PriorExamples, WholeScans
from ..data.scans import Scans
from ..data.sets import Split, TrainingData
from ..data.wedges import WedgeExamples
from ..models import BFDCAutoencoderKL, SlicePriorModel
from ..pipelines import FCDMInpaintPipeline, checkpoints
from ..recon.fills import require_prior
from .growing import grown, with_wedge_net
from .jobs import Job, prepare_examples, split_for, start_run
from .loop import Run, is_finished, train
from .mirroring import mirror_rounds
from .prior import RoundStage
from .settings import StageSettings
from .stage1 import AutoencoderStage, autoencoder_from
from .stage2 import DenoiserStage, new_pipeline
from .unrolled import UnrolledStage
from .wedge import WedgeStage


def _refuse_to_overwrite(job: Job, first_stage: str, loss: str) -> None:
    checkpoints.check_place(job.output)
    if (job.output / checkpoints.INDEX).exists() and not (job.output / "state" / first_stage).exists():
        raise ValueError(f"{job.output} holds a pipeline, {loss} would be lost. Give another --output.")


def _holds_only_parts(folder: Path) -> bool:
    return (folder / "prior").is_dir() and not (folder / checkpoints.INDEX).exists()


def _base_record(folder: str) -> dict[str, Any]:
    return {"base": {key: part for key, part in (checkpoints.read_record(folder) or {}).items() if key != "settings"}}


def _slower(schedule: StageSettings) -> StageSettings:
    return replace(schedule, learning_rate=schedule.learning_rate * schedule.finetune_factor)


def fine_tuning(job: Job, schedule: StageSettings) -> tuple[FCDMInpaintPipeline, dict[str, Any], StageSettings]:
    """The pipeline to start from, the start of its new record, and the slower schedule."""
    pipeline = FCDMInpaintPipeline.from_pretrained(str(job.start_from))
    return pipeline, _base_record(pipeline.name_or_path), _slower(schedule)


def _give(pipeline: FCDMInpaintPipeline, prior: SlicePriorModel) -> None:
    pipeline.register_modules(prior=prior)
    pipeline.register_to_config(format_version=prior.config.format_version)


def _saved_prior(job: Job) -> SlicePriorModel | None:
    folder = job.output / "prior"
    return SlicePriorModel.from_pretrained(folder) if job.settings.data.physics_fill and folder.is_dir() else None


def save_pipeline(job: Job, pipeline: FCDMInpaintPipeline, record: dict[str, Any]) -> None:
    if job.settings.pipeline.half_precision_weights:
        for network in filter(None, (pipeline.unet, pipeline.prior)):
            network.half()
    checkpoints.save(pipeline.save_pretrained, job.output, {**record, "settings": asdict(job.settings)})
    job.say(f"Saved the pipeline in {job.output}.")


def _save_part(job: Job, network: Any, folder: str, facts: dict[str, Any]) -> None:
    record = {**(checkpoints.read_record(job.output) or {}), **facts, "settings": asdict(job.settings)}
    with checkpoints.writing_in(job.output):
        network.to(memory_format=torch.contiguous_format).save_pretrained(job.output / folder)
        config = job.output / folder / "config.json"
        checkpoints.write_json(config, checkpoints.portable(checkpoints.read_json(config)))
        checkpoints.write_json(job.output / checkpoints.RECORD, checkpoints.without_names(record))
    print(f"Saved {job.output / folder}.")


def _round_data(
    job: Job, split: Split, prior: SlicePriorModel, index: int, guide: SlicePriorModel | None
) -> TrainingData:
    data = job.settings.data
    return TrainingData(
        PriorExamples(split.train, data.mask_ratios, job.cache, prior, index, guide),
        PriorExamples(split.validation, data.validation_ratios, job.cache, prior, index, guide),
        data.own_examples if job.data else data.prior_examples,
        data.validation_examples,
        data.workers,
    )


def train_rounds(job: Job, prior: SlicePriorModel, split: Split, schedule: StageSettings) -> tuple[Run, dict[str, Any]]:
    """Train each round on what those before it now give, and mirror them if asked. Also returns the record's facts."""
    guide = deepcopy(prior) if job.start_from and job.data else None
    run, last = start_run(job, "prior", split, [prior]), len(prior.rounds) - 1
    main, facts = run.accelerator.is_main_process, job.facts(split)

    def validation_psnr() -> float:
        data = _round_data(job, split, prior, last, guide)
        return RoundStage(prior, last, schedule).validate(data, torch.device("cpu"))["psnr"]

    if job.start_from and main:
        facts["validation_psnr_before"] = validation_psnr()
    for index in range(last + 1):
        if schedule.inherit if job.start_from else index:  # It starts from what the round before has learned.
            prior.rounds[index].load_state_dict(prior.rounds[index - 1].state_dict())
        stage, data = RoundStage(prior, index, schedule, guide), _round_data(job, split, prior, index, guide)
        if not is_finished(run, stage.name, schedule.steps):
            prepare_examples(data.train, data.epoch_size, run)
        facts[stage.name] = train(stage, data, schedule, run)
        facts["validation_psnr"] = facts[stage.name].get("validation_psnr")
        run.accelerator.unwrap_model(stage, keep_fp32_wrapper=False).cpu()
        run.accelerator.free_memory()
        run.accelerator.wait_for_everyone()
        if main:
            data.train.discard()
    if main and job.settings.pipeline.mirror_rounds:
        mirror_rounds(prior)
        facts["validation_psnr"] = validation_psnr()
    return run, facts


def train_together(
    job: Job, prior: SlicePriorModel, split: Split, schedule: StageSettings
) -> tuple[Run, dict[str, Any]]:
    """`train_rounds`, with all rounds at once. Each example is made when it is needed, and only once."""
    first, wanted = deepcopy(prior), job.settings.data
    guide = deepcopy(prior) if job.start_from and job.data else None
    run, stage, facts = start_run(job, "prior", split, [prior]), UnrolledStage(prior, guide), job.facts(split)
    device = torch.zeros(1, device=run.accelerator.device).device  # With its index, which a worker does not know.
    ratios = wanted.validation_ratios
    folder = folder_for(job.cache, "whole scans", split.validation, ratios, guide and digest([guide]))
    held = WholeScans(split.validation, ratios, guide, device, folder)
    examples = WholeScans(split.train, wanted.mask_ratios, guide and deepcopy(guide), device)
    data = TrainingData(examples, held, len(split.train), wanted.validation_examples, wanted.workers)
    facts[stage.name] = train(stage, data, schedule, run)
    facts["validation_psnr"] = facts[stage.name].get("validation_psnr")
    if job.start_from and run.accelerator.is_main_process:
        facts["validation_psnr_before"] = UnrolledStage(first.to(device)).validate(data, device)["psnr"]
    prior.cpu()
    return run, facts


def run_prior(job: Job) -> None:
    """Train the slice prior, and leave it in `output/prior`; with `start_from`, in a whole pipeline."""
    settings, schedule, pipeline = job.settings, job.settings.rounds, None
    _refuse_to_overwrite(job, UnrolledStage.name if schedule.together else "round1", "whose prior")
    if not settings.data.physics_fill:
        raise ValueError("The paper's form (data.physics_fill = false) has no slice prior. Start with train_stage1.py.")
    torch.manual_seed(job.seed)
    if job.start_from and _holds_only_parts(Path(job.start_from)):
        prior, schedule = SlicePriorModel.from_pretrained(Path(job.start_from, "prior")), _slower(schedule)
        record = _base_record(job.start_from)
    elif job.start_from:
        pipeline, record, schedule = fine_tuning(job, schedule)
        require_prior(pipeline, "fine-tuning the prior")
        prior = pipeline.prior
        if (version := settings.prior.get("format_version", 0)) > prior.config.format_version and not job.data:
            _give(pipeline, prior := grown(prior, version))
    else:
        prior, record = SlicePriorModel(**settings.prior), {}
    split = split_for(job, "prior", True)
    run, facts = (train_together if schedule.together else train_rounds)(job, prior, split, schedule)
    main = run.accelerator.is_main_process
    if main and pipeline:
        save_pipeline(job, pipeline, {**record, "prior": facts})
        job.report_fine_tuning(facts["validation_psnr_before"], facts["validation_psnr"])
    elif main and not (job.output / checkpoints.INDEX).exists():
        # Rounded as it will be stored, so that the two stages see what users will get.
        stored = prior.half() if settings.pipeline.half_precision_weights else prior
        _save_part(job, stored, "prior", {**record, "prior": facts})
    if main:
        job.upload()
    run.accelerator.end_training()


def train_wedge(job: Job, prior: SlicePriorModel, split: Split, schedule: StageSettings) -> tuple[Run, dict[str, Any]]:
    """Train the prior's network for wedges on the limited-angle scans of `split`. Also returns the record's facts."""
    assert prior.wedge is not None
    run, stage, facts = start_run(job, "wedge", split, [prior]), WedgeStage(prior.wedge), job.facts(split)
    examples, held = (WedgeExamples(scans, job.cache) for scans in (split.train, split.validation))
    data = TrainingData(examples, held, len(split.train), len(split.validation), job.settings.data.workers)
    if job.data:
        device = run.accelerator.device
        facts["validation_psnr_before"] = stage.to(device).validate(data, device)["psnr"]
    facts |= train(stage, data, schedule, run)
    prior.cpu()
    return run, facts


def run_wedge(job: Job) -> None:
    """Add a network for wedges to the pipeline `start_from`, or train its own further."""
    _refuse_to_overwrite(job, WedgeStage.name, "which")
    if not job.start_from or job.data:
        raise ValueError("Give a trained pipeline as --from, and no --data: `fcdm adapt --arc` learns from scans.")
    pipeline, record, slower = fine_tuning(job, job.settings.wedge)
    require_prior(pipeline, "a network for wedges")
    schedule = job.settings.wedge if pipeline.prior.wedge is None else slower
    torch.manual_seed(job.seed)
    prior = with_wedge_net(pipeline.prior, **{key: one for key, one in job.settings.prior.items() if "wedge" in key})
    _give(pipeline, prior)
    run, facts = train_wedge(job, prior, split_for(job, "wedge", True), schedule)
    if run.accelerator.is_main_process:
        save_pipeline(job, pipeline, {**record, "wedge": facts})
        job.upload()
    run.accelerator.end_training()


def _stage_data(job: Job, split: Split, run: Run, physics_fill: bool, prior: SlicePriorModel | None) -> TrainingData:
    data = job.settings.data
    cached = data.cached_examples and (data.own_examples if job.data else data.cached_examples)
    examples = Examples(
        split.train, physics_fill, data.mask_ratios, job.cache if cached else None, prior, data.wedge_share
    )
    prepare_examples(examples, cached, run)
    return replace(
        _held_out(job, split.validation, physics_fill, prior), train=examples, epoch_size=cached or len(split.train)
    )


def _held_out(job: Job, scans: Scans, physics_fill: bool, prior: SlicePriorModel | None) -> TrainingData:
    data = job.settings.data
    examples, with_fill = (
        Examples(scans, fill, data.validation_ratios, job.cache, prior) for fill in (physics_fill, True)
    )
    return TrainingData(None, examples, 0, data.validation_examples, data.workers, None if physics_fill else with_fill)


def run_stage1(job: Job) -> None:
    """Train the autoencoder, on top of the prior in `output` if there is one, and leave it in `output/vae`."""
    settings, prior = job.settings, _saved_prior(job)
    torch.manual_seed(job.seed)
    vae = autoencoder_from(job.start_from, settings.vae) if job.start_from else BFDCAutoencoderKL(**settings.vae)
    stage = AutoencoderStage(vae, settings.losses, settings.stage1.amplitude_range)
    _refuse_to_overwrite(job, stage.name, "whose autoencoder")
    split = split_for(job, stage.name, prior is not None)
    run = start_run(job, stage.name, split, [stage, *filter(None, [prior])])
    data = _stage_data(job, split, run, settings.data.physics_fill, prior)
    facts = {**job.facts(split), **train(stage, data, settings.stage1, run)}
    if run.accelerator.is_main_process and not (job.output / checkpoints.INDEX).exists():
        stage.set_scaling_factor(data, unit_variance=not settings.data.physics_fill)
        _save_part(job, vae, "vae", {"stage1": facts})
        job.upload()
    run.accelerator.end_training()


def _untrained(job: Job) -> tuple[FCDMInpaintPipeline, dict[str, Any]]:
    if not Path(job.output, "vae", "config.json").is_file():
        raise FileNotFoundError(
            f"{job.output} has no autoencoder. Run train_stage1.py with the same --output first, or give --from."
        )
    record = checkpoints.read_record(job.output) or {}
    if record.get("settings", {}).get("data", {}).get("physics_fill") is (not job.settings.data.physics_fill):
        raise ValueError(f"Stage 1 in {job.output} was trained with another data.physics_fill. Use its preset.")
    vae, prior = BFDCAutoencoderKL.from_pretrained(job.output / "vae"), _saved_prior(job)
    torch.manual_seed(job.seed)
    return new_pipeline(vae, job.settings, prior), record


def run_stage2(job: Job) -> None:
    """Train the denoiser, or fine-tune that of `start_from`, and leave a pipeline in `output`."""
    schedule = job.settings.stage2
    _refuse_to_overwrite(job, DenoiserStage.name, "which")
    if job.start_from:
        pipeline, record, schedule = fine_tuning(job, schedule)
    else:
        pipeline, record = _untrained(job)
    stage, physics_fill, prior = DenoiserStage(pipeline, schedule), pipeline.config.physics_fill, pipeline.prior
    split = split_for(job, stage.name, prior is not None)
    run = start_run(job, stage.name, split, [stage, *filter(None, [prior])])
    data = _stage_data(job, split, run, physics_fill, prior)
    main, device, facts = run.accelerator.is_main_process, run.accelerator.device, job.facts(split)
    if job.start_from and main:
        facts["validation_psnr_before"] = stage.to(device).validate(data, device)["psnr"]
    facts |= train(stage, data, schedule, run)
    if main:
        if split.test is not None:
            scores = stage.validate(_held_out(job, split.test, physics_fill, prior), device)
            facts |= {f"test_{key}": value for key, value in scores.items()}
        save_pipeline(job, pipeline, {**record, "stage2": facts})
        if job.start_from:
            job.report_fine_tuning(facts["validation_psnr_before"], facts["validation_psnr"])
        job.upload()
    run.accelerator.end_training()
