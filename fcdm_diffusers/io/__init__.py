"""Scans as instruments save them: one reader a format, all giving one `Scan`, and the writers of filled volumes."""

from .curved import flatten
from .opening import open_scan
from .scan import Scan, ScanWarning

__all__ = ["Scan", "ScanWarning", "flatten", "open_scan"]
