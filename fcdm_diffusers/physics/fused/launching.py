"""What the kernels share: their decorator, their launch, and the way of small tables to the device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes. Triton would compile anew for each that is 1 or divides by 16."""
    sizes = [name for name, kind in function.__annotations__.items() if kind is int]
    return triton.jit(function, do_not_specialize=sizes)


def launch(function: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """On the GPU of the first argument, which need not be the current one. All tensors are contiguous."""
    if all(grid):
        with torch.cuda.device_of(arguments[0]):
            function[grid](*arguments, **constants)


def uploaded(table: np.ndarray, like: Tensor) -> Tensor:
    """In float32, without waiting for the work that the device has queued."""
    return torch.from_numpy(np.ascontiguousarray(table, np.float32)).to(like.device, non_blocking=True)


@kernel
def _nothing(value: tl.tensor) -> None:
    pass


def try_a_launch(device: torch.device) -> None:
    """Raises if Triton lacks a C compiler, a driver or support for this GPU."""
    launch(_nothing, (1,), torch.zeros(1, device=device))
