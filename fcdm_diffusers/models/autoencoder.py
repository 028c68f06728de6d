"""The autoencoder of stage 1."""

from collections.abc import Sequence

import torch
from diffusers import AutoencoderKL
from diffusers.configuration_utils import register_to_config
from diffusers.models.autoencoders.vae import DecoderOutput
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from .bfdc import BFDC
from .privacy import private_by_default


@private_by_default
class BFDCAutoencoderKL(AutoencoderKL):
    """diffusers' `AutoencoderKL` for one-channel sinograms, with BFDC on the latent's mean.

    Both sides of the input must be multiples of `downscale`. Arguments not named here are `AutoencoderKL`'s.

    Args:
        patch_size: squares of this many pixels are folded into channels before the encoder.
        linear_shortcut: add a linear map past the encoder and one past the decoder. Their GroupNorm hides the
            input's amplitude from the stock blocks, and a residual has no typical amplitude.
        bfdc_branches: any of "spatial", "detector", "angle" and "2d"; none leaves BFDC out.
        bfdc_on: "latent", or "input" for the paper's ablation.
        alpha_detector, alpha_angle: the weights of the two frequency branches.
    """

    @register_to_config
    def __init__(
        self,
        block_out_channels: Sequence[int] = (32,),
        layers_per_block: int = 1,
        latent_channels: int = 16,
        norm_num_groups: int = 8,
        act_fn: str = "silu",
        mid_block_add_attention: bool = False,
        use_quant_conv: bool = True,
        use_post_quant_conv: bool = True,
        sample_size: int = 512,
        scaling_factor: float = 1.0,
        patch_size: int = 4,
        linear_shortcut: bool = True,
        bfdc_branches: Sequence[str] = ("spatial", "detector", "angle"),
        bfdc_on: str = "latent",
        alpha_detector: float = 0.6,
        alpha_angle: float = 0.4,
    ) -> None:
        if bfdc_on not in ("latent", "input"):
            raise ValueError(f"bfdc_on must be 'latent' or 'input', got {bfdc_on!r}.")
        # The undecorated constructor: the decorated one would write its own arguments into this class's config.
        AutoencoderKL.__init__.__wrapped__(
            self,
            in_channels=patch_size**2,
            out_channels=patch_size**2,
            down_block_types=("DownEncoderBlock2D",) * len(block_out_channels),
            up_block_types=("UpDecoderBlock2D",) * len(block_out_channels),
            block_out_channels=block_out_channels,
            layers_per_block=layers_per_block,
            latent_channels=latent_channels,
            norm_num_groups=norm_num_groups,
            act_fn=act_fn,
            mid_block_add_attention=mid_block_add_attention,
            use_quant_conv=use_quant_conv,
            use_post_quant_conv=use_post_quant_conv,
            sample_size=sample_size,
        )
        self.bfdc = BFDC(latent_channels if bfdc_on == "latent" else 1, bfdc_branches, alpha_detector, alpha_angle)
        if linear_shortcut:
            self._add_shortcuts(latent_channels)

    def _add_shortcuts(self, latent_channels: int) -> None:
        """Start from an orthogonal linear code, with the stock blocks silent and a narrow posterior."""
        pixels = self.downscale**2
        self.encoder_shortcut = nn.Conv2d(pixels, latent_channels, 1, bias=False)
        self.decoder_shortcut = nn.Conv2d(latent_channels, pixels, 1, bias=False)
        last = self.encoder.conv_out if self.quant_conv is None else self.quant_conv
        with torch.no_grad():
            if latent_channels >= pixels:
                nn.init.dirac_(self.encoder_shortcut.weight)
            else:
                nn.init.orthogonal_(self.encoder_shortcut.weight)
            self.decoder_shortcut.weight.copy_(self.encoder_shortcut.weight.transpose(0, 1))
            for parameter in (*last.parameters(), *self.decoder.conv_out.parameters()):
                parameter.zero_()
            last.bias[latent_channels:] = -8

    @property
    def downscale(self) -> int:
        """How many pixels of the sinogram one latent pixel spans, along either axis."""
        return self.config.patch_size * 2 ** (len(self.config.block_out_channels) - 1)

    def _encode(self, x: Tensor) -> Tensor:
        if x.ndim != 4 or x.shape[1] != 1 or x.shape[2] % self.downscale or x.shape[3] % self.downscale:
            raise ValueError(
                f"Expected (batch, 1, views, columns) with sides that are multiples of {self.downscale}, "
                f"got {tuple(x.shape)}."
            )
        if self.config.bfdc_on == "input":
            x = self.bfdc(x)
        mean, log_variance = super()._encode(pixel_unshuffle(x, self.config.patch_size)).chunk(2, dim=1)
        if self.config.linear_shortcut:
            mean = mean + self.encoder_shortcut(pixel_unshuffle(x, self.downscale))
        if self.config.bfdc_on == "latent":
            mean = self.bfdc(mean)
        return torch.cat([mean, log_variance], dim=1)

    def _decode(self, z: Tensor, return_dict: bool = True) -> DecoderOutput | tuple[Tensor]:
        sample = pixel_shuffle(super()._decode(z).sample, self.config.patch_size)
        if self.config.linear_shortcut:
            sample = sample + pixel_shuffle(self.decoder_shortcut(z), self.downscale)
        return DecoderOutput(sample=sample) if return_dict else (sample,)
