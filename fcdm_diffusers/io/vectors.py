"""A pose for each view, as ASTRA's vectors: from --vectors, or from the record of a filled scan."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.poses import Poses
from ..geometry.trajectory import Trajectory
from ..options.reading import Reading
from .angles.cells import split_lines
from .frames import Angles, Recording
from .text import read_text
from .window import Window

_ORDER = "the source, the detector's middle, the step to the next column and that to the next row, each as x, y, z"


def stated_poses(recording: Recording, how: Reading) -> dict[str, Any] | None:
    """As `Recording.poses`. They take the place of all else that the file says of its geometry."""
    poses = None if how.assume_still or how.pitch is not None or how.laminography is not None else recording.poses
    if how.vectors is not None:
        recording.files.append(path := Path(how.vectors))
        poses = {"vectors": read_vectors(path), "parallel": how.parallel, "in_mm": True}
    if poses is not None:
        if recording.instrument.is_curved:
            raise ValueError("Vectors describe a flat detector, and this scan's is curved.")
        recording.other_geometry, recording.fan, recording.pitch = [], None, None
        recording.instrument = replace(
            recording.instrument.as_one_circle(), flipped_left_right=None, flipped_up_down=None
        )
    return poses


def as_numbers(poses: dict[str, Any]) -> Angles:
    """The views' numbers. They are narrowed as angles are, when frames are left out."""
    return Angles(np.arange(len(poses["vectors"]), dtype=float), "the vectors", "degrees")


def trajectory_of(
    name: str, recording: Recording, poses: dict[str, Any], numbers: Angles, window: Window, how: Reading
) -> Trajectory:
    """Of all the projections that are left, in the pixels of `window`."""
    count, rows, columns = recording.projections.shape
    if len(numbers.values) != count:
        raise ValueError(f"{name} has {count} projections, but vectors for {len(numbers.values)}.")
    vectors = np.array(poses["vectors"], float)[numbers.values.astype(int)].reshape(-1, 4, 3)
    kept = range(0, window.shape[0] * window.row_bin, window.row_bin), window.kept[:: window.bin]
    voxel, shape = how.voxel_size, how.shape
    if voxel is None and "voxel_size" in poses:
        voxel, shape = poses["voxel_size"] * window.bin, shape or [-(-side // window.bin) for side in poses["shape"]]
    trajectory = Trajectory.of(Poses(vectors, rows, columns, poses["parallel"]).window(*kept), shape, voxel)
    instrument = window.instrument(recording.instrument)
    recording.instrument = (
        replace(instrument, sample_pixel_size=trajectory.voxel_size / 1e3) if poses["in_mm"] else instrument
    )
    return trajectory


def read_vectors(path: Path) -> np.ndarray:
    """`(views, 12)`, from a .npy file or a table with a line for each view. Lines above the first are its title."""
    if path.suffix.lower() == ".npy":
        values = np.load(path, allow_pickle=False)
        if values.dtype.kind not in "fiu" or values.shape[1:] not in ((12,), (4, 3)):
            raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}, not (views, 12): {_ORDER}.")
        return values.reshape(-1, 12).astype(float)
    views: list[list[float]] = []
    for row in split_lines(path, enumerate(read_text(path).splitlines(), 1))[1]:
        cells = [cell for cell in row.cells if cell]
        numbers = []
        for cell in cells:
            with suppress(ValueError):
                numbers.append(float(cell.replace(",", ".")))
        if len(numbers) == len(cells) == 12:
            views.append(numbers)
        elif views or len(numbers) > 3:
            raise ValueError(
                f"Line {row.line} of {path} has not 12 numbers but {' '.join(cells)[:200]!r}. Give {_ORDER}."
            )
    if not views:
        raise ValueError(f"{path} has no line of 12 numbers. Give one for each view: {_ORDER}.")
    return np.array(views)
