"""Choosing a projector."""

from numpy.typing import ArrayLike
from torch import Tensor

from ..geometry.beams import ConeBeam, FanBeam
from .projectors.base import Projector
from .projectors.cone import ConeProjector
from .projectors.fan import FanProjector
from .projectors.parallel import NufftProjector
from .projectors.torch_radon import TorchRadonProjector


def projector_named(name: str) -> type[Projector]:
    kinds: dict[str, type[Projector]] = {"nufft": NufftProjector, "torch-radon": TorchRadonProjector}
    if name not in kinds:
        raise ValueError(f"projector must be one of {tuple(kinds)}, got {name!r}.")
    return kinds[name]


def make_projector(
    angles: ArrayLike,
    columns: int,
    center: float | None = None,
    size: int | None = None,
    pixel: float = 1.0,
    beam: FanBeam | None = None,
    kind: type[Projector] = NufftProjector,
    lean: bool = False,
) -> Projector:
    """A projector along `beam`, or of `kind` for a parallel beam. `lean` is `FanProjector`'s."""
    if beam is None:
        return kind(angles, columns, center, size, pixel)
    if kind is not NufftProjector:
        raise ValueError("A fan or cone beam needs the default projector, 'nufft'.")
    if isinstance(beam, ConeBeam):
        return ConeProjector(angles, columns, center, size, pixel, beam=beam)
    return FanProjector(angles, columns, center, size, pixel, beam=beam, lean=lean)


def fbp(sinograms: Tensor, angles: ArrayLike, center: float | None = None, beam: FanBeam | None = None) -> Tensor:
    """Reconstruct `(..., views, columns)` as `(..., columns, columns)`, with the rotation axis in the middle.

    With a `ConeBeam`, this is FDK of `(..., rows, views, columns)`.
    """
    if beam is not None and beam.source_column is not None and not isinstance(beam, ConeBeam):
        return fbp(sinograms[..., None, :, :], angles, center, ConeBeam.about(beam))[..., 0, :, :]
    return make_projector(angles, sinograms.shape[-1], center, beam=beam).fbp(sinograms)
