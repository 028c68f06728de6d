"""The slice prior: a small U-Net for each learned round."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from diffusers import ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config
from torch import Tensor, nn
from torch.nn.functional import conv2d, pixel_shuffle, relu, silu

from . import compiled_prior
from .privacy import private_by_default

NEIGHBOURS = 2
"""The rows on either side of a slice that a round looks at."""
_CODE_WIDTH = 32


@dataclass(frozen=True)
class Form:
    """What a format of checkpoint fixes of a round. `recon/evidence.py` makes the planes and the constants."""

    planes: int
    constants: int
    gated: tuple[int, ...]
    """The planes of which a share is passed on to the slice's change."""
    activation: Callable[..., Tensor]


# Under Muon, most ReLUs of the lower levels fall silent within a thousand steps, and never recover. SiLUs do not.
FORMS = {2: Form(16, 11, (0, 1, 2, 3), relu), 3: Form(18, 25, (0, 1, 2, 3, 4, 16), silu)}


class _Block(nn.Module):
    """A residual block with no normalisation, so that a crop gives what the whole slice gives."""

    def __init__(self, width: int, hidden: int, activation: Callable[..., Tensor]) -> None:
        super().__init__()
        self.activation = activation
        self.first = nn.Conv2d(width, hidden, 3, padding=1, bias=False)
        self.second = nn.Conv2d(hidden, width, 3, padding=1, bias=False)
        self.threshold = nn.Linear(_CODE_WIDTH, hidden)
        with torch.no_grad():
            self.second.weight.mul_(0.3)
            self.threshold.weight.mul_(0.1)

    def forward(self, features: Tensor, code: Tensor) -> Tensor:
        threshold = self.threshold(code)
        if len(features) == 1:  # As the convolution's bias, it takes no pass over the features.
            hidden = conv2d(features, self.first.weight, threshold[0], padding=1)
        else:
            hidden = self.first(features).add_(threshold[..., None, None])
        return self.second(self.activation(hidden, inplace=not hidden.requires_grad)).add_(features)


class RoundNet(nn.Module):
    """One round's network, on 2 × 2 folded pixels. Each further level halves both sides."""

    def __init__(
        self,
        widths: Sequence[int],
        down_layers: Sequence[int],
        up_layers: Sequence[int],
        down_hidden: Sequence[int],
        up_hidden: Sequence[int],
        form: Form,
    ) -> None:
        super().__init__()
        self.gated = form.gated
        pairs = list(zip(widths, widths[1:], strict=False))

        def blocks(counts: Sequence[int], hidden: Sequence[int]) -> nn.ModuleList:
            levels = zip(counts, widths, hidden, strict=False)
            return nn.ModuleList(
                nn.ModuleList(_Block(width, inner, form.activation) for _ in range(count))
                for count, width, inner in levels
            )

        self.code = nn.Sequential(nn.Linear(form.constants, _CODE_WIDTH), nn.SiLU())
        self.fold = nn.Conv2d(form.planes, widths[0], 2, 2)
        self.down_blocks: Any = blocks(down_layers, down_hidden)
        self.downsamplers = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairs)
        self.upsamplers = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1) for fine, coarse in pairs)
        self.up_blocks: Any = blocks(up_layers, up_hidden)
        self.head = nn.Conv2d(widths[0], 4 * (2 + len(form.gated)), 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, planes: Tensor, constants: Tensor) -> tuple[Tensor, Tensor]:
        if compiled_prior.suits(self, planes):
            return compiled_prior.run(self, planes, constants)
        code = self.code(constants)
        features, skips = self.fold(_channels_last(planes).to(constants.dtype)), []
        for level, blocks in enumerate(self.down_blocks):
            if level:
                skips.append(features)
                features = self.downsamplers[level - 1](features)
            for block in blocks:
                features = block(features, code)
        for level in reversed(range(len(skips))):
            features = _add_unfolded(skips.pop(), self.upsamplers[level](features))
            for block in self.up_blocks[level]:
                features = block(features, code)
        step, log_error, *gates = pixel_shuffle(self.head(features), 2).float().unbind(1)
        for index, gate in zip(self.gated, gates, strict=True):
            step = torch.addcmul(step, gate, planes[:, index].float())
        return step, log_error


def _channels_last(planes: Tensor) -> Tensor:
    """On a CPU, a product with the identity moves the channels three times as fast as a copy does."""
    if planes.device.type != "cpu" or not planes.is_contiguous():
        return planes.contiguous(memory_format=torch.channels_last)
    identity = torch.eye(planes.shape[1], dtype=planes.dtype, device=planes.device)
    return (planes.flatten(2).mT @ identity).mT.unflatten(2, planes.shape[2:])


def _add_unfolded(fine: Tensor, folded: Tensor) -> Tensor:
    """Add a pixel shuffle of `folded` in one pass, which keeps the channels last in memory."""
    batch, _, height, width = folded.shape
    quarters = folded.permute(0, 2, 3, 1).reshape(batch, height, width, 2, 2, -1).transpose(2, 3)
    total = fine.permute(0, 2, 3, 1).reshape(quarters.shape) + quarters
    return total.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


@private_by_default
class SlicePriorModel(ModelMixin, ConfigMixin):
    """Improves a reconstructed slice in rounds, each from the slice so far, its misfit and its neighbours.

    Args:
        num_rounds: how many rounds were trained. Each has weights of its own.
        block_out_channels: the width at each level.
        down_layers: the residual blocks at each level on the way down.
        up_layers: those on the way up, for all levels but the lowest.
        down_hidden_channels: the width within the blocks on the way down, at each level. By default the level's own.
        up_hidden_channels: the same on the way up.
        format_version: 3 is also told statistics of the whole slice, and has SiLU where 2 has ReLU.
    """

    @register_to_config
    def __init__(
        self,
        num_rounds: int = 4,
        block_out_channels: Sequence[int] = (32, 64, 96),
        down_layers: Sequence[int] = (1, 1, 2),
        up_layers: Sequence[int] = (2, 1),
        down_hidden_channels: Sequence[int] = (),
        up_hidden_channels: Sequence[int] = (),
        format_version: int = 3,
    ) -> None:
        super().__init__()
        if num_rounds < 1 or not len(block_out_channels) == len(down_layers) == len(up_layers) + 1:
            raise ValueError(
                "The prior needs at least one round, down_layers for each of block_out_channels, and up_layers for "
                f"all but the last; got {num_rounds}, {down_layers}, {block_out_channels} and {up_layers}."
            )
        if len(hidden := down_hidden_channels or block_out_channels) != len(block_out_channels):
            raise ValueError(f"down_hidden_channels needs a width for each of {block_out_channels}, got {hidden}.")
        if len(up_hidden := up_hidden_channels or block_out_channels[:-1]) != len(up_layers):
            raise ValueError(f"up_hidden_channels needs a width for each of {up_layers}, got {up_hidden}.")
        if format_version not in FORMS:
            raise ValueError(f"A prior's format_version is one of {list(FORMS)}, got {format_version!r}.")
        sizes = block_out_channels, down_layers, up_layers, hidden, up_hidden
        self.rounds = nn.ModuleList(RoundNet(*sizes, FORMS[format_version]) for _ in range(num_rounds))

    @classmethod
    def from_config(cls, config: Mapping[str, Any], *more: Any, **changes: Any) -> Any:
        """As diffusers'. The configuration of format 2 was stored without its version."""
        return super().from_config({"format_version": 2, **config}, *more, **changes)

    @property
    def size_multiple(self) -> int:
        """Both sides of a slice must be multiples of this."""
        return 2 ** len(self.config.block_out_channels)

    @property
    def most_rounds(self) -> int:
        """All but the first can run twice. That one knows only the slices of the coarse pass."""
        return 2 * len(self.rounds) - 1

    def schedule(self, rounds: int) -> list[int]:
        """The index of each of so many rounds. Beyond those that were trained, the last ones are repeated."""
        trained = len(self.rounds)
        return sorted([*range(min(rounds, trained)), *range(2 * trained - rounds, trained)])

    def forward(self, planes: Tensor, constants: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Round `index`: the slice's change and the logarithm of the error left, each `(batch, height, width)`.

        Args:
            planes: `(batch, planes, height, width)`, as many as `FORMS` says.
            constants: `(batch, constants)`.
        """
        return self.rounds[index](planes, constants)
