"""What a checkpoint's networks work on: a slice prior's fill, that of total variation, or none as in the paper."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Protocol

import torch

from ..geometry import Geometry
from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, FEMEModel, SlicePriorModel
from ..models.prior import NEIGHBOURS
from ..physics import projector_named
from . import tv_fill
from .conditioning import Conditioner, describe_literally, describe_slice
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


def conditioners(pipe: Components, geometry: Geometry, projector: str) -> Callable[[Row], Conditioner]:
    """What the denoiser is told of each row."""
    kind = projector_named(projector)
    about = lru_cache(maxsize=1)(partial(tv_fill.PhysicsFill, geometry.angles, geometry.columns, projector=kind))

    def conditioner(row: Row) -> Conditioner:
        if row.fit is not None:
            return partial(describe_slice, row.fit)
        if pipe.config.physics_fill:
            return tv_fill.conditioner(row.views, about(row.center))
        return partial(describe_literally, row.views)

    return conditioner
