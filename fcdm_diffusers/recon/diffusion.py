"""The latent diffusion: FEME's tokens, the denoising steps, and the decoder."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor
from torch.nn.functional import interpolate

from ..models.unet import DenoiserOutput, FCDMUNet2DModel
from .options import Options
from .precision import network_precision
from .tiles import tiles

Generators = Sequence[torch.Generator | None]


def _step_arguments(scheduler: Any, eta: float, generator: Any) -> dict[str, Any]:
    name, takes = type(scheduler).__name__, inspect.signature(scheduler.step).parameters
    if not hasattr(scheduler, "alphas_cumprod") or not hasattr(scheduler, "add_noise"):
        raise ValueError(f"{name} does not follow a schedule of betas, which is what the denoiser was trained on.")
    if scheduler.config.get("clip_sample") or scheduler.config.get("thresholding"):
        raise ValueError("The scheduler has clip_sample or thresholding, which would cut off the latents. Unset it.")
    if scheduler.alphas_cumprod[-1] > 1e-6 and scheduler.config.get("rescale_betas_zero_snr"):
        raise ValueError(f"{name} cannot start from zero SNR, as the denoiser was trained to (rescale_betas_zero_snr).")
    if eta and "eta" not in takes:
        raise ValueError(f"{name} has no eta, which is DDIM's. Leave it at 0, got {eta}.")
    return {key: value for key, value in (("eta", eta), ("generator", generator)) if key in takes}


def _stacked(parts: Sequence[Tensor], columns: slice, dtype: torch.dtype) -> Tensor:
    """These columns of the condition's planes. All at once, they would be the largest array of a row."""
    counts, strips = [part.shape[1] for part in parts], [part[..., columns] for part in parts]
    planes = strips[0].new_empty(len(strips[0]), sum(counts), *strips[0].shape[2:], dtype=dtype)
    for place, strip in zip(planes.split(counts, 1), strips, strict=True):
        place.copy_(strip)
    return planes.clamp_(-6e4, 6e4) if dtype == torch.float16 else planes


def _in_strips(
    unet: FCDMUNet2DModel, sample: Tensor, timestep: Any, tokens: Tensor, parts: Sequence[Tensor], dtype: torch.dtype
) -> DenoiserOutput:
    """The denoiser's answer, from a few hundred columns at a time."""
    (height, width), side, answers = parts[0].shape[2:], unet.config.downscale, []
    for columns, kept in tiles(width, unet.size_multiple, unet.reach, height * dtype.itemsize // 2):
        latents, keep = (slice(part.start // side, part.stop // side) for part in (columns, kept))
        answer = unet(sample[..., latents], timestep, tokens, _stacked(parts, columns, dtype))
        answers.append([part[..., keep].clone() for part in answer.to_tuple()])
    return DenoiserOutput(*(torch.cat(strips, -1) for strips in zip(*answers, strict=True)))


def diffuse(
    pipe: Any,
    condition: Tensor | Sequence[Tensor],
    mask: Tensor,
    angles: Tensor,
    options: Options,
    generators: Generators = (None,),
) -> tuple[Tensor, Tensor]:
    """The residual and its expected error, each `(batch, 1, views, columns)` in float32.

    Args:
        condition: `(batch, planes, views, columns)`, or groups of such planes. All but the first may broadcast.
        mask, angles: `(batch, views)`.
    """
    parts = [condition] if isinstance(condition, Tensor) else condition
    (batch, _, height, width), device, vae = parts[0].shape, parts[0].device, pipe.vae
    parts = [part.expand(-1, -1, height, width) for part in parts]
    error = torch.ones(batch, 1, height, width, dtype=torch.float32, device=device)
    if options.num_inference_steps == 0:
        return torch.zeros_like(error), error
    generator = generators[0] if len(set(map(id, generators))) == 1 else list(generators)
    scheduler = copy.deepcopy(pipe.scheduler)  # It keeps the state of a run, which other threads must not share.
    arguments = _step_arguments(scheduler, options.eta, generator)
    scheduler.set_timesteps(options.num_inference_steps)
    weights, decoder_weights = pipe.unet.dtype, vae.dtype  # diffusers looks through all modules for them.
    tokens = pipe.mask_encoder(mask, angles).last_hidden_state.to(weights)

    shape = batch, vae.config.latent_channels, height // vae.downscale, width // vae.downscale
    latents = torch.zeros(shape, dtype=torch.float32, device=device)
    if options.temperature:
        noise = options.temperature * randn_tensor(shape, generator, device, torch.float32)
        latents = scheduler.add_noise(latents, noise, scheduler.timesteps[:1])
    for step, timestep in enumerate(scheduler.timesteps):
        with network_precision(weights, device) as dtype:
            sample = scheduler.scale_model_input(latents, timestep).to(weights)
            answer = _in_strips(pipe.unet, sample, timestep, tokens, parts, dtype)
        if step == 0 and answer.log_error is not None:  # Later steps have seen their own guess, and are too sure.
            error = interpolate(answer.log_error.float().exp(), (height, width), mode="bilinear")
        latents = scheduler.step(answer.sample.float(), timestep, latents, **arguments).prev_sample
        if options.callback_on_step_end is not None:
            tensors = {"latents": latents, "prediction": answer.sample}
            if "condition" in options.callback_on_step_end_tensor_inputs:
                tensors["condition"] = _stacked(parts, slice(None), dtype)
            shown = {name: tensors[name] for name in options.callback_on_step_end_tensor_inputs}
            latents = (options.callback_on_step_end(pipe, step, timestep, shown) or {}).get("latents", latents)
    with network_precision(decoder_weights, device):
        residual = vae.decode((latents / vae.config.scaling_factor).to(decoder_weights)).sample.float()
    return residual, error / vae.config.scaling_factor
