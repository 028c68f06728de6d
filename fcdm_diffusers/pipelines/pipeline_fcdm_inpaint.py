"""The FCDM pipeline."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from diffusers import DiffusionPipeline
from diffusers.utils import BaseOutput
from diffusers.utils.torch_utils import randn_tensor
from numpy.typing import ArrayLike
from torch import Tensor

from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel
from ..models.conditioning import conditioner, reflected, stack_planes
from ..physics import find_center, projector_named
from ..physics.fill import PhysicsFill
from ..physics.geometry import FEWEST_VIEWS, arc_order
from ..schedulers import FANSScheduler
from . import checkpoints, hub
from .inputs import Request, read_request
from .precision import has_fast_bfloat16
from .uncertainty import Calibration, error_terms, views_to_hide

_MOST_MISSING = 10  # For each measured view. Training goes up to 9, so more are filled in interleaved rounds.
_FEWEST_SAMPLING_STEPS = 3  # From pure noise, one step gives the mean whatever the noise.


@dataclass
class FCDMPipelineOutput(BaseOutput):
    """
    Attributes:
        sinograms: the filled sinograms, in the input's units and with its leading shape.
        std: with `num_samples` above 1, each pixel's expected error against what the detector would have
            measured, noise included; 0 on measured views.
    """

    sinograms: np.ndarray | Tensor
    std: np.ndarray | Tensor | None = None


@dataclass(frozen=True)
class Sampling:
    """How one latent is drawn; the fields are arguments of the pipeline's call."""

    steps: int
    temperature: float = 0.0
    eta: float = 0.0
    generator: torch.Generator | None = None
    callback: Callable[..., dict[str, Tensor] | None] | None = None


class FCDMInpaintPipeline(DiffusionPipeline):
    """Fills the missing views of parallel-beam sinograms.

    Args:
        vae: decodes the latent to what the physics fill leaves unexplained.
        unet: denoises the latent.
        mask_encoder: turns the mask and the angles into tokens for `unet`.
        scheduler: the noise schedule that `unet` was trained with.
        physics_fill: whether the networks were trained on top of the physics fill. The paper's form is without.
        default_steps: the denoising steps of a call that names none.
        format_version: the version of the checkpoint's format.
    """

    model_cpu_offload_seq = "mask_encoder->unet->vae"
    _callback_tensor_inputs = ["latents"]

    def __init__(
        self,
        vae: BFDCAutoencoderKL,
        unet: FCDMUNet2DModel,
        mask_encoder: FEMEModel,
        scheduler: FANSScheduler,
        physics_fill: bool = True,
        default_steps: int = 1,
        format_version: int = checkpoints.FORMAT_VERSION,
    ) -> None:
        super().__init__()
        checkpoints.check_version(format_version)
        self.register_modules(vae=vae, unet=unet, mask_encoder=mask_encoder, scheduler=scheduler)
        self.register_to_config(physics_fill=physics_fill, default_steps=default_steps, format_version=format_version)
        self._record: dict[str, Any] | None = None
        for network in (vae, unet):
            network.to(memory_format=torch.channels_last)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: str | os.PathLike, **kwargs: Any) -> "FCDMInpaintPipeline":
        """Load "fcdm-small" (bundled), a folder, or a Hub id. No code is downloaded, and nothing is unpickled.

        `revision`, `token`, `cache_dir`, `local_files_only` and `force_download` go to the Hub client, and the
        other arguments to diffusers.
        """
        download = {name: kwargs.pop(name) for name in checkpoints.HUB_ARGUMENTS if name in kwargs}
        folder = checkpoints.locate(pretrained_model_name_or_path, **download)
        return super().from_pretrained(str(folder), **{"use_safetensors": True, **kwargs})

    def save_pretrained(self, save_directory: str | os.PathLike, push_to_hub: bool = False, **kwargs: Any) -> None:
        """Save as diffusers does, with the record of the training run. `push_to_hub` takes `repo_id` and more."""
        upload = {name: kwargs.pop(name) for name in ("repo_id", *hub.UPLOAD_ARGUMENTS) if name in kwargs}
        super().save_pretrained(save_directory, **kwargs)
        checkpoints.finish_saving(save_directory, self._record or checkpoints.read_record(self.name_or_path))
        if push_to_hub:
            hub.publish(save_directory, upload.pop("repo_id", os.path.basename(save_directory)), **upload)

    def push_to_hub(self, repo_id: str, **kwargs: Any) -> str:
        """Upload the weights, the entry file and a model card; return the commit's address.

        Takes `private`, `token`, `commit_message` and `create_pr`.
        """
        return hub.publish_pipeline(self, repo_id, **kwargs)

    @torch.no_grad()
    def __call__(
        self,
        sinogram: ArrayLike | Tensor,
        mask: ArrayLike | Tensor | None = None,
        angles: ArrayLike | Tensor | None = None,
        center: float | None = None,
        *,
        target_angles: ArrayLike | Tensor | None = None,
        num_inference_steps: int | None = None,
        num_samples: int = 1,
        temperature: float = 0.0,
        eta: float = 0.0,
        generator: torch.Generator | Sequence[torch.Generator] | None = None,
        projector: str = "nufft",
        callback_on_step_end: Callable[..., dict[str, Tensor] | None] | None = None,
        output_type: str = "np",
        return_dict: bool = True,
    ) -> FCDMPipelineOutput | tuple:
        """Fill the missing views. Measured views come back bit for bit.

        Args:
            sinogram: line integrals in any units, `(views, columns)` or `(slices, views, columns)`.
            mask: `(views,)`, true where the view is missing. Those rows are never read. By default the all-NaN rows.
            angles: radians, in any order and spacing. By default an even half turn, end excluded.
            center: the rotation axis as a column index. By default it is found, once for all slices.
            target_angles: the angles of the result. By default `angles`.
            num_inference_steps: by default the checkpoint's own number. 0 gives the physics fill alone.
            num_samples: above 1, also draw so many samples and return `std`. `sinograms` stays the same.
            temperature: the size of the starting noise. 0 gives the best estimate; 1, with several steps, a sample.
            eta: DDIM's η.
            generator: one, or one for each slice.
            projector: "nufft", or "torch-radon" on CUDA.
            callback_on_step_end: called as `(pipe, step, timestep, {"latents": ...})` after each step of each
                slice. It may return new latents in such a dictionary.
            output_type: "np" or "pt".
        """
        request = read_request(sinogram, mask, angles, target_angles)
        slices, _, columns = request.sinograms.shape
        steps = self.config.default_steps if num_inference_steps is None else num_inference_steps
        generators = list(generator) if isinstance(generator, Sequence) else [generator] * slices
        self._check_options(request, center, steps, num_samples, temperature, len(generators), output_type)
        kind, device = projector_named(projector), self._execution_device

        filled = request.sinograms[:, torch.as_tensor(request.source.clip(0), device=request.sinograms.device)]
        std = torch.zeros_like(filled) if num_samples > 1 else None
        wanted = np.flatnonzero(request.source < 0)
        if len(wanted):
            if center is None:
                center = self._find_center(request)
            physics = PhysicsFill(request.angles, columns, float(center), kind)
            hidden = views_to_hide(len(request.angles))
            reduced = PhysicsFill(request.angles[~hidden], columns, float(center), kind)
            targets, rows = request.targets[wanted], torch.as_tensor(wanted, device=filled.device)
            for index in self.progress_bar(range(slices)):
                views, low, span = request.measured(index)
                if span == 0:
                    filled[index, rows] = low
                    continue
                views = views.to(device)
                sampling = Sampling(steps, temperature, eta, generators[index], callback_on_step_end)
                estimate, terms = self._fill(views, physics, targets, sampling, num_samples)
                filled[index, rows] = (estimate.cpu().double() * span + low).to(filled)
                if std is not None:
                    calibration = self._calibrate(views, physics, reduced, hidden, targets, sampling, num_samples)
                    std[index, rows] = (calibration.std(terms).cpu().double() * span).to(std)
            self.maybe_free_model_hooks()

        results = [_deliver(part, request.batched, output_type) for part in (filled, std) if part is not None]
        return FCDMPipelineOutput(*results) if return_dict else tuple(results)

    def _check_options(
        self,
        request: Request,
        center: float | None,
        steps: int,
        samples: int,
        temperature: float,
        generators: int,
        output_type: str,
    ) -> None:
        slices, _, columns = request.sinograms.shape
        if center is not None and not 0 <= center <= columns - 1:
            raise ValueError(f"center must be a column index from 0 to {columns - 1}, got {center}.")
        fewest, most = int(not self.config.physics_fill), self.scheduler.config.num_train_timesteps
        if not isinstance(steps, int | np.integer) or not fewest <= steps <= most:
            raise ValueError(f"num_inference_steps must be a whole number from {fewest} to {most}, got {steps}.")
        if not isinstance(samples, int | np.integer) or samples < 1:
            raise ValueError(f"num_samples must be a whole number of at least 1, got {samples}.")
        if samples > 1 and len(request.angles) <= FEWEST_VIEWS:
            raise ValueError(f"std is calibrated on hidden views, so it takes more than {FEWEST_VIEWS} measured ones.")
        if self.scheduler.config.get("clip_sample"):
            raise ValueError("The scheduler has clip_sample=True, which would cut off the latents. Set it to False.")
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature must be 0 or more, got {temperature}.")
        if generators != slices:
            raise ValueError(f"Give one generator, or one for each of the {slices} slices; got {generators}.")
        if output_type not in ("np", "pt"):
            raise ValueError(f"output_type must be 'np' or 'pt', got {output_type!r}.")

    def _find_center(self, request: Request) -> float:
        slices = len(request.sinograms)
        spread = [request.measured(index) for index in range(0, slices, math.ceil(slices / 8))]
        tallest = max(span for _, _, span in spread) or 1.0
        stack = torch.stack([views * (span / tallest) for views, _, span in spread])
        return find_center(stack.to(self._execution_device), request.angles)

    def _fill(
        self, views: Tensor, physics: PhysicsFill, targets: np.ndarray, sampling: Sampling, samples: int
    ) -> tuple[Tensor, Tensor]:
        """One slice's estimate at `targets`, and with several `samples` the terms of its error."""
        describe = conditioner(views, physics if self.config.physics_fill else None)
        estimate = views.new_empty(len(targets), views.shape[1])
        spread = torch.zeros_like(estimate)
        draw = replace(sampling, steps=max(sampling.steps, _FEWEST_SAMPLING_STEPS), temperature=1.0, callback=None)
        for angles, missing, place in _rounds(physics.angles, targets):
            condition = describe(angles, missing)
            height, width = condition.base.shape
            down, across = (reflected(n, 0, n + -n % self.unet.size_multiple) for n in (height, width))
            planes = stack_planes(*condition.features(down, across))[None]
            mask = torch.as_tensor(missing[down], device=views.device)[None]
            turned = torch.as_tensor(angles[down] % (2 * math.pi), dtype=torch.float32, device=views.device)[None]
            rows, place_rows = (torch.as_tensor(part, device=views.device) for part in (np.flatnonzero(missing), place))

            residual = self._denoise(planes, mask, turned, sampling)[0, 0, rows, :width]
            estimate[place_rows] = condition.base[rows] + condition.scale * residual
            for _ in range(samples if samples > 1 else 0):
                sample = self._denoise(planes, mask, turned, draw)[0, 0, rows, :width]
                spread[place_rows] += (condition.scale * (sample - residual)).square() / samples
        if not estimate.isfinite().all():
            raise FloatingPointError(f"The networks gave NaN or inf in {self.unet.dtype}; try torch.float32.")
        return estimate, error_terms(spread, views, physics.angles, targets, physics.center) if samples > 1 else spread

    def _calibrate(
        self,
        views: Tensor,
        physics: PhysicsFill,
        reduced: PhysicsFill,
        hidden: np.ndarray,
        targets: np.ndarray,
        sampling: Sampling,
        samples: int,
    ) -> Calibration:
        """Fill the `hidden` views among the same targets, and compare the terms of the error with the true one."""
        rows, count = torch.as_tensor(hidden, device=views.device), int(hidden.sum())
        wanted = np.r_[physics.angles[hidden], targets]
        estimate, terms = self._fill(views[~rows], reduced, wanted, replace(sampling, callback=None), samples)
        return Calibration.fit(terms[:, :count], estimate[:count] - views[rows])

    def _denoise(self, condition: Tensor, mask: Tensor, angles: Tensor, sampling: Sampling) -> Tensor:
        """Run the diffusion and decode: the residual `(batch, 1, views, columns)` in float32."""
        batch, _, height, width = condition.shape
        if sampling.steps == 0:
            return condition.new_zeros(batch, 1, height, width)
        device, dtype = condition.device, self.unet.dtype
        fast = dtype == torch.float32 and device.type == "cpu" and has_fast_bfloat16(device)
        condition = condition.clamp(-6e4, 6e4).half() if dtype == torch.float16 else condition
        condition = condition.to(torch.bfloat16 if fast else dtype)
        tokens = self.mask_encoder(mask, angles).last_hidden_state.to(dtype)

        self.scheduler.set_timesteps(sampling.steps)
        shape = batch, self.vae.config.latent_channels, height // self.vae.downscale, width // self.vae.downscale
        latents = torch.zeros(shape, dtype=torch.float32, device=device)
        if sampling.temperature:
            noise = sampling.temperature * randn_tensor(shape, sampling.generator, device, torch.float32)
            latents = self.scheduler.add_noise(latents, noise, self.scheduler.timesteps[:1])
        for step, timestep in enumerate(self.scheduler.timesteps):
            with torch.autocast("cpu", torch.bfloat16, enabled=fast):
                sample = self.scheduler.scale_model_input(latents, timestep).to(dtype)
                prediction = self.unet(sample, timestep, tokens, condition).sample
            latents = self.scheduler.step(
                prediction.float(), timestep, latents, eta=sampling.eta, generator=sampling.generator
            ).prev_sample
            if sampling.callback is not None:
                latents = (sampling.callback(self, step, timestep, {"latents": latents}) or {}).get("latents", latents)
        with torch.autocast("cpu", torch.bfloat16, enabled=fast):
            return self.vae.decode((latents / self.vae.config.scaling_factor).to(self.vae.dtype)).sample.float()


def _rounds(measured: np.ndarray, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The sinograms that the networks see: their angles, which rows are missing, and which targets those are."""
    start = measured[0] - 1e-9
    beyond = np.mod(targets - start, 2 * math.pi)
    in_order = np.argsort(beyond, kind="stable")
    count = math.ceil(len(targets) / (_MOST_MISSING * len(measured)))
    for part in (in_order[first::count] for first in range(count)):
        angles = np.r_[measured, targets[part]]
        order = arc_order(angles)
        # The measured views must keep their own order, wherever the arc is now cut.
        first = int(np.flatnonzero(order == 0)[0])
        if (order[:first] < len(measured)).any():
            order = np.roll(order, -first)
        missing = order >= len(measured)
        yield angles[order], missing, part[order[missing] - len(measured)]


def _deliver(stack: Tensor, batched: bool, output_type: str) -> np.ndarray | Tensor:
    result = stack if batched else stack[0]
    if output_type == "pt":
        return result
    return (result.float() if result.dtype == torch.bfloat16 else result).cpu().numpy()
