"""The FANS scheduler."""

import torch
from diffusers import ConfigMixin, DDIMScheduler, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_ddim import DDIMSchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from ..models.privacy import private_by_default

_PREDICTIONS = ("epsilon", "sample", "v_prediction")


@private_by_default
class FANSScheduler(SchedulerMixin, ConfigMixin):
    """DDIM for the chain x_t = √(1 − β_t) x_{t−1} + √β_t ε_t, whose noise ε_t has a spectrum that changes with t.

    The paper's weighting n_t and its row term are both diagonal in 2D Fourier space, so x_t given x_0 is
    Gaussian with a variance Σ_t for each frequency, in place of DDIM's 1 − ᾱ_t. The last two axes of a sample are
    views and columns. All noise that the methods take, and an "epsilon" prediction, is white.

    Args:
        frequency_weighting: whether to apply n_t.
        absorption_weight: λ, the share of each row's mean that is taken out of the noise.
        clip_sample: always false. It is in the config so that a scheduler made from that does not clip either.

    The other arguments are those of `DDIMScheduler`.
    """

    order = 1

    @register_to_config
    def __init__(
        self,
        num_train_timesteps: int = 1000,
        beta_start: float = 0.00085,
        beta_end: float = 0.012,
        beta_schedule: str = "scaled_linear",
        trained_betas: list[float] | None = None,
        prediction_type: str = "v_prediction",
        timestep_spacing: str = "trailing",
        rescale_betas_zero_snr: bool = True,
        frequency_weighting: bool = True,
        absorption_weight: float = 0.5,
        clip_sample: bool = False,
    ) -> None:
        if clip_sample:
            raise ValueError("clip_sample=True would cut off the latents, which have no fixed range.")
        if prediction_type not in _PREDICTIONS:
            raise ValueError(f"prediction_type must be one of {_PREDICTIONS}, got {prediction_type!r}.")
        if prediction_type == "epsilon" and rescale_betas_zero_snr:
            raise ValueError("An 'epsilon' prediction says nothing at zero SNR: set rescale_betas_zero_snr=False.")
        if not 0 <= absorption_weight <= 1:
            raise ValueError(f"absorption_weight must lie in [0, 1], got {absorption_weight}.")
        # Otherwise a scheduler made from this config would fall back on its own defaults, which are not ours.
        self.register_to_config(_use_default_values=[])
        self._ddim = DDIMScheduler(
            num_train_timesteps,
            beta_start,
            beta_end,
            beta_schedule,
            trained_betas,
            timestep_spacing=timestep_spacing,
            rescale_betas_zero_snr=rescale_betas_zero_snr,
        )
        self.betas, self.alphas, self.alphas_cumprod = self._ddim.betas, self._ddim.alphas, self._ddim.alphas_cumprod
        self.timesteps = self._ddim.timesteps
        self.num_inference_steps: int | None = None
        self.init_noise_sigma = 1.0
        # n_t is linear in t/T, so Σ_t needs only the running sums of β_s (s/T)^k, for k = 0, 1, 2.
        # Row t + 1 holds ᾱ_t and those sums; row 0 is the clean sample.
        table = [[1.0, 0.0, 0.0, 0.0]]
        for step, beta in enumerate(self.betas.tolist(), 1):
            signal, *sums = table[-1]
            grown = [(1 - beta) * total + beta * (step / len(self.betas)) ** k for k, total in enumerate(sums)]
            table.append([(1 - beta) * signal, *grown])
        self._table = torch.tensor(table, dtype=torch.float64, device="cpu")

    def __len__(self) -> int:
        return self.config.num_train_timesteps

    def set_timesteps(self, num_inference_steps: int, device: str | torch.device | None = None) -> None:
        if num_inference_steps < 1:
            raise ValueError(f"num_inference_steps must be at least 1, got {num_inference_steps}.")
        self._ddim.set_timesteps(num_inference_steps, device)
        self.num_inference_steps = num_inference_steps
        self.timesteps = self._ddim.timesteps[:num_inference_steps]

    def scale_model_input(self, sample: Tensor, timestep: Tensor | int | None = None) -> Tensor:
        return sample

    def _marginal(self, timesteps: Tensor | int, like: Tensor) -> tuple[Tensor, Tensor]:
        """ᾱ_t, and Σ_t at the frequencies of `rfft2(like)`."""
        rows = (torch.as_tensor(timesteps, device="cpu").long().flatten() + 1).clamp(min=0)
        dtype = torch.promote_types(like.dtype, torch.float32)
        signal, s0, s1, s2 = self._table[rows].to(like.device, dtype).T.reshape(4, -1, *(1,) * (like.ndim - 1))
        angular = torch.fft.fftfreq(like.shape[-2], device=like.device, dtype=dtype)[:, None]
        detector = torch.fft.rfftfreq(like.shape[-1], device=like.device, dtype=dtype)
        variance = s0
        if self.config.frequency_weighting:
            distance = (2 * (angular**2 + detector**2)).sqrt()
            start, slope = 1 + distance, 1 - 2 * distance
            variance = start**2 * s0 + 2 * start * slope * s1 + slope**2 * s2
        return signal, variance * (1 - self.config.absorption_weight * (detector == 0).to(dtype)) ** 2

    def add_noise(self, original_samples: Tensor, noise: Tensor, timesteps: Tensor) -> Tensor:
        """Draw x_t from x_0 and white `noise`."""
        signal, variance = self._marginal(timesteps, original_samples)
        return (signal.sqrt() * original_samples + _filter(noise, variance.sqrt())).to(original_samples.dtype)

    def get_velocity(self, sample: Tensor, noise: Tensor, timesteps: Tensor) -> Tensor:
        """v, such that x_0 = √ᾱ x_t − √(1 − ᾱ) v, from x_0 and the white `noise` given to `add_noise`."""
        signal, variance = self._marginal(timesteps, sample)
        shaped = _filter(noise, (variance / (1 - signal)).sqrt())
        return (signal.sqrt() * shaped - (1 - signal).sqrt() * sample).to(sample.dtype)

    def original_sample(self, model_output: Tensor, timesteps: Tensor | int, sample: Tensor) -> Tensor:
        """The x_0 that `model_output` predicts from x_t."""
        signal, variance = self._marginal(timesteps, sample)
        if self.config.prediction_type == "epsilon":
            return (sample - _filter(model_output, variance.sqrt())) / signal.sqrt()
        if self.config.prediction_type == "v_prediction":
            return signal.sqrt() * sample - (1 - signal).sqrt() * model_output
        return model_output

    def step(
        self,
        model_output: Tensor,
        timestep: Tensor | int,
        sample: Tensor,
        eta: float = 0.0,
        generator: torch.Generator | list[torch.Generator] | None = None,
        variance_noise: Tensor | None = None,
        return_dict: bool = True,
    ) -> DDIMSchedulerOutput | tuple[Tensor, Tensor]:
        """One DDIM step. `eta` = 1 draws from the chain's own posterior, and 0 is deterministic."""
        if self.num_inference_steps is None:
            raise ValueError("Call set_timesteps before step.")
        if not 0 <= eta <= 1:
            raise ValueError(f"eta must lie in [0, 1], got {eta}.")
        signal, variance = self._marginal(timestep, sample)
        next_timestep = int(timestep) - len(self) // self.num_inference_steps
        next_signal, next_variance = self._marginal(next_timestep, sample)
        original = self.original_sample(model_output, timestep, sample)

        # With λ = 1 the row means hold no noise at any t, and nothing is left to carry over there.
        kept = torch.where(variance > 0, next_variance / variance, 0)
        fresh = eta**2 * (1 - kept * signal / next_signal).clamp(0, 1)
        previous = next_signal.sqrt() * original
        if next_timestep >= 0:  # The last step ends on the original itself.
            previous = previous + _filter(sample - signal.sqrt() * original, (kept * (1 - fresh)).sqrt())
        if eta > 0:
            if variance_noise is None:
                variance_noise = randn_tensor(sample.shape, generator, sample.device, sample.dtype)
            previous = previous + _filter(variance_noise, (next_variance * fresh).sqrt())
        previous, original = previous.to(sample.dtype), original.to(sample.dtype)
        return DDIMSchedulerOutput(previous, original) if return_dict else (previous, original)


def _filter(values: Tensor, gain: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(values.to(gain.dtype)) * gain, values.shape[-2:])
