"""What a writer of slices is told, and what it gives."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...io.record import sidecar_of
from ...io.writing import FLOAT, open_arrays
from ..job import WriteBlock
from ..staging import check_target

_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # what file browsers leave in a folder


@dataclass(frozen=True)
class Stack:
    """All of an output of slices but its voxels."""

    rows: range  # the slices' numbers in the whole volume
    width: int
    dtypes: dict[str, np.dtype]  # by role: "data", and perhaps "std"
    values: str  # such as "attenuation per mm"
    unit: str | None  # such as "1/mm"
    window: tuple[float, float] | None  # the values of 0 and of the maximum, where the data are integers
    voxel_size: tuple[float, float, float] | None  # micrometres along z, y and x
    record: str

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), self.width, self.width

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
        owns: For a format that is a folder: whether a name in one is the format's, and so may be replaced.
        disk_share: The output's size over that of its voxels.
        prepare: Raises if a library is missing.
    """

    create: Callable[[Mapping[str, Path], Stack], AbstractContextManager[WriteBlock]]
    files: Callable[[Path], dict[str, Path]] = with_sidecars
    owns: Callable[[str], object] | None = None
    disk_share: float = 1.0
    prepare: Callable[[], object] = lambda: None

    def check_place(self, path: Path, inputs: list[Path], overwrite: bool) -> None:
        """An empty folder is taken as no folder. One that holds anything but an earlier output is never replaced."""
        if self.owns is None or path.suffix == ".json" or not path.is_dir():
            return check_target(path, inputs, overwrite)
        instead = f"Give a new folder, such as {path / 'slices'}{os.sep}."
        names = {entry.name for entry in path.iterdir()} - _LITTER
        if any(folder.samefile(path) for folder in {above for file in inputs for above in file.resolve().parents}):
            raise ValueError(f"{path} holds the input, which is never changed. {instead}")
        if others := [name for name in names if not self.owns(name)]:
            raise FileExistsError(
                f"{path} holds other files than an earlier output's, such as {min(others)}. {instead}"
            )
        if os.path.ismount(path) or path.samefile(os.curdir) or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"The finished output takes the place of its folder, which {path} cannot give up. {instead}"
            )
        if names and not overwrite:
            raise FileExistsError(f"{path} exists. Give --overwrite to replace it.")


def bare_array(lay_out: Callable[[Path, Stack, str], int]) -> Writer:
    """For a format of one array a file. `lay_out` makes that of a role, and returns the voxels' offset in it."""

    def create(paths: Mapping[str, Path], stack: Stack) -> AbstractContextManager[WriteBlock]:
        paths["record"].write_text(stack.record + "\n")
        return written_in_place(
            {role: (paths[role], lay_out(paths[role], stack, role)) for role in stack.dtypes}, stack
        )

    return Writer(create)


@contextmanager
def written_in_place(places: Mapping[str, tuple[Path, int]], stack: Stack) -> Iterator[WriteBlock]:
    """Writes plain bytes at these offsets of these files."""

    def write(role: str, first: int, block: np.ndarray) -> None:
        with open_arrays({role: places[role]}, stack.shape, stack.dtypes[role]) as arrays:
            arrays[role].write(first, 0, block)

    yield write
