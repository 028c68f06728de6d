"""A run's training and validation examples."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .scans import Scans

_T = TypeVar("_T")


@dataclass(frozen=True)
class Split:
    """Scans to train on, and others to validate and test on."""

    train: Scans
    validation: Scans
    description: str  # for the checkpoint's record, so it names no scan or patient
    test: Scans | None = None
    names: str = ""  # of those that are held out, which are only printed


def split_in_three(items: Sequence[_T], what: str) -> tuple[list[_T], list[_T], list[_T]]:
    """80% to train on, 10% to validate and 10% to test, by a fixed shuffle."""
    if len(items) < 3:
        raise ValueError(f"Splitting by {what} into training, validation and test takes at least 3, got {len(items)}.")
    shuffled = [items[index] for index in np.random.default_rng(0).permutation(len(items))]
    tenth = max(1, round(len(items) / 10))
    return shuffled[2 * tenth :], shuffled[tenth : 2 * tenth], shuffled[:tenth]


@dataclass(frozen=True)
class TrainingData:
    """`train` and `validation` are `Examples`, or `PriorExamples` for a round of the prior."""

    train: Any
    validation: Any
    epoch_size: int
    validation_size: int
    workers: int = 0
    validation_with_fill: Any = None
    """The same scans and masks as `validation` with the physics fill, where the model goes without."""

    @property
    def cached(self) -> bool:
        return self.train.folder is not None


def collate(examples: list[Any]) -> list[dict[str, Tensor]]:
    """Stack the examples' fields, in one group for each shape."""
    groups: dict[torch.Size, list[Any]] = {}
    for example in examples:
        groups.setdefault(example.residual.shape, []).append(example)
    names = [field.name for field in fields(examples[0])]
    return [{name: torch.stack([getattr(one, name) for one in group]) for name in names} for group in groups.values()]
