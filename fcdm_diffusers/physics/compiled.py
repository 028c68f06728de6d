"""Loops that numba compiles for the CPU. Each has a twin in plain torch, which runs on every other device."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from torch import Tensor

from .code_cache import CodeCache

Loop = Callable[..., Any]
inline: Any = numba.njit(inline="always", error_model="numpy")
"""For a part of a compiled loop."""


def runs_compiled(tensor: Tensor) -> bool:
    """Whether `tensor` goes to a compiled loop, and not to its twin."""
    return tensor.device.type == "cpu"


def compiled(function: Loop) -> Loop:
    """Compile on first use, and keep the code on disk if there is a folder that may be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    loop: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):
        loop._cache = CodeCache(function)  # as cache=True would set numba's own
    return loop
