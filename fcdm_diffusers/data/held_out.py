"""The test splits of the paper's two data sets, to be scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..evaluation.subjects import Subject, evenly_spaced
from .lodopab import LoDoPaB, is_lodopab
from .preparation import Resized, tomobank_split
from .scans import Scans, as_volume


@dataclass(frozen=True)
class HeldOut:
    """`count` evenly spaced slices of a test split, or all. Each is read when its turn comes."""

    name: str
    scans: Scans
    count: int | None = None

    def __len__(self) -> int:
        return min(self.count or len(self.scans), len(self.scans))

    def __iter__(self) -> Iterator[Subject]:
        for index in evenly_spaced(len(self), len(self.scans)):
            scan = as_volume(self.scans[index])
            if not np.ptp(scan.sinograms):
                raise ValueError(f"Slice {index} of the test split of {self.name} is blank, so it has no PSNR.")
            yield Subject(f"{self.name}:{index}", scan.sinograms, scan.angles, scan.center, scan.beam)


def held_out_of(
    paths: Sequence[Path], tomobank: bool, options: dict[str, Any], size: int, count: int | None
) -> HeldOut | None:
    """The split that training holds out, brought to `size` unless that is 0. `None` if `paths` are plain scans."""
    scans: Scans | None
    if folders := [path for path in paths if is_lodopab(path)]:
        if len(paths) > 1 or tomobank:
            raise ValueError(f"{folders[0]} is LoDoPaB-CT, which has a table of its own. Give that folder alone.")
        name, scans = "LoDoPaB-CT", LoDoPaB(folders[0], "test")
    else:
        name, scans = "TomoBank", tomobank_split(paths, options).test if tomobank else None
    return None if scans is None else HeldOut(name, Resized(scans, size) if size else scans, count)
