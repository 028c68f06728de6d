"""The paper's preparation of its data sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import shift
from torch.nn.functional import interpolate

from ..geometry.angles import arc_order, middle
from .recorded import RecordedSlices, open_all
from .scans import FullScan, Scans, as_volume
from .sets import Split, split_in_three


def prepare_tomobank(scan: FullScan) -> FullScan:
    """Remove stripes, move the axis to the detector's middle, and scale to [0, 1]."""
    try:
        from algotom.prep.removal import remove_all_stripe, remove_stripe_based_sorting
    except ImportError as error:
        raise ImportError("Stripe removal takes Algotom: install the `datasets` extra.") from error
    order, columns = arc_order(scan.angles), scan.sinogram.shape[1]
    # Algotom's filters expect transmission; their default windows are for detectors of 2,000 columns.
    large, small = (max(5, round(size * columns / 2000)) | 1 for size in (51, 21))
    transmission = np.exp(-scan.sinogram[order])
    try:
        transmission = remove_all_stripe(transmission, la_size=large, sm_size=small)
    except ValueError:  # Its search for dead and wide stripes gives up where neighbouring columns are too alike.
        transmission = remove_stripe_based_sorting(transmission, small)
    sinogram = shift(-np.log(np.maximum(transmission, 1e-6)), (0, middle(columns) - scan.center), mode="nearest")
    sinogram = (sinogram - sinogram.min()) / (np.ptp(sinogram) or 1)
    return FullScan(sinogram.astype(np.float32), scan.angles[order], middle(columns), beam=scan.beam)


def tomobank_split(paths: Sequence[Path], options: dict[str, Any]) -> Split:
    """All slices of a scan stay on one side."""
    train, validation, test = split_in_three(open_all(sorted(paths, key=lambda path: path.name), options), "scan")
    names = [", ".join(scan.path.name for scan, _ in side) for side in (validation, test)]
    return Split(
        RecordedSlices(train, prepare_tomobank),
        RecordedSlices(validation, prepare_tomobank),
        f"{len(train)} scan(s) prepared as TomoBank's",
        RecordedSlices(test, prepare_tomobank),
        f"validation: {names[0]}; test: {names[1]}",
    )


@dataclass(frozen=True)
class Resized:
    """Scans with `size` columns and at most `size` views. Views are picked, not blended, so each stays a true one."""

    scans: Scans
    size: int

    def __len__(self) -> int:
        return len(self.scans)

    def __getitem__(self, index: int) -> FullScan:
        scan = as_volume(self.scans[index]).middle()
        views, columns = scan.sinogram.shape
        rows = arc_order(scan.angles)[np.unique(np.arange(self.size) * views // self.size)]

        def resized(sinogram: np.ndarray) -> np.ndarray:
            picked = torch.as_tensor(sinogram[rows], dtype=torch.float32)[None, None]
            return interpolate(picked, (len(rows), self.size), mode="bicubic", antialias=True)[0, 0].numpy()

        expected = None if scan.expected is None else resized(scan.expected)
        center = (scan.center + 0.5) * self.size / columns - 0.5
        beam = scan.beam and replace(scan.beam, pixel_size=scan.beam.pixel_size * columns / self.size)
        return FullScan(resized(scan.sinogram), scan.angles[rows], center, expected, beam)
