"""Rows in batches. Their tensors get a first axis, and a number of each row is a tensor `(rows, 1, 1)`."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from . import compiled

_T = TypeVar("_T")
_R = TypeVar("_R")
_LARGEST_KEPT = 2**20  # Bytes.


def batched(
    work: Callable[[list[_T]], Iterable[_R]],
    items: Iterable[_T],
    size: int | None = None,
    kind: Callable[[_T], Hashable] = lambda item: None,
) -> Iterator[_R]:
    """A result for each item, in order. `size` are taken at a time, and those of one `kind` go to `work` together.

    Nothing is held once it has been given out, so a chain of such steps keeps only the rows that it still needs.
    """

    def results(batch: list[_T]) -> dict[int, _R]:
        places: dict[Hashable, list[int]] = {}
        for place, item in enumerate(batch):
            places.setdefault(kind(item), []).append(place)
        return {n: one for own in places.values() for n, one in zip(own, work([batch[n] for n in own]), strict=True)}

    stream = iter(items)
    while done := results(list(islice(stream, size))):
        yield from map(done.pop, range(len(done)))


def as_batch(parts: Sequence[Tensor]) -> Tensor:
    """`torch.stack`, which does not copy a batch of one."""
    return torch.stack(list(parts)) if len(parts) > 1 else parts[0][None]


def stacked(rows: Iterable[Iterable[Tensor]]) -> list[Tensor]:
    """A batch for each of the tensors that the rows have."""
    return [as_batch(parts) for parts in zip(*rows, strict=True)]


def stacked_masks(masks: Sequence[Tensor | None]) -> Tensor | None:
    """`None` stands for a mask that holds nothing."""
    nothing = next((torch.zeros_like(mask) for mask in masks if mask is not None), None)
    return None if nothing is None else as_batch([nothing if mask is None else mask for mask in masks])


def per_row(rows: Iterable[Sequence[float]], like: Tensor) -> tuple[Tensor, ...]:
    """A tensor for each of the numbers that the rows have. They go to the device in one copy."""
    return table(np.array(list(rows), float).T[..., None, None], like).unbind()


def centers_of(centers: Sequence[float]) -> float | np.ndarray:
    """The rows' axes, as an array `(rows, 1, 1)` if they differ. Plans are made from them, so they stay on the host."""
    return centers[0] if len(set(centers)) == 1 else np.reshape(centers, (-1, 1, 1))


def table(values: ArrayLike, like: Tensor) -> Tensor:
    """`values` on the device of `like`, and in its precision unless they are whole or masks. Never write to it.

    Every batch of a scan needs the same weights and indices, so a GPU keeps the small ones.
    """
    array = np.asarray(values)
    dtype = like.dtype if array.dtype.kind == "f" else like.dtype.to_complex() if array.dtype.kind == "c" else None
    if like.is_cpu or array.nbytes > _LARGEST_KEPT:
        return torch.as_tensor(array, dtype=dtype, device=like.device)
    return _kept(array.tobytes(), array.dtype, array.shape, dtype, like.device)


@lru_cache(maxsize=256)
def _kept(data: bytes, kind: np.dtype, shape: tuple, dtype: torch.dtype | None, device: torch.device) -> Tensor:
    values = torch.tensor(np.frombuffer(data, kind).reshape(shape), dtype=dtype, device="cpu")
    return values.to(device, non_blocking=device.type == "cuda")


def may_hold(values: Tensor) -> bool:
    """False only if all `values` are zero. A GPU does needless work sooner than it answers, so it is not asked."""
    return not compiled.runs_compiled(values) or bool(values.any())
