"""Some of an open scan's views, as a scan of their own."""

from dataclasses import replace

import numpy as np

from .pixels.rows import DetectorRows
from .scan import Scan


def some_views(scan: Scan, views: np.ndarray) -> Scan:
    """It shares the files of the circular `scan`, and all its corrections but those that were fitted view by view."""
    angles, frames, found, motion = scan.angles[views], scan.frames.pick(views), scan.inspection, scan.processing.motion
    found = replace(
        found, correction=found.correction.pick(views), usable=found.usable[views], coarse=found.coarse[views]
    )
    processing = replace(
        scan.processing,
        detector=DetectorRows(frames, found.correction, np.argsort(angles)),
        motion=motion if motion.shifts is None else replace(motion, shifts=motion.shifts[views]),
    )
    return replace(scan, angles=angles, planned_angles=angles, frames=frames, inspection=found, processing=processing)
