"""Stage 2: the denoiser and the mask encoder, on the frozen autoencoder's latents."""

import numpy as np
import torch
from torch import Tensor

from ..data.examples import Example
from ..data.sets import TrainingData
from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEConfig, FEMEModel
from ..models.conditioning import LITERAL_PLANES
from ..pipelines import FCDMInpaintPipeline
from ..pipelines.pipeline_fcdm_inpaint import Sampling
from ..schedulers import FANSScheduler
from .loop import Batch, Stage
from .settings import Settings, StageSettings


def new_pipeline(vae: BFDCAutoencoderKL, settings: Settings) -> FCDMInpaintPipeline:
    """An untrained denoiser and mask encoder around `vae`."""
    mask_encoder = FEMEModel(FEMEConfig(**settings.mask_encoder))
    planes = {} if settings.data.physics_fill else {"condition_planes": LITERAL_PLANES, "gated_planes": 1}
    unet = FCDMUNet2DModel(
        latent_channels=vae.config.latent_channels,
        downscale=vae.downscale,
        cross_attention_dim=mask_encoder.config.hidden_size,
        **planes,
        **settings.unet,
    )
    scheduler = FANSScheduler(**settings.scheduler)
    return FCDMInpaintPipeline(
        vae, unet, mask_encoder, scheduler, settings.data.physics_fill, settings.pipeline.default_steps
    )


class DenoiserStage(Stage):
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

    @property
    def size_multiple(self) -> int:
        return self.unet.size_multiple

    def example(self, data: TrainingData, number: int, rng: np.random.Generator) -> Example:
        if all(self.settings.crop):
            return data.train.crop(number, self.settings.crop, rng)
        return data.train.whole(number, self.size_multiple)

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
        prediction = self.unet(scheduler.add_noise(latents, noise, timesteps), timesteps, tokens, batch["condition"])
        errors = (prediction.sample.float() - target).square().mean((1, 2, 3))
        # The floor stands for the rest of the scan's error, so that a quiet crop counts no more than it will in PSNR.
        floor = batch["noise"] + 0.5 * batch["energy"] + 1e-6
        return {"loss": ((errors / floor).log1p() if self.settings.log_loss else errors).mean(), "mse": errors.mean()}

    def predict(self, batch: Batch) -> Tensor:
        sampling = Sampling(self.pipeline.config.default_steps)
        return self.pipeline._denoise(batch["condition"], batch["mask"], batch["angles"], sampling)
