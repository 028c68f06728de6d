"""A learned round: the slice prior's answer to its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.prior import SlicePriorModel
from .evidence import Evidence, Neighbour, SliceState, gather_evidence
from .precision import network_precision
from .tiles import tiles
from .unresolved import with_lost_waves

_HALO = 48
_ERROR_IN_COMPANY = 0.8  # With all neighbours, the error of a prior of format 2 is this share of what it predicts.


def as_batch(parts: Sequence[Tensor]) -> Tensor:
    """`torch.stack`, which does not copy a batch of one."""
    return torch.stack(list(parts)) if len(parts) > 1 else parts[0][None]


class Learned(Protocol):
    """Any learned round."""

    @property
    def remaining(self) -> int:
        """How many rounds that look at neighbours come after this one."""

    def __call__(self, slices: Sequence[tuple[SliceState, Sequence[Neighbour]]]) -> list[tuple[Tensor, Tensor]]: ...


@dataclass(frozen=True)
class Round:
    prior: SlicePriorModel
    index: int
    remaining: int

    def __call__(self, slices: Sequence[tuple[SliceState, Sequence[Neighbour]]]) -> list[tuple[Tensor, Tensor]]:
        """The change of each slice and its expected error afterwards. They are of one size, and go in one batch."""
        version = self.prior.config.format_version
        answers = run_round(self.prior, self.index, [gather_evidence(*pair, version) for pair in slices])
        if self.remaining:
            return answers
        return [(step, with_lost_waves(error, *pair)) for pair, (step, error) in zip(slices, answers, strict=True)]


def rounds_of(prior: SlicePriorModel, count: int) -> list[Round]:
    return [Round(prior, index, count - done) for done, index in enumerate(prior.schedule(count), 1)]


def run_round(prior: SlicePriorModel, index: int, evidence: Sequence[Evidence]) -> list[tuple[Tensor, Tensor]]:
    """`Round`, on the evidence itself."""
    size, device = evidence[0].planes.shape[-1], evidence[0].planes.device
    answers = evidence[0].planes.new_empty(2, len(evidence), size, size)
    batch = as_batch([one.planes for one in evidence])
    constants = torch.stack([one.constants for one in evidence]).to(next(prior.parameters()).dtype)
    with network_precision(constants.dtype, device):
        for down, keep_down in tiles(size, prior.size_multiple, _HALO):
            for across, keep_across in tiles(size, prior.size_multiple, _HALO):
                planes = batch[..., down, across]
                below, beside = (-side % prior.size_multiple for side in planes.shape[2:])
                planes = pad(planes, [0, beside, 0, below]) if below or beside else planes
                for which, tile in enumerate(prior(planes, constants, index)):
                    answers[which, :, down, across][:, keep_down, keep_across] = tile[:, keep_down, keep_across]
    overstated = _ERROR_IN_COMPANY if prior.config.format_version == 2 else 1.0
    return [
        (step * one.scale, error.exp() * (one.scale * overstated**one.company))
        for step, error, one in zip(*answers, evidence, strict=True)
    ]
