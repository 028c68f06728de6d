"""The user's choices for a run, and the scans and the accelerator that follow from them."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import torch
from accelerate import Accelerator, PartialState
from tqdm.auto import tqdm

from .. import __version__
from ..data.cache import digest, folder_for
from ..data.lodopab import is_lodopab, lodopab_split
from ..data.objects import Objects
from ..data.patients import patient_split
from ..data.preparation import Resized, tomobank_split
from ..data.recorded import recorded_split
from ..data.sets import Split
from ..data.simulation import SimulatedScans
from ..data.slices import SliceFolder, VolumeFolder
from ..data.wedges import SimulatedWedges
from ..physics.devices import CPU, choose_device, gpu_kind
from ..pipelines import hub
from ..recon.precision import has_fast_bfloat16
from .loop import Run
from .settings import Settings

_SECTIONS: dict[str, tuple[str, ...]] = {"prior": ("rounds", "prior"), "stage1": ("stage1", "losses", "vae")}
_SECTIONS |= {"wedge": ("wedge", "prior"), "stage2": ("stage2", "unet", "mask_encoder", "scheduler")}
_FREE = ("save_every", "validate_every", "workers", "minutes", "together")  # They leave a stage's result as it is.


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
    volumes: Sequence[Path] = ()
    start_from: str | None = None
    device: str | None = None
    mixed_precision: str = "auto"
    report_to: Sequence[str] = ()
    push_to_hub: str | None = None
    private: bool | None = None
    say: Callable[[str], None] = tqdm.write
    progress: bool = True

    def facts(self, split: Split) -> dict[str, Any]:
        origin = {}
        if start := self.start_from:  # A folder may be called after its scan.
            origin["started_from"] = "a local checkpoint" if os.path.exists(start) else start
        return {"version": __version__, "preset": self.preset, "seed": self.seed, "data": split.description, **origin}

    def upload(self) -> None:
        if self.push_to_hub:
            print(hub.upload_files(self.output, self.push_to_hub, private=self.private))

    def report_fine_tuning(self, before: float, after: float) -> None:
        print(f"On data that it did not train on: {before:.2f} dB before, {after:.2f} dB after.")
        if round(after, 2) < round(before, 2):
            print(f"Warning: the fine-tuned model is worse. Keep using {self.start_from}, or train on more scans.")


def _simulated(job: Job, stage: str, has_prior: bool) -> Split:
    data = job.settings.data
    objects = Objects(SliceFolder(job.slices), VolumeFolder(job.volumes), data.slice_share, data.natural_share)
    rows, columns = (data.prior_rows, data.prior_columns) if stage == "prior" else (data.rows, data.columns)
    shape = (data.resize,) * 2 if data.resize else columns, data.resize or None, objects
    kinds = ("cone_share", "path_share", "low_dose_share") if stage == "prior" else ()
    more: dict[str, Any] = {name: getattr(data, name) for name in kinds}
    if has_prior:
        more |= {"rows": rows, "fan_share": data.fan_share, "gap_share": data.gap_share}
    counts = [
        f"{len(part)} real {name}" for name, part in (("slices", objects.slices), ("volumes", objects.volumes)) if part
    ]
    real = f", {data.slice_share:.0%} of them of {' and '.join(counts)}" if counts else ""
    if stage == "wedge":
        train, held = (
            SimulatedWedges(count, seed, data.wedge_columns, objects, data.fan_share)
            for count, seed in ((data.wedge_examples, (data.seed, 5)), (data.validation_examples, (0, 6)))
        )
        return Split(train, held, f"{len(train)} simulated limited-angle scans{real}")
    # The two stages must see what the prior does on scans that it was not trained on.
    seeds = (0, 1) if stage == "prior" or not has_prior else (3, 4)
    count = data.prior_examples if stage == "prior" else data.simulated_scans
    return Split(
        SimulatedScans(count, (data.seed, seeds[0]), *shape, **more),
        SimulatedScans(data.validation_examples, (0, seeds[1]), *shape, **more),
        f"{count} simulated scans{real}",
    )


def split_for(job: Job, stage: str, has_prior: bool) -> Split:
    size = job.settings.data.resize
    if job.settings.data.patients and not job.data:
        return patient_split(job.slices, size, job.settings.data.simulated_scans)
    if not job.data:
        return _simulated(job, stage, has_prior)
    if len(job.data) == 1 and is_lodopab(job.data[0]):
        split = lodopab_split(job.data[0])
    elif job.tomobank:
        split = tomobank_split(job.data, job.scan_options)
    else:
        height = job.settings.data.rows if has_prior and not size else 1
        split = recorded_split(job.data, job.scan_options, height, stage == "prior")
    if size:
        test = split.test and Resized(split.test, size)
        return replace(split, train=Resized(split.train, size), validation=Resized(split.validation, size), test=test)
    return split


def _launchers_precision() -> str | None:
    """What `accelerate launch` was told. It passes on "no" also when it was told nothing, which its own flags show."""
    precision, launcher = os.environ.get("ACCELERATE_MIXED_PRECISION"), psutil.Process().parent()
    if precision != "no":
        return precision
    words = launcher.cmdline() if launcher else []
    return "no" if any(word.replace("-", "_").startswith("__mixed_precision") for word in words) else None


def _device(job: Job) -> torch.device:
    """It becomes the current one, which accelerate takes. Of several processes, none may go to the CPU alone."""
    asked = job.device or (gpu_kind() if int(os.environ.get("WORLD_SIZE") or 1) > 1 else None)
    device = choose_device(asked, "training", int(os.environ.get("LOCAL_RANK") or 0))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def start_run(job: Job, stage: str, split: Split, networks: Sequence[torch.nn.Module]) -> Run:
    """The run of `stage`, whose result depends on the present weights of `networks`."""
    precision, cpu = job.mixed_precision, _device(job) == CPU  # Only with `cpu` do CPU processes unite.
    if precision == "auto":
        precision = _launchers_precision() or ("bf16" if has_fast_bfloat16(PartialState(cpu).device) else "no")
    accelerator = Accelerator(
        cpu=cpu, mixed_precision=precision, log_with=list(job.report_to) or None, project_dir=job.output / "logs"
    )
    if len(accelerator.log_with) < len(job.report_to):
        raise ValueError(f"Not every tracker of {', '.join(job.report_to)} is installed.")
    if accelerator.is_local_main_process:
        job.say(f"Training on {'; '.join(filter(None, [split.description, split.names]))}.")
    everything = asdict(job.settings)
    identity = {
        f"{section}.{key}": value
        for section in ("data", *_SECTIONS[stage])
        for key, value in everything[section].items()
        if key not in _FREE
    }
    identity |= {"seed": job.seed, "scans": folder_for(Path(), split.train).name, "starting weights": digest(networks)}
    accelerator.init_trackers(stage, {key: json.dumps(value) for key, value in identity.items()})
    return Run(accelerator, job.output, job.seed, identity, job.say, job.progress)


def prepare_examples(examples: Any, count: int, run: Run) -> None:
    """Put the first `count` into their cache, each process a share."""
    accelerator = run.accelerator
    mine = range(accelerator.process_index, count, accelerator.num_processes)
    for number in tqdm(mine, "Preparing examples", disable=run.hides_bars, delay=1, mininterval=2):
        examples.prepare(number)
    accelerator.wait_for_everyone()
