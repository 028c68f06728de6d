"""A round of the slice prior on an x86 CPU, without gradients. `RoundNet.forward` is its twin.

The denoiser borrows its 3 × 3 convolution.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, relu, silu

from ..physics import compiled
from ..physics.projectors.simd import HAS_BFLOAT16
from ..physics.threads import share_out
from . import prior_kernels as kernels
from .prior_kernels import LANES, PIXELS, TILE

_ENDINGS: dict[Any, int] = {relu: kernels.RELU, silu: kernels.SILU}
_ARRANGED: WeakKeyDictionary[nn.Module, tuple[Tensor, torch.dtype, np.ndarray]] = WeakKeyDictionary()
_LEAST_ROWS_A_THREAD = 8


def _takes(features: Tensor, weight: Tensor) -> bool:
    """Whether the loops can run on these, and are faster than torch, which they are not beside AMX."""
    return (
        compiled.runs_compiled(features)
        and not torch.is_grad_enabled()
        and weight.dtype == torch.float32
        and weight.device == features.device
        and LANES >= 8
        and not getattr(torch.cpu, "_is_amx_tile_supported", bool)()
    )


def _feature_type() -> torch.dtype:
    """Under autocast to bfloat16 it is that, if the processor multiplies it."""
    halved = HAS_BFLOAT16 and torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") == torch.bfloat16
    return torch.bfloat16 if halved else torch.float32


def suits(net: Any, planes: Tensor) -> bool:
    """Whether the loops take this round and these planes."""
    convolutions = [one for one in net.modules() if isinstance(one, nn.Conv2d) and one is not net.head]
    multiple = 2 ** len(net.down_blocks)
    return (
        _takes(planes, net.head.weight)
        and planes.dtype == torch.float32
        and planes.shape[1] == net.fold.in_channels
        and all(side % multiple == 0 and side >= PIXELS * max(multiple, 4) for side in planes.shape[2:])
        and all(one.out_channels % LANES == 0 for one in convolutions)
    )


def run(net: Any, planes: Tensor, constants: Tensor) -> tuple[Tensor, Tensor]:
    answers = planes.new_empty(len(planes), 2, *planes.shape[2:])
    dtype = _feature_type()
    with torch.autocast("cpu", enabled=False):
        for one, code, answer in zip(planes.detach(), net.code(constants.float()), answers, strict=True):
            _run_one(net, one, code, answer, dtype)
    return answers[:, 0], answers[:, 1]


def convolve(convolution: Any, features: Tensor, shift: Tensor) -> Tensor:
    """A padded 3 × 3 `convolution` of a batch, plus a `shift` of `(batch, channels)`. Any device and type will do."""
    (_, inputs, height, width), outputs = features.shape, convolution.out_channels
    dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32
    plain = type(convolution) is nn.Conv2d and inputs == convolution.in_channels
    plain = plain and features.dtype == dtype == _feature_type()
    if not plain or not _takes(features, convolution.weight) or inputs % LANES or outputs % LANES:
        return convolution(features).add_(shift[..., None, None])
    source, results = _Image.empty(height, width, inputs, features.dtype), []
    for one, bias in zip(features, shift.float() + convolution.bias, strict=True):
        source.inside.copy_(one.permute(1, 2, 0))
        out = _Image.empty(height, width, outputs, features.dtype)
        _convolve(convolution, source, bias.numpy(), kernels.BIAS, out)
        results.append(out.inside)
    return (torch.stack(results) if len(results) > 1 else results[0][None]).permute(0, 3, 1, 2)


class _Image(NamedTuple):
    """Features with their channels last, within the border of zeros that `kernels.convolve` needs."""

    bordered: Tensor
    inside: Tensor

    @classmethod
    def empty(cls, height: int, width: int, channels: int, dtype: torch.dtype) -> "_Image":
        shape = height + -height % TILE + 2, width + -width % TILE + 2, channels
        values = _array(bordered := torch.empty(shape, dtype=dtype, device="cpu"))
        values[0] = values[height + 1 :] = values[:, 0] = values[:, width + 1 :] = 0
        return cls(bordered, bordered[1 : height + 1, 1 : width + 1])


def _run_one(net: Any, planes: Tensor, code: Tensor, answer: Tensor, dtype: torch.dtype) -> None:
    (_, height, width), values = planes.shape, planes.contiguous().numpy()
    levels = [
        _Image.empty(height >> n, width >> n, layer.out_channels, dtype)
        for n, layer in enumerate([net.fold, *net.downsamplers], 1)
    ]
    top = _array(levels[0].bordered)
    _by_rows(kernels.fold, height // 2, values, _weights(net.fold, dtype, by_input=True), _bias(net.fold), top)
    for n, blocks in enumerate(net.down_blocks):
        if n:
            _mix(net.downsamplers[n - 1], _cells(levels[n - 1].inside), levels[n].inside, adding=False)
        _apply_blocks(blocks, levels[n], code)
    for doubling, blocks in zip(reversed(net.upsamplers), reversed(net.up_blocks), strict=True):
        _mix(doubling, levels.pop().inside, _cells(levels[-1].inside), adding=True)
        _apply_blocks(blocks, levels[-1], code)
    head = _weights(net.head, dtype), _bias(net.head)
    _by_rows(kernels.answer, height // 2, top, *head, values, np.array(net.gated), answer.numpy())


def _cells(image: Tensor) -> Tensor:
    """`(height, width, channels)` as `(height / 2, width / 2, 2, 2, channels)`."""
    return image.unflatten(1, (-1, 2)).unflatten(0, (-1, 2)).transpose(1, 2)


def _apply_blocks(blocks: Any, level: _Image, code: Tensor) -> None:
    height, width, _ = level.inside.shape
    for block in blocks:
        hidden = _Image.empty(height, width, block.first.out_channels, level.inside.dtype)
        bias = linear(code, block.threshold.weight, block.threshold.bias).numpy()
        _convolve(block.first, level, bias, _ENDINGS[block.activation], hidden)
        _convolve(block.second, hidden, bias, kernels.ADD, level)


def _convolve(convolution: Any, source: _Image, bias: np.ndarray, ending: int, out: _Image) -> None:
    height, width, _ = source.inside.shape
    given = _array(source.bordered), _weights(convolution, source.inside.dtype), bias, ending
    _by_rows(kernels.convolve, -(-height // TILE), *given, _array(out.bordered), height, width)


def _mix(convolution: Any, source: Tensor, out: Tensor, adding: bool) -> None:
    """A convolution whose kernel is its stride, between `(height, width, ...)` of any strides."""
    weights, (inputs, sources), (outputs, places) = _weights(convolution, source.dtype), _memory(source), _memory(out)
    sources = sources[:: len(sources) // len(weights)].copy()
    given = inputs, source.stride()[:2], sources, weights, _bias(convolution), adding, outputs, out.stride()[:2]
    _by_rows(kernels.mix, len(out), out.shape[1], *given, places[::LANES].copy())


def _memory(cells: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The flat memory of `(height, width, ...)`, and the places in it of the first cell's values."""
    length = 1 + sum((size - 1) * stride for size, stride in zip(cells.shape, cells.stride(), strict=True))
    return _array(cells.as_strided((length,), (1,))), _places(cells.shape[2:], cells.stride()[2:])


@lru_cache(maxsize=64)
def _places(shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    return np.array(strides) @ np.indices(shape).reshape(len(shape), -1)


def _array(values: Tensor) -> np.ndarray:
    return (values.view(torch.int16) if values.dtype == torch.bfloat16 else values).numpy()


def _bias(convolution: Any) -> np.ndarray:
    return np.concatenate([convolution.bias.detach().numpy(), np.zeros(LANES, np.float32)])


def _weights(convolution: Any, dtype: torch.dtype, by_input: bool = False) -> np.ndarray:
    """As the loops take them. They are compared, since an optimiser may change them and leave no other trace."""
    stored, known = convolution.weight.detach(), _ARRANGED.get(convolution)
    if known is None or known[1] != dtype or not np.array_equal(known[0].numpy(), stored.numpy()):
        weight = stored if by_input else stored.permute(0, 2, 3, 1)
        if convolution.kernel_size == (3, 3):
            transform = weight.new_tensor(np.kron(kernels.FILTER_TRANSFORM, kernels.FILTER_TRANSFORM))
            with torch.autocast("cpu", enabled=False):
                arranged = (transform @ weight.permute(1, 2, 3, 0).reshape(9, -1)).view(36, -1, len(weight))
        else:
            arranged = pad(weight.flatten(1).T, [0, -len(weight) % LANES]).contiguous()
        if dtype == torch.bfloat16:  # Those of two inputs share a word.
            arranged = arranged.to(dtype).unflatten(-2, (-1, 2)).mT.contiguous().view(torch.float32)[..., 0]
        _ARRANGED[convolution] = known = stored.clone(), dtype, arranged.numpy()
    return known[2]


def _by_rows(kernel: Callable[..., None], rows: int, *arguments: Any) -> None:
    """The result does not depend on the number of threads."""
    share_out(lambda run: kernel(run.start, run.stop, *arguments), rows, _LEAST_ROWS_A_THREAD)
