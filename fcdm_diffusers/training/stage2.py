"""Stage 2: the denoiser and the mask encoder, on the frozen autoencoder's latents."""

import torch
from torch import Tensor

from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEConfig, FEMEModel, SlicePriorModel
from ..pipelines import FCDMInpaintPipeline
from ..recon.conditioning import LITERAL_PLANES, PRIOR_GATED_PLANES, PRIOR_PLANES
from ..recon.diffusion import diffuse
from ..recon.options import Options
from ..schedulers import FANSScheduler
from .loop import Batch, Cut
from .losses import error_likelihood, frequency_loss
from .settings import Settings, StageSettings
from .sinogram_stage import SinogramStage

_ERROR_WEIGHT = 0.02


def new_pipeline(
    vae: BFDCAutoencoderKL, settings: Settings, prior: SlicePriorModel | None = None
) -> FCDMInpaintPipeline:
    """An untrained denoiser and mask encoder around `vae`."""
    mask_encoder = FEMEModel(FEMEConfig(**settings.mask_encoder))
    planes = {} if settings.data.physics_fill else {"condition_planes": LITERAL_PLANES, "gated_planes": 1}
    if prior is not None:
        planes = {"condition_planes": PRIOR_PLANES, "gated_planes": PRIOR_GATED_PLANES, "predicts_error": True}
    unet = FCDMUNet2DModel(
        latent_channels=vae.config.latent_channels,
        downscale=vae.downscale,
        cross_attention_dim=mask_encoder.config.hidden_size,
        **planes,
        **settings.unet,
    )
    scheduler = FANSScheduler(**settings.scheduler)
    return FCDMInpaintPipeline(
        vae, unet, mask_encoder, scheduler, settings.data.physics_fill, settings.pipeline.default_steps, prior=prior
    )


class DenoiserStage(SinogramStage):
    """The mean square error of the scheduler's target."""

    name = "stage2"

    def __init__(self, pipeline: FCDMInpaintPipeline, settings: StageSettings) -> None:
        super().__init__()
        self.pipeline, self.settings = pipeline, settings
        self.vae, self.unet, self.mask_encoder = (
            pipeline.vae.requires_grad_(False),
            pipeline.unet,
            pipeline.mask_encoder,
        )
        if any(side % self.size_multiple for side in settings.crop):
            raise ValueError(f"stage2.crop must be multiples of {self.size_multiple}, got {list(settings.crop)}.")
        self.cut = Cut(settings.crop, self.size_multiple)

    @property
    def size_multiple(self) -> int:
        return self.unet.size_multiple

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        scheduler = self.pipeline.scheduler
        latents = self.vae.encode(batch["residual"]).latent_dist.mode().float() * self.vae.config.scaling_factor
        noise = torch.randn(latents.shape, generator=generator).to(latents.device)
        timesteps = torch.randint(len(scheduler), (len(latents),), generator=generator)
        timesteps[torch.rand(len(latents), generator=generator) < self.settings.pure_noise_share] = len(scheduler) - 1
        target = {"epsilon": noise, "sample": latents}.get(scheduler.config.prediction_type)
        if target is None:
            target = scheduler.get_velocity(latents, noise, timesteps)

        tokens = self.mask_encoder(batch["mask"], batch["angles"]).last_hidden_state
        noisy = scheduler.add_noise(latents, noise, timesteps)
        prediction = self.unet(noisy, timesteps, tokens, batch["condition"])
        misses = prediction.sample.float() - target
        errors = misses.square().mean((1, 2, 3))
        # The floor stands for the rest of the scan's error, so that a quiet crop counts no more than it will in PSNR.
        floor = batch["noise"] + 0.5 * batch["energy"] + 1e-6
        loss = ((errors / floor).log1p() if self.settings.log_loss else errors).mean()
        if self.settings.slice_weight:
            guess = scheduler.original_sample(prediction.sample.float(), timesteps, noisy)
            loss = loss + self.settings.slice_weight * self._slice_loss(guess, batch)
        if prediction.log_error is not None:
            loss = loss + _ERROR_WEIGHT * error_likelihood(misses.detach(), prediction.log_error.float()).mean()
        return {"loss": loss, "mse": errors.mean()}

    def _slice_loss(self, latents: Tensor, batch: Batch) -> Tensor:
        """Fine noise that is passed on costs a sinogram next to nothing, but FBP magnifies it."""
        decoded = self.vae.decode(latents / self.vae.config.scaling_factor).sample.float()
        return (frequency_loss(decoded, batch["residual"]) / (batch["slice_energy"] + 1e-6)).log1p().mean()

    def predict(self, batch: Batch) -> Tensor:
        options = Options(num_inference_steps=self.pipeline.config.default_steps)
        return diffuse(self.pipeline, batch["condition"], batch["mask"], batch["angles"], options)[0]
