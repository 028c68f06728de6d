"""How each format of checkpoint makes its physics fill. `fill_of` is the one place that chooses between them."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, Protocol

import torch

from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel, SlicePriorModel
from ..models.prior import NEIGHBOURS
from ..physics import Projector
from ..physics.solver import SliceSolver
from . import tv_fill
from .conditioning import Conditioner, describe_literally, describe_slice
from .slices import Row, coarse_pass, learned_rounds


class Components(Protocol):
    """A pipeline, as the steps of its call see it."""

    vae: BFDCAutoencoderKL
    unet: FCDMUNet2DModel
    mask_encoder: FEMEModel
    scheduler: Any
    prior: SlicePriorModel | None
    config: Any
    device: torch.device


class PriorFill:
    """From format 2 on: a coarse TV pass and the prior's learned rounds make a slice, which is projected."""

    def __init__(self, prior: SlicePriorModel) -> None:
        self.prior, self.rounds, self.most_rounds = prior, prior.config.num_rounds, prior.most_rounds

    def require(self, what: str) -> None:
        """Refuse `what` if there is no slice prior to do it."""

    def reach(self, rounds: int | None) -> int:
        return NEIGHBOURS * (rounds or self.rounds)

    def slices(
        self, rows: Iterable[Row], solver: SliceSolver, rounds: int, adjacent: range | None, batch_size: int
    ) -> Iterator[Row]:
        return learned_rounds(coarse_pass(rows, solver, batch_size), self.prior, rounds, adjacent, batch_size)

    def conditioners(self, solver: SliceSolver, kind: type[Projector]) -> Callable[[Row], Conditioner]:
        def conditioner(row: Row) -> Conditioner:
            assert row.estimate is not None
            return partial(describe_slice, row.estimate, solver)

        return conditioner


class Format1Fill:
    """Each row alone, as a parallel beam: by total variation or, in the paper's own form, not at all."""

    rounds = most_rounds = 0

    def __init__(self, by_total_variation: bool) -> None:
        self._by_total_variation = by_total_variation

    def require(self, what: str) -> None:
        raise ValueError(
            f"This checkpoint has format 1, with no slice prior, so it cannot do what was asked ({what}). "
            "Use fcdm-small, or a checkpoint trained with train_prior.py."
        )

    def reach(self, rounds: int | None) -> int:
        return 0

    def slices(self, rows: Iterable[Row], *_: object) -> Iterator[Row]:
        return iter(rows)

    def conditioners(self, solver: SliceSolver, kind: type[Projector]) -> Callable[[Row], Conditioner]:
        if not self._by_total_variation:
            return lambda row: partial(describe_literally, row.views)
        about = lru_cache(maxsize=1)(partial(tv_fill.PhysicsFill, solver.angles, solver.columns, projector=kind))
        return lambda row: tv_fill.conditioner(row.views, about(row.center))


def fill_of(pipe: Components) -> PriorFill | Format1Fill:
    return Format1Fill(pipe.config.physics_fill) if pipe.prior is None else PriorFill(pipe.prior)
