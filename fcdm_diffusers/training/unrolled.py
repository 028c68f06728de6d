"""All rounds of the slice prior at once, on whole scans, with gradients from each round through those before it."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.prior_examples import slices_of, sparse_problem, weights_of
from ..data.sets import TrainingData
from ..models.prior import SlicePriorModel
from ..physics.batches import batched
from ..recon.evidence import Slices, gather_evidence
from ..recon.rounds import run_round
from .loop import Batch, Stage
from .losses import doubt_loss
from .prior import ERROR_WEIGHT

_EARLIER_WEIGHT = 0.1  # Of the error after each round but the last, so that fewer rounds still give a good slice.


class _Answer(NamedTuple):
    """A round's for one slice. The errors that it and the guide expect are logarithms, in units of `scale`."""

    step: Tensor
    scale: Tensor
    log_error: Tensor
    guided: Tensor | None


class UnrolledStage(Stage):
    """A batch holds one scan, as `start_of` gives it.

    Gradients pass through the slices, their steps and their corrections, and so through the projector. The stripes,
    scales and statistics that a round is told count as constants. A `guide` serves as in `RoundStage`.
    """

    name = "rounds"
    collate = list

    def __init__(self, prior: SlicePriorModel, guide: SlicePriorModel | None = None) -> None:
        super().__init__()
        self.prior, self.guide = prior, None if guide is None else deepcopy(guide).requires_grad_(False)

    def size_of(self, batch: Batch) -> int:
        return 1

    def _round(self, index: int, slices: Slices) -> list[_Answer]:
        evidence = gather_evidence(slices, self.prior.config.format_version)
        steps, errors = run_round(self.prior, index, evidence)
        with torch.no_grad():
            guided = self.guide and (run_round(self.guide, index, evidence)[1] / evidence.scale).log()
        own = (errors / evidence.scale).log()
        return list(map(_Answer, steps, evidence.scale, own, [None] * len(steps) if guided is None else guided))

    def _rounds(self, scan: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        """Before the rounds and after each: the mean square error in units of the peak, and its prediction's loss."""
        problem = sparse_problem(scan)
        images, steps, truths = (slices_of(scan, name) for name in ("image", "step", "truth"))
        states = problem.with_neighbours(images, steps)
        weights = [weights_of(scan, problem, state)[0] for state, _ in states]
        area = torch.stack([weight.sum() for weight in weights]).sum()
        peak = max(unit * float(truth.max() - truth.min()) for unit, truth in zip(problem.units, truths, strict=True))

        def left(images: list[Tensor]) -> Tensor:
            parts = zip(problem.units, weights, images, truths, strict=True)
            squares = [(unit / peak) ** 2 * (weight * (x - truth).square()).sum() for unit, weight, x, truth in parts]
            return torch.stack(squares).sum() / area

        yield left(images), area.new_zeros(())
        for index in range(len(self.prior.rounds)):
            states = problem.with_neighbours(images, steps) if index else states
            answers = list(batched(partial(self._round, index), states, kind=lambda pair: len(pair[0].image)))
            steps = [one.step * state.grid.disc for one, (state, _) in zip(answers, states, strict=True)]
            images = [image + step for image, step in zip(images, steps, strict=True)]
            doubts = (
                (weight * doubt_loss((x - truth) / one.scale, one.log_error, one.guided)).sum()
                for weight, x, truth, one in zip(weights, images, truths, answers, strict=True)
            )
            yield left(images), torch.stack(list(doubts)).sum() / area

    def losses(self, batch: Batch, generator: torch.Generator) -> dict[str, Tensor]:
        with torch.autocast(batch["views"].device.type, enabled=False):  # The projectors need all of float32.
            errors, doubts = (torch.stack(part) for part in zip(*self._rounds(batch), strict=True))
        shares = (errors[1:] / errors[0]).log()  # The logarithm weighs each scan as a mean of PSNRs does.
        loss = shares[-1] + _EARLIER_WEIGHT * shares[:-1].sum() + ERROR_WEIGHT * doubts.sum()
        return {"loss": loss, "error_left": shares[-1].detach().exp()}

    @torch.no_grad()
    def validate(self, data: TrainingData, device: torch.device) -> dict[str, float]:
        """The scans' mean PSNR in dB after the last round, and before the first."""
        scores = []
        for number in range(data.validation_size):
            scan = {name: part.to(device) for name, part in data.validation.whole(number).items()}
            scores.append(torch.stack([error for error, _ in self._rounds(scan)]).log10() * -10)
        before, *_, after = torch.stack(scores).mean(0).tolist()
        return {"psnr": round(after, 3), "input_psnr": round(before, 3)}
