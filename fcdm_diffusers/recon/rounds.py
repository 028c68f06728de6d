"""A learned round: the slice prior's answer to its evidence."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor
from torch.nn.functional import pad

from ..models.prior import SlicePriorModel
from ..physics.batches import as_batch
from .evidence import Evidence, Slices, gather_evidence
from .precision import network_precision
from .tiles import tiles
from .unresolved import with_lost_waves

_HALO = 48
_ERROR_IN_COMPANY = 0.8  # With all neighbours, the error of a prior of format 2 is this share of what it predicts.


class Learned(Protocol):
    """Any learned round."""

    @property
    def remaining(self) -> int:
        """How many rounds that look at neighbours come after this one."""

    def __call__(self, slices: Slices) -> list[tuple[Tensor, Tensor]]: ...


@dataclass(frozen=True)
class Round:
    prior: SlicePriorModel
    index: int
    remaining: int

    def __call__(self, slices: Slices) -> list[tuple[Tensor, Tensor]]:
        """The change of each slice and its expected error afterwards."""
        evidence = gather_evidence(slices, self.prior.config.format_version)
        steps, errors = run_round(self.prior, self.index, evidence)
        if not self.remaining:
            errors = with_lost_waves(errors, as_batch([one.image for one, _ in slices]), evidence.lost())
        return list(zip(steps, errors, strict=True))


def rounds_of(prior: SlicePriorModel, count: int) -> list[Round]:
    return [Round(prior, index, count - done) for done, index in enumerate(prior.schedule(count), 1)]


def run_round(prior: SlicePriorModel, index: int, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """`Round`, on the evidence itself. The changes and the errors are each `(rows, size, size)`."""
    batch, constants = evidence.planes, evidence.constants.to(next(prior.parameters()).dtype)
    size, device = batch.shape[-1], batch.device
    answers = batch.new_empty(2, len(batch), size, size)
    with network_precision(constants.dtype, device):
        for down, keep_down in tiles(size, prior.size_multiple, _HALO):
            for across, keep_across in tiles(size, prior.size_multiple, _HALO):
                planes = batch[..., down, across]
                below, beside = (-side % prior.size_multiple for side in planes.shape[2:])
                planes = pad(planes, [0, beside, 0, below]) if below or beside else planes
                for which, tile in enumerate(prior(planes, constants, index)):
                    answers[which, :, down, across][:, keep_down, keep_across] = tile[:, keep_down, keep_across]
    overstated = _ERROR_IN_COMPANY if prior.config.format_version == 2 else 1.0
    return answers[0] * evidence.scale, answers[1].exp() * (evidence.scale * overstated**evidence.company)
