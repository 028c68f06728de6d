"""RePaint, the paper's first baseline: an unconditional denoiser of pixels, sampled by diffusers' RePaintScheduler.

The network is FCDM's own U-Net, on folded pixels in place of latents and told nothing of the mask.
"""

import numpy as np
import torch
from diffusers import DDPMScheduler, RePaintScheduler
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from fcdm_diffusers import FCDMUNet2DModel
from fcdm_diffusers.data.examples import Example, Examples
from fcdm_diffusers.data.sets import TrainingData
from fcdm_diffusers.training.jobs import Job, prepare_examples, split_for, start_run
from fcdm_diffusers.training.loop import Batch, train
from fcdm_diffusers.training.sinogram_stage import SinogramStage

FOLD, TOKEN_WIDTH = 4, 8
STEPS, JUMP, RESAMPLINGS = 50, 5, 5
SCHEDULE = "squaredcos_cap_v2"


class RePaint(SinogramStage):
    """Sinograms lie in [-1, 1], by the range of their measured views. The network predicts v, as FCDM's does."""

    name = "repaint"

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.crop, self.noising = job.settings.stage2.crop, DDPMScheduler(beta_schedule=SCHEDULE)
        self.unet = FCDMUNet2DModel(FOLD**2, FOLD, 1, 1, cross_attention_dim=TOKEN_WIDTH, **job.settings.unet)

    @property
    def size_multiple(self) -> int:
        return self.unet.size_multiple

    def example(self, data: TrainingData, number: int, rng: np.random.Generator) -> Example:
        return data.train.crop(number, self.crop, rng)

    def _velocity(self, noisy: Tensor, timesteps: Tensor) -> Tensor:
        tokens = noisy.new_zeros(len(noisy), noisy.shape[2], TOKEN_WIDTH)
        folded = self.unet(pixel_unshuffle(noisy, FOLD), timesteps, tokens, torch.zeros_like(noisy)).sample
        return pixel_shuffle(folded.float(), FOLD)

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        clean = batch["residual"]
        noise = torch.randn(clean.shape, generator=generator).to(clean)
        timesteps = torch.randint(len(self.noising), (len(clean),), generator=generator).to(clean.device)
        guess = self._velocity(self.noising.add_noise(clean, noise, timesteps), timesteps)
        return {"loss": (guess - self.noising.get_velocity(clean, noise, timesteps)).square().mean()}

    @torch.no_grad()
    def predict(self, batch: Batch) -> Tensor:
        known = ~batch["mask"][:, None, :, None]
        given, generator = batch["residual"] * known, torch.Generator().manual_seed(0)
        scheduler = RePaintScheduler(beta_schedule=SCHEDULE, clip_sample=False)
        scheduler.set_timesteps(STEPS, JUMP, RESAMPLINGS)
        sample, last = torch.randn(given.shape, generator=generator).to(given), len(scheduler)
        for timestep in scheduler.timesteps:
            if timestep < last:
                signal = scheduler.alphas_cumprod[timestep]
                noise = signal.sqrt() * self._velocity(sample, timestep) + (1 - signal).sqrt() * sample
                sample = scheduler.step(noise, timestep, sample, given, known.to(given), generator).prev_sample
            else:
                sample = scheduler.undo_step(sample, last, generator)
            last = timestep
        return sample

    def fill(self, full: np.ndarray, missing: np.ndarray) -> np.ndarray:
        low, high = full[~missing].min(), full[~missing].max()
        scaled = torch.from_numpy(2 * (full - low) / (high - low) - 1)
        guess = self.predict({"residual": scaled[None, None], "mask": torch.from_numpy(missing)[None]})[0, 0]
        return np.where(missing[:, None], (guess.numpy() + 1) / 2 * (high - low) + low, full)


def train_repaint(job: Job) -> RePaint:
    """With the data and the settings of stage 2."""
    torch.manual_seed(job.seed)
    stage, split, settings = RePaint(job), split_for(job, "stage2", False), job.settings.data
    run = start_run(job, "stage2", split, [stage])
    examples = Examples(split.train, False, settings.mask_ratios, job.cache)
    prepare_examples(examples, settings.cached_examples, run.accelerator)
    validation, with_fill = (
        Examples(split.validation, fill, settings.validation_ratios, job.cache) for fill in (False, True)
    )
    data = TrainingData(examples, validation, settings.cached_examples, settings.validation_examples, 0, with_fill)
    train(stage, data, job.settings.stage2, run)
    return stage
