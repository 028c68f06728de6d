"""Faster convolutions, with their gradients, for training on a CPU in float32. They equal torch's up to rounding."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, linear
from torch.overrides import TorchFunctionMode

from ..models.prior_kernels import FILTER_TRANSFORM, SPAN
from ..physics.compiled import runs_compiled
from ..physics.projectors.simd import LANES
from . import winograd

_TO_FILTERS = torch.tensor(np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM), dtype=torch.float32)
_MOST_FILTERS = 2**15  # More would not stay in the cache.


def _by_images(kernel: Callable[..., Any], *batches: Tensor) -> list[Any]:
    """Run `kernel` on a share of the images for each of torch's threads, with their channels last."""
    arrays = (batch.detach().permute(0, 2, 3, 1).contiguous().numpy() for batch in batches)
    shares = [np.array_split(array, torch.get_num_threads()) for array in arrays]
    if len(shares[0]) == 1:
        return list(map(kernel, *shares))
    with ThreadPoolExecutor(len(shares[0])) as pool:
        return list(pool.map(kernel, *shares))


def _filters(weight: Tensor) -> np.ndarray:
    """`(36, inputs, outputs)`."""
    return (_TO_FILTERS @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(SPAN**2, -1, len(weight)).numpy()


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, features: Tensor, weight: Tensor) -> Tensor:
        shape, filters = (len(features), len(weight), *features.shape[2:]), _filters(weight)
        out = torch.empty(shape, dtype=torch.float32, device="cpu", memory_format=torch.channels_last).zero_()
        _by_images(lambda given, to: winograd.convolve(given, filters, to), features, out)
        context.save_for_backward(features, weight)
        return out

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        features, weight = context.saved_tensors
        of_features = torch.zeros_like(features, memory_format=torch.channels_last)
        kernel = partial(winograd.gradients, _filters(weight.transpose(0, 1)))
        of_filters = torch.from_numpy(reduce(np.add, _by_images(kernel, features, gradient, of_features)))
        of_weight = (_TO_FILTERS.T @ of_filters.flatten(1)).view(3, 3, *of_filters.shape[1:])
        return of_features, of_weight.permute(3, 2, 0, 1)


def _suits_winograd(features: Tensor, weight: Tensor) -> bool:
    """Whether the loops take these, and are faster than torch."""
    outputs, inputs = weight.shape[:2]
    whole_vectors = LANES >= 8 and not outputs % LANES and not inputs % LANES
    return whole_vectors and outputs * inputs <= _MOST_FILTERS and len(features) >= torch.get_num_threads()


def _convolve(
    features: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    """`conv2d`. Where the kernel is its own stride, it is one product of matrices."""
    side = weight.shape[-1]

    def both(given: Any, value: int) -> bool:
        return given in (value, (value, value))

    plain = groups == 1 and both(dilation, 1) and weight.shape[-2] == side and features.ndim == 4
    if plain and runs_compiled(features) and features.dtype == torch.float32 and not torch.is_autocast_enabled("cpu"):
        if side == 3 and both(stride, 1) and both(padding, 1) and _suits_winograd(features, weight):
            out = _Winograd.apply(features, weight)
            return out if bias is None else out.add_(bias[:, None, None])
        if both(stride, side) and both(padding, 0) and not any(n % side for n in features.shape[2:]):
            cells = features.permute(0, 2, 3, 1).unflatten(2, (-1, side)).unflatten(1, (-1, side)).transpose(2, 3)
            return linear(cells.flatten(3), weight.permute(0, 2, 3, 1).flatten(1), bias).permute(0, 3, 1, 2)
    return conv2d(features, weight, bias, stride, padding, dilation, groups)


class FastConvolutions(TorchFunctionMode):
    """Within this context, `conv2d` takes the faster way where there is one."""

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        return (_convolve if function is conv2d else function)(*arguments, **keywords or {})
