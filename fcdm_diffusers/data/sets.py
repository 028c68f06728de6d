"""A run's training and validation examples."""

from dataclasses import dataclass
from pathlib import Path

from .examples import Examples, Scans


@dataclass(frozen=True)
class Split:
    """Scans to train on, and others to validate and test on."""

    train: Scans
    validation: Scans
    description: str
    test: Scans | None = None


@dataclass(frozen=True)
class TrainingData:
    train: Examples
    validation: Examples
    validation_with_fill: Examples
    """The same scans and masks as `validation`, with the physics fill even where the model goes without."""
    epoch_size: int
    validation_size: int
    workers: int = 0

    @property
    def cached(self) -> bool:
        return self.train.folder is not None


def training_data(
    split: Split,
    physics_fill: bool,
    ratios: tuple[tuple[float, float], tuple[float, float]],
    sizes: tuple[int, int],
    cache: Path,
    workers: int = 0,
) -> TrainingData:
    """`ratios` and `sizes` are for training and validation. A training size of 0 caches nothing."""
    return TrainingData(
        Examples(split.train, physics_fill, ratios[0], cache if sizes[0] else None),
        Examples(split.validation, physics_fill, ratios[1], cache),
        Examples(split.validation, True, ratios[1], cache),
        sizes[0] or len(split.train),
        sizes[1],
        workers,
    )
