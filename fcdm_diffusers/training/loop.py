"""The loop that the prior's rounds and both stages share."""

import json
import math
import platform
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from diffusers.training_utils import EMAModel
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from ..data.sets import TrainingData, collate
from ..pipelines.checkpoints import writing_in
from ..volumes.workers import start_context
from .optimizer import make_optimizer
from .settings import StageSettings

Batch = dict[str, Tensor]
_STATES = "step-" + "[0-9]" * 9


class Paused(Exception):
    """A call has used up its `minutes`, and saved its state."""


@dataclass(frozen=True)
class Cut:
    """What a stage takes of an example: a random `crop`, or else the whole, padded to a `multiple`."""

    crop: tuple[int, int] = (0, 0)
    multiple: int = 1


class Stage(nn.Module, ABC):
    """The networks of one stage, with what the loop must know about them."""

    name: str
    cut = Cut()
    collate: Callable[[list[Any]], list[Batch]] = staticmethod(collate)

    def size_of(self, batch: Batch) -> int:
        return len(batch["residual"])

    @abstractmethod
    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        """The batch's mean "loss", and other values to log."""

    @abstractmethod
    def validate(self, data: TrainingData, device: torch.device) -> dict[str, float]:
        """The mean "psnr" in dB over the validation examples, and the PSNR of what it is to beat."""

    def forward(self, groups: list[Batch], generator: torch.Generator) -> dict[str, Tensor]:
        sizes = list(map(self.size_of, groups))
        parts = [self.losses(group, generator) for group in groups]
        return {
            key: torch.stack([n * part[key] for n, part in zip(sizes, parts, strict=True)]).sum() / sum(sizes)
            for key in parts[0]
        }


@dataclass(frozen=True)
class Run:
    """Where and how a stage is trained."""

    accelerator: Accelerator
    output: Path
    seed: int
    identity: dict[str, Any]
    """All that decides the result. A saved state resumes only if this is the same."""
    say: Callable[[str], None] = tqdm.write
    progress: bool = True
    began: float = field(default_factory=time.monotonic)

    @property
    def hides_bars(self) -> bool:
        return not (self.progress and self.accelerator.is_local_main_process)


class _Stream(Dataset):
    """Sample n of the run depends on n and the seed alone, so a resumed run sees what an unbroken one would.

    It holds no network that is being trained, so it can be sent to a worker that is not forked.
    """

    def __init__(self, cut: Cut, data: TrainingData, seed: int) -> None:
        self.cut, self.data, self.seed = cut, data, seed
        self._epoch, self._order = -1, np.zeros(0, int)

    def __getitem__(self, sample: int) -> Any:
        epoch, place = divmod(sample, self.data.epoch_size)
        if epoch != self._epoch:
            self._epoch, self._order = (
                epoch,
                np.random.default_rng([self.seed, 0, epoch]).permutation(self.data.epoch_size),
            )
        number = int(self._order[place]) + (0 if self.data.cached else epoch * self.data.epoch_size)
        if all(self.cut.crop):
            return self.data.train.crop(number, self.cut.crop, np.random.default_rng([self.seed, 1, sample]))
        return self.data.train.whole(number, self.cut.multiple)


def _save_state(run: Run, folder: Path, ema: EMAModel, step: int, seconds: float) -> None:
    """A state gets its name only when it is whole, and the one before goes only then."""
    partial = folder / "partial"
    with writing_in(folder):
        run.accelerator.save_state(str(partial))
    run.accelerator.wait_for_everyone()
    if run.accelerator.is_main_process:
        with writing_in(folder):
            torch.save(ema.state_dict(), partial / "ema.pt")
        (partial / "run.json").write_text(json.dumps({"step": step, "seconds": seconds, "identity": run.identity}))
        older = list(folder.glob(_STATES))
        partial.rename(folder / f"step-{step:09d}")
        for state in older:
            shutil.rmtree(state)
    run.accelerator.wait_for_everyone()


def is_finished(run: Run, name: str, steps: int) -> bool:
    """Whether the stage `name` has been trained to its end, so that it needs no more examples."""
    return (run.output / "state" / name / f"step-{steps:09d}").is_dir()


def _resume(run: Run, folder: Path, ema: EMAModel) -> tuple[int, float]:
    states = sorted(folder.glob(_STATES))
    if not states:
        return 0, 0.0
    saved = json.loads((states[-1] / "run.json").read_text())
    now = json.loads(json.dumps(run.identity))
    if changed := [key for key in now if saved["identity"].get(key) != now[key]]:
        raise ValueError(
            f"{folder} holds a run that differs in {', '.join(changed)}. Give another --output, or delete that folder."
        )
    run.accelerator.load_state(str(states[-1]))
    ema.load_state_dict(torch.load(states[-1] / "ema.pt", "cpu", weights_only=True))
    run.accelerator.print(f"Resuming at step {saved['step']}.")
    return saved["step"], saved["seconds"]


def learning_rate(settings: StageSettings, step: int, steps: int) -> float:
    """A linear warm-up; then level, and with `decay` a straight line to zero over the last 70% of the run."""
    rate = settings.learning_rate * (settings.batch_size if settings.scale_learning_rate else 1)
    return rate * min(1, (step + 1) / max(settings.warmup, 1), (1 - step / steps) / 0.7 if settings.decay else 1)


def train(stage: Stage, data: TrainingData, settings: StageSettings, run: Run) -> dict[str, Any]:
    """Train `stage`, resuming if a state was saved. It ends holding the EMA weights. Returns the run's record."""
    accelerator = run.accelerator
    steps = settings.steps or math.ceil(settings.epochs * data.epoch_size / settings.batch_size)
    parts, processes = settings.accumulation, accelerator.num_processes
    if min(steps, parts, settings.batch_size) < 1 or settings.batch_size % (processes * parts):
        raise ValueError(
            f"{stage.name} needs at least one step, and a batch_size that {processes} processes × an accumulation of "
            f"{parts} can share evenly; got {steps} steps of {settings.batch_size}."
        )
    stage.to(accelerator.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    weights = [weight for weight in stage.parameters() if weight.requires_grad]
    ema = EMAModel(weights, decay=settings.ema_decay, foreach=True)
    model, optimizer = accelerator.prepare(stage, make_optimizer(stage, settings))
    states = run.output / "state" / stage.name
    first, seconds = _resume(run, states, ema)
    ema.to(accelerator.device)

    size = settings.batch_size // (processes * parts)
    starts = range(
        first * settings.batch_size + accelerator.process_index * size, steps * settings.batch_size, size * processes
    )
    sampler: Any = (list(range(start, start + size)) for start in starts)
    context = start_context(accelerator.device.type == "cpu") if data.workers else None
    workers: dict[str, Any] = {"num_workers": data.workers, "multiprocessing_context": context}
    loader = DataLoader(_Stream(stage.cut, data, run.seed), batch_sampler=sampler, collate_fn=stage.collate, **workers)
    batches, began = zip(starts, loader, strict=True), time.monotonic() - seconds
    bar = tqdm(range(first, steps), stage.name, steps, initial=first, disable=run.hides_bars, mininterval=2)
    for step in bar:
        for group in optimizer.param_groups:
            group["lr"] = learning_rate(settings, step, steps)
        for part in range(parts):
            start, groups = next(batches)
            groups = [{name: value.to(accelerator.device) for name, value in group.items()} for group in groups]
            generator = torch.Generator().manual_seed(int(np.random.default_rng([run.seed, 2, start]).integers(2**62)))
            with accelerator.no_sync(model) if part < parts - 1 else nullcontext():
                losses = model(groups, generator)
                accelerator.backward(losses["loss"] / parts)
        norm = accelerator.clip_grad_norm_(weights, 1.0)
        if accelerator.scaler is None and not norm.isfinite():
            raise ValueError(f"{stage.name} diverged at step {step}. Lower {stage.name}.learning_rate.")
        optimizer.step()
        optimizer.zero_grad()
        ema.step(weights)

        done = step + 1
        if done % 10 == 0 or done == steps:
            bar.set_postfix(loss=f"{losses['loss'].item():.4f}", refresh=False)
            accelerator.log({key: value.item() for key, value in losses.items()}, done)
        if settings.validate_every and done % settings.validate_every == 0 and done < steps:
            ema.store(weights)
            ema.copy_to(weights)
            _report(stage, data, run, done)
            ema.restore(weights)
        pauses = done < steps and _is_late(run, settings.minutes)
        if done == steps or pauses or (settings.save_every and done % settings.save_every == 0):
            _save_state(run, states, ema, done, time.monotonic() - began)
        if pauses:
            rate = 60 * done / (time.monotonic() - began)
            raise Paused(
                f"{stage.name}: paused at step {done} of {steps}. At {rate:.3g} steps a minute, "
                f"{(steps - done) / rate:.0f} minutes are left. The same command goes on."
            )
    ema.copy_to(weights)
    seconds = time.monotonic() - began
    on_gpu = accelerator.device.type == "cuda"
    device = (
        torch.cuda.get_device_name() if on_gpu else f"{platform.machine()} CPU, {torch.get_num_threads()} thread(s)"
    )
    return {
        "steps": steps,
        "batch_size": settings.batch_size,
        "minutes": round(seconds / 60, 1),
        "hardware": f"{processes} × {device}",
        "mixed_precision": accelerator.mixed_precision,
        **_report(stage, data, run, steps),
    }


def _is_late(run: Run, minutes: float) -> bool:
    """All processes agree on it."""
    if not minutes:
        return False
    late = torch.tensor(float(time.monotonic() - run.began > 60 * minutes), device=run.accelerator.device)
    return bool(run.accelerator.reduce(late, "sum"))


def _report(stage: Stage, data: TrainingData, run: Run, step: int) -> dict[str, float]:
    accelerator = run.accelerator
    if not accelerator.is_main_process:
        return {}
    scores = stage.validate(data, accelerator.device)
    accelerator.log({f"validation/{key}": value for key, value in scores.items()}, step)
    others = "".join(f", {key[:-5].replace('_', ' ')} {value:.2f} dB" for key, value in list(scores.items())[1:])
    run.say(f"{stage.name}, step {step}: validation {scores['psnr']:.2f} dB{others}")
    return {f"validation_{key}": value for key, value in scores.items()}
