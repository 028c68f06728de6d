"""Loops that numba compiles for the CPU. Each has a twin in plain torch, which runs on every other device."""

from collections.abc import Callable
from typing import Any

import numba
from torch import Tensor

Loop = Callable[..., Any]
inline: Any = numba.njit(inline="always", error_model="numpy")
"""For a part of a compiled loop."""


def runs_compiled(tensor: Tensor) -> bool:
    """Whether `tensor` goes to a compiled loop, and not to its twin."""
    return tensor.device.type == "cpu"


def compiled(function: Loop) -> Loop:
    """Compile on first use, and keep the code on disk if there is a folder that may be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
