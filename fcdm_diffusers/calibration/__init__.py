"""What the views say of the instrument: its geometry, its beam and its detector. Knows no networks and no files."""

from .arrays import CalibratedScan, calibrate
from .findings import Finding, Kind
from .result import Calibration, MisfitError

__all__ = ["CalibratedScan", "Calibration", "Finding", "Kind", "MisfitError", "calibrate"]
