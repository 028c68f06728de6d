"""What a checkpoint's networks work on: a slice prior's fill, that of total variation, or none as in the paper."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Protocol

import torch

from ..geometry import Geometry
from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel, SlicePriorModel
from ..models.prior import NEIGHBOURS
from ..physics import projector_named
from ..physics.batches import stacked
from . import tv_fill
from .conditioning import Condition, Conditioner, Sheet, describe_literally, describe_slices
from .rows import Row


class Components(Protocol):
    """A pipeline, as the steps of its call see it."""

    vae: BFDCAutoencoderKL
    unet: FCDMUNet2DModel
    mask_encoder: FEMEModel
    scheduler: Any
    prior: SlicePriorModel | None
    config: Any
    device: torch.device


def form_without_prior(pipe: Components) -> str:
    """In words that follow "has"."""
    return "format 1, which fills by total variation" if pipe.config.physics_fill else "the paper's literal form"


def require_prior(pipe: Components, what: str) -> None:
    if pipe.prior is None:
        raise ValueError(
            f"This checkpoint has {form_without_prior(pipe)}, with no slice prior, so it cannot do what was asked "
            f"({what}). Use fcdm-small, or a checkpoint trained with train_prior.py."
        )


def reach_of(pipe: Components, rounds: int | None) -> int:
    """How many adjacent rows on either side a row's result depends on."""
    return 0 if pipe.prior is None else NEIGHBOURS * (rounds or pipe.prior.config.num_rounds)


def conditioners(pipe: Components, geometry: Geometry, projector: str) -> Callable[[Sequence[Row]], Conditioner]:
    """What the denoiser is told of a batch of rows, none of them blank."""
    kind = projector_named(projector)
    about = lru_cache(maxsize=1)(partial(tv_fill.PhysicsFill, geometry.angles, geometry.columns, projector=kind))

    def conditioner(rows: Sequence[Row]) -> Conditioner:
        if fits := [row.fit for row in rows if row.fit]:
            return partial(describe_slices, fits, knows_wedges=bool(pipe.prior and pipe.prior.wedge))
        if pipe.config.physics_fill:
            return partial(_one_by_one, [tv_fill.conditioner(row.views, about(row.center)) for row in rows])
        return partial(_one_by_one, [partial(describe_literally, row.views) for row in rows])

    return conditioner


def _one_by_one(rows: Sequence[Conditioner], sheet: Sheet) -> Condition:
    each = (describe(sheet) for describe in rows)
    return Condition(*stacked((one.base, one.scale, one.maps, one.per_view, one.per_column) for one in each))
