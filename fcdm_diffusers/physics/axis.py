"""The public names of the search for the axis. It is part of `calibration`, which builds on this package."""

from importlib import import_module
from typing import Any

__all__ = ["AxisFit", "find_center", "find_geometry", "fit_axis"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("..calibration.axis", __package__), name)
