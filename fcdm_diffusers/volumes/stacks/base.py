"""What a writer of slices is told, and what it gives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...io.record import sidecar_of
from ...io.writing import FLOAT, open_arrays
from ..job import WriteBlock


@dataclass(frozen=True)
class Layout:
    """All of an output of slices but its voxels."""

    rows: range  # the slices' numbers in the whole volume
    section: tuple[int, int]  # a slice's shape
    dtypes: dict[str, np.dtype]  # by role: "data", and perhaps "std"
    values: str  # such as "attenuation per mm"
    unit: str | None  # such as "1/mm"
    window: tuple[float, float] | None  # the values of 0 and of the maximum, where the data are integers
    voxel_size: tuple[float, float, float] | None  # micrometres along z, y and x
    record: str
    frames: int | None = None  # of a time series, whose slices are counted through all of them

    @property
    def shape(self) -> tuple[int, ...]:
        return *([self.frames] if self.frames else []), len(self.rows), *self.section

    @property
    def axes(self) -> str:
        return "tzyx" if self.frames else "zyx"

    @property
    def count(self) -> int:
        """Of the slices."""
        return len(self.rows) * (self.frames or 1)

    def scaling(self, role: str) -> tuple[float, float] | None:
        """For integers, the value of 0 and that of one step."""
        if self.window is None or self.dtypes[role] == FLOAT:
            return None
        return self.window[0], (self.window[1] - self.window[0]) / np.iinfo(self.dtypes[role]).max


def with_sidecars(output: Path) -> dict[str, Path]:
    return {"std": output.with_suffix(f".std{output.suffix}"), "record": sidecar_of(output), "data": output}


@dataclass(frozen=True)
class Writer:
    """
    Attributes:
        create: Is given a path for each role of `files`, and takes the blocks of each role in ascending order.
        files: The files or folders that an output may consist of, by role. "data" comes last.
        is_folder: Whether "data" and "std" are folders.
        disk_share: The output's size over that of its voxels.
        prepare: Raises if a library is missing.
    """

    create: Callable[[Mapping[str, Path], Layout], AbstractContextManager[WriteBlock]]
    files: Callable[[Path], dict[str, Path]] = with_sidecars
    is_folder: bool = False
    disk_share: float = 1.0
    prepare: Callable[[], object] = lambda: None


def bare_array(lay_out: Callable[[Path, Layout, str], int]) -> Writer:
    """For a format of one array a file. `lay_out` makes that of a role, and returns the voxels' offset in it."""

    def create(paths: Mapping[str, Path], stack: Layout) -> AbstractContextManager[WriteBlock]:
        paths["record"].write_text(stack.record + "\n")
        return written_in_place(
            {role: (paths[role], lay_out(paths[role], stack, role)) for role in stack.dtypes}, stack
        )

    return Writer(create)


@contextmanager
def written_in_place(places: Mapping[str, tuple[Path, int]], stack: Layout) -> Iterator[WriteBlock]:
    """Writes plain bytes at these offsets of these files."""

    def write(role: str, first: int, block: np.ndarray) -> None:
        with open_arrays({role: places[role]}, (stack.count, *stack.section), stack.dtypes[role]) as arrays:
            arrays[role].write(first, 0, block)

    yield write
