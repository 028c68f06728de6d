"""The network of a learned round: a small U-Net."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pixel_shuffle

from . import compiled_prior

_CODE_WIDTH = 32


@dataclass(frozen=True)
class Form:
    """What a format of checkpoint fixes of a round. `recon/evidence.py` makes the planes and the constants."""

    planes: int
    constants: int
    gated: tuple[int, ...]
    """The planes of which a share is passed on to the slice's change."""
    activation: Callable[..., Tensor]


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
        step, log_error, *gates = self.maps(planes, constants)
        for index, gate in zip(self.gated, gates, strict=True):
            step = torch.addcmul(step, gate, planes[:, index].float())
        return step, log_error

    def maps(self, planes: Tensor, constants: Tensor) -> tuple[Tensor, ...]:
        """A change, the logarithm of an error, and a gate for each gated plane."""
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
        return pixel_shuffle(self.head(features), 2).float().unbind(1)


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
