"""Stage 1: the autoencoder."""

import inspect
from typing import Any

import numpy as np
import torch
from diffusers import AutoencoderKL
from torch import Tensor

from ..data.sets import TrainingData
from ..models import BFDCAutoencoderKL
from ..physics import projector_named
from .discriminator import PatchDiscriminator
from .loop import Batch, Cut
from .losses import absorption_loss, absorption_weights, frequency_loss
from .settings import LossSettings
from .sinogram_stage import SinogramStage


class AutoencoderStage(SinogramStage):
    """L_1 = λ_pixel L_pixel + λ_adv L_adv + λ_absorp L_absorp + λ_freq L_freq, plus KL, on whole sinograms."""

    name = "stage1"

    def __init__(self, vae: BFDCAutoencoderKL, weights: LossSettings, amplitude_range: float = 1.0) -> None:
        super().__init__()
        self.vae, self.weights, self.amplitude_range = vae, weights, amplitude_range
        width = max(4, vae.config.block_out_channels[0] // 2)
        self.discriminator = PatchDiscriminator(width) if weights.adversarial else None
        self.cut = Cut(multiple=self.size_multiple)

    @property
    def size_multiple(self) -> int:
        return max(8, self.vae.downscale)

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        residual = batch["residual"]
        gain = self.amplitude_range ** (2 * torch.rand(len(residual), 1, 1, 1, generator=generator) - 1).to(residual)
        posterior = self.vae.encode(residual * gain).latent_dist
        decoded = self.vae.decode(posterior.sample(generator)).sample.float() / gain
        # A few scans have outliers a hundred times their scale, and must not rule the batch.
        share = 1 / batch["energy"].clamp(min=1)
        with torch.autocast(residual.device.type, enabled=False):
            estimate, truth = batch["base"] + decoded, batch["base"] + residual
            terms = {
                "pixel": (share * (decoded - residual).square().mean((1, 2, 3))).mean(),
                "absorption": (share * self._absorption(estimate, batch)).mean(),
                "frequency": (share * frequency_loss(estimate, truth, self.weights.frequency_domain)).mean(),
                "kl": posterior.kl().float().mean() / residual[0].numel(),
            }
        judging = residual.new_zeros(())
        if self.discriminator is not None:
            terms["adversarial"], judging = self.discriminator.losses(residual, decoded)
        total = judging + sum(getattr(self.weights, name) * term for name, term in terms.items())
        return {"loss": total, "discriminator": judging, **terms}

    def _absorption(self, estimates: Tensor, batch: Batch) -> Tensor:
        """Zero for a scan whose object leaves the detector, where the views need not hold the same absorption."""
        kind, losses = projector_named(self.weights.projector), estimates.new_zeros(len(estimates))
        for index in batch["whole"].nonzero().flatten().tolist():
            views, columns = int(batch["views"][index]), int(batch["columns"][index])
            angles = batch["angles"][index, :views].cpu().double().numpy()
            weights = absorption_weights(angles, columns, float(batch["center"][index]), estimates.device, kind)
            losses[index] = absorption_loss(estimates[index, :, :views, :columns], weights)
        return losses

    def predict(self, batch: Batch) -> Tensor:
        return self.vae.decode(self.vae.encode(batch["residual"]).latent_dist.mode()).sample

    @torch.no_grad()
    def set_scaling_factor(self, data: TrainingData, unit_variance: bool) -> None:
        """Scale the latents to a mean square of one, or else to that of the residuals, which have their own scale."""
        ratios = []
        for number in range(min(16, data.epoch_size)):
            residual = data.train.whole(number, self.size_multiple).residual[None].to(self.vae.device)
            latent = self.vae.encode(residual).latent_dist.mode()
            ratios.append(float((1 if unit_variance else residual.square().mean()) / latent.square().mean()))
        self.vae.register_to_config(scaling_factor=float(np.median(ratios)) ** 0.5)


def autoencoder_from(source: str, settings: dict[str, Any]) -> BFDCAutoencoderKL:
    """Start from any `AutoencoderKL` (a folder or Hub id, with or without a `vae` folder) and the BFDC of `settings`.

    The result maps a grey image as the original maps that image in every channel, with its channels averaged.
    """
    try:
        config = AutoencoderKL.load_config(source, subfolder=(subfolder := None))
    except OSError:
        config = AutoencoderKL.load_config(source, subfolder=(subfolder := "vae"))
    if config.get("_class_name") == BFDCAutoencoderKL.__name__:
        return BFDCAutoencoderKL.from_pretrained(source, subfolder=subfolder, use_safetensors=True)
    if config.get("_class_name") != "AutoencoderKL":
        raise ValueError(f"{source} holds a {config.get('_class_name')}, not an AutoencoderKL.")
    original = AutoencoderKL.from_pretrained(source, subfolder=subfolder, use_safetensors=True)
    shared = inspect.signature(BFDCAutoencoderKL).parameters.keys() & original.config.keys()
    architecture = {key: original.config[key] for key in shared}
    vae = BFDCAutoencoderKL(**{**settings, **architecture, "patch_size": 1, "linear_shortcut": False})
    weights = original.state_dict()
    weights["encoder.conv_in.weight"] = weights["encoder.conv_in.weight"].sum(1, keepdim=True)
    for name in ("decoder.conv_out.weight", "decoder.conv_out.bias"):
        weights[name] = weights[name].mean(0, keepdim=True)
    absent, extra = vae.load_state_dict(weights, strict=False)
    if odd := [name for name in absent + extra if not name.startswith("bfdc.")]:
        raise ValueError(f"{source} has blocks that BFDCAutoencoderKL lacks, such as {odd[0]}.")
    return vae
