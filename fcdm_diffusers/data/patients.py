"""Plain scans of whole clinical slices, as LoDoPaB-CT has them, with each patient on one side of the split."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import affine_transform

from ..geometry.angles import disc, even_angles, middle
from ..physics import NufftProjector
from .scans import FullScan
from .sets import Split, split_in_three
from .slices import SliceFolder

_PHOTONS, _PEAK = 1e5, 3.0
_FINER = 2  # The object's grid, so that edges fall between the detector's pixels.


@dataclass(frozen=True)
class PatientScans:
    """`size` views of a half turn on `size` columns, of the `members` of `slices`.

    With `count`, there are so many scans, each of a slice that is turned, mirrored, zoomed and shifted at random.
    """

    slices: SliceFolder
    members: Sequence[int]
    size: int
    count: int = 0

    def __len__(self) -> int:
        return self.count or len(self.members)

    def __getitem__(self, index: int) -> FullScan:
        index, grid = range(len(self))[index], _FINER * self.size
        rng, image = np.random.default_rng([4, index]), self.slices[self.members[index % len(self.members)]]
        factor = max(1, min(image.shape) // grid)
        image = torch.nn.functional.avg_pool2d(torch.from_numpy(image)[None], factor)[0].numpy()
        matrix, origin = np.eye(2) * min(image.shape) / grid, (np.array(image.shape) - 1) / 2
        if self.count:
            turn, side = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1])
            matrix @= np.array([[np.cos(turn), -side * np.sin(turn)], [np.sin(turn), side * np.cos(turn)]])
            matrix *= rng.uniform(0.9, 1.2)
            origin += rng.normal(0, 0.02 * min(image.shape), 2)
        placed = affine_transform(image, matrix, origin - matrix.sum(1) * middle(grid), (grid, grid), order=1)
        angles = even_angles(self.size)
        projector = NufftProjector(angles, self.size, size=grid, pixel=1 / _FINER)
        ideal = projector.project(torch.as_tensor(placed * disc(grid), dtype=torch.float32)).numpy()
        counts = rng.poisson(_PHOTONS * np.exp(-ideal * (_PEAK / max(ideal.max(), 1e-30))))
        return FullScan(-np.log(counts / _PHOTONS).astype(np.float32), angles, middle(self.size))


def patient_split(folders: Sequence[Path], size: int, count: int) -> Split:
    """A patient is a subfolder of one of `folders`, or else the files whose names agree up to their last underscore."""
    if not folders or not size:
        raise ValueError("data.patients takes the slices, by --slices, and the size of their scans, by data.resize.")
    slices, patients = SliceFolder(folders), dict[str, list[int]]()
    for index, file in enumerate(slices.files):
        first, *deeper = next(file.relative_to(folder) for folder in folders if file.is_relative_to(folder)).parts
        patients.setdefault(first if deeper else file.stem.rsplit("_", 1)[0], []).append(index)
    sides = split_in_three(sorted(patients), "patient")
    train, validation, test = ([index for name in side for index in patients[name]] for side in sides)
    return Split(
        PatientScans(slices, train, size, count),
        PatientScans(slices, validation, size),
        f"{count} scans of {len(train)} slices of {len(sides[0])} patient(s)",
        PatientScans(slices, test, size),
        f"validation: {', '.join(sides[1])}; test: {', '.join(sides[2])}",
    )
