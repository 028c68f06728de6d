"""Metrics, baselines, the self-check and comparison pictures."""

from .figures import save_comparison
from .selfcheck import SelfCheck, self_check

__all__ = ["SelfCheck", "save_comparison", "self_check"]
