"""The learned rounds over a cone-beam volume. Between two of them the whole volume is projected anew."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..geometry.ranges import grown, overlap
from ..models.prior import NEIGHBOURS, SlicePriorModel
from ..physics.volume.solver import ConeSolver, Misfit, Volume
from ..physics.volume.stacks import Stack
from .evidence import OFFSETS, gather_evidence
from .rounds import run_round
from .slices import in_batches
from .unresolved import with_lost_waves


def _round(
    prior: SlicePriorModel, index: int, last: bool, misfit: Misfit, batch_size: int, part: range
) -> list[Tensor]:
    states = {at: misfit[at] for at in overlap(grown(part, NEIGHBOURS), misfit.solver.slices)}
    answers = []
    for batch in in_batches(part, batch_size):
        pairs = [
            (states[at], [(states[at + by], 1.0) if at + by in states else None for by in OFFSETS]) for at in batch
        ]
        evidence = [gather_evidence(*pair, prior.config.format_version) for pair in pairs]
        for pair, (step, error) in zip(pairs, run_round(prior, index, evidence), strict=True):
            answers.append((step, with_lost_waves(error, *pair) if last else error))
    steps, errors = (torch.stack(values).mul_(misfit.solver.grid.plane.disc) for values in zip(*answers, strict=True))
    return [misfit.volume.image.read(part) + steps, steps, errors]


def volume_rounds(
    solver: ConeSolver, volume: Volume, prior: SlicePriorModel, schedule: Sequence[int], batch_size: int = 1
) -> tuple[Volume, Stack]:
    """The volume after the rounds of `schedule`, and what the last one expects of its error."""
    errors: list[Stack] = []
    for done, index in enumerate(solver.work.progress(schedule, "Learned rounds"), 1):
        solver.work.release(*errors)
        misfit = solver.misfit(volume)
        task = partial(_round, prior, index, done == len(schedule), misfit, batch_size)
        image, step, *errors = solver.work.make(task, solver.slices, solver.grid.slice_piece, 3)
        misfit.release()
        solver.work.release(volume.image, volume.step)
        volume = Volume(image, step)
    return volume, errors[0]
