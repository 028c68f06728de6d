"""Parallel-beam geometry, projection, axis finding and the physics fill. Knows no diffusers and no files."""

from .axis import find_center
from .projector import NufftProjector, Projector, fbp
from .torch_radon import TorchRadonProjector

__all__ = ["NufftProjector", "Projector", "TorchRadonProjector", "fbp", "find_center"]


def projector_named(name: str) -> type[Projector]:
    kinds: dict[str, type[Projector]] = {"nufft": NufftProjector, "torch-radon": TorchRadonProjector}
    if name not in kinds:
        raise ValueError(f"projector must be one of {tuple(kinds)}, got {name!r}.")
    return kinds[name]
