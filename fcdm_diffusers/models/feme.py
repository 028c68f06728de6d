"""Fourier-enhanced mask embedding."""

import torch
from torch import Tensor, nn
from transformers import PretrainedConfig, PreTrainedModel
from transformers.modeling_outputs import BaseModelOutput

from .privacy import private_by_default


class FEMEConfig(PretrainedConfig):
    """`num_frequencies` is the paper's N; 0 leaves the plain binary mask."""

    model_type = "fcdm_feme"
    hidden_size: int = 64
    num_frequencies: int = 4
    initializer_range: float = 0.15


@private_by_default
class FEMEModel(PreTrainedModel):
    """Turns each view into one token for the denoiser's cross-attention, as a text encoder does with words."""

    config_class = FEMEConfig
    main_input_name = "mask"

    def __init__(self, config: FEMEConfig) -> None:
        super().__init__(config)
        width = config.hidden_size
        self.layers = nn.Sequential(
            nn.Linear(1 + 2 * config.num_frequencies, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.post_init()

    def features(self, mask: Tensor, angles: Tensor) -> Tensor:
        """M′(θ) = [M(θ); Φ(θ)], `(batch, views, 1 + 2N)`. With θ in turns, 2π f θ is f times the radians."""
        orders = torch.arange(1, self.config.num_frequencies + 1, device=angles.device, dtype=angles.dtype)
        phases = angles[..., None] * orders
        waves = torch.stack([phases.sin(), phases.cos()], dim=-1).flatten(-2)
        return torch.cat([mask[..., None].to(waves.dtype), waves], dim=-1)

    def forward(self, mask: Tensor, angles: Tensor) -> BaseModelOutput:
        """Encode `mask` (true where missing) and `angles` (radians), both `(batch, views)`."""
        return BaseModelOutput(last_hidden_state=self.layers(self.features(mask, angles).to(self.dtype)))
