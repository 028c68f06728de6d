"""Loops that numba compiles for the CPU. Each has a twin in plain torch, which runs on every other device."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import torch
from torch import Tensor

from .code_cache import CodeCache

Loop = Callable[..., Any]
inline: Any = numba.njit(inline="always", error_model="numpy")
"""For a part of a compiled loop."""


def runs_compiled(tensor: Tensor) -> bool:
    """Whether `tensor` goes to a compiled loop, and not to its twin."""
    return tensor.is_cpu


def runs_fused(tensor: Tensor) -> bool:
    """Whether `tensor` goes to a kernel of `fused/`, where the loop has one."""
    return tensor.is_cuda and tensor.dtype == torch.float32 and triton_problem(tensor.device) is None


@cache
def triton_problem(device: torch.device) -> str | None:
    """Why Triton cannot run on this GPU, if it cannot."""
    try:
        from .fused.launching import try_a_launch

        try_a_launch(device)
    except Exception as error:  # Drivers and compilers raise errors of every kind.
        return first_line(error)
    return None


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def compiled(function: Loop) -> Loop:
    """Compile on first use, and keep the code on disk if there is a folder that may be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    loop: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):
        loop._cache = CodeCache(function)  # as cache=True would set numba's own
    return loop
