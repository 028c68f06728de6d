"""Frequency-adaptive noise scheduling."""

from .fans import FANSScheduler

__all__ = ["FANSScheduler"]
