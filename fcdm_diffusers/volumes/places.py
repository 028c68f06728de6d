"""The names that a run writes to, and whether it may: only what this program wrote is ever replaced or removed."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..io.ownership import LITTER, foreign_file
from ..io.record import PROGRAM
from .report import is_report
from .staging import folder_of


def is_picture(path: Path) -> bool:
    from ..evaluation.figures import is_sheet

    return is_sheet(path)


_EXTRAS: dict[str, tuple[str, tuple[str, ...], Callable[[Path], bool]]] = {
    "preview": ("a PNG picture", (".png",), is_picture),
    "report": ("a web page", (".html", ".htm"), is_report),
}


def check_file(path: Path, is_ours: Callable[[Path], bool], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse to write a file where that would lose something, or could only fail after all the work."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    _check_reach(path, inputs)
    if os.path.lexists(path):
        if path.is_symlink() or not path.is_file() or (path.stat().st_size and not is_ours(path)):
            raise FileExistsError(
                f"{path} exists, and is not as {PROGRAM} wrote it, so it is never replaced. "
                "Give another name, or remove it yourself."
            )
        _check_asked(path, overwrite)


def _check_reach(path: Path, inputs: Sequence[Path]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist, so {path.name} cannot be written.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"There is no permission to write in {path.parent}.")
    if path.exists() and any(path.samefile(file) for file in inputs if file.exists()):
        raise ValueError(f"{path} is part of the input, which is never changed. Give another name.")


def _check_asked(path: Path, overwrite: bool) -> None:
    if not overwrite:
        raise FileExistsError(f"{path} exists. Give --overwrite to replace it.")


@dataclass(frozen=True)
class Places:
    """
    Attributes:
        files: What an output may consist of, by role. The main one, "data", comes last.
        extras: The "preview" and the "report", if they are asked for.
        is_folder: Whether "data" and "std" are folders.
    """

    files: Mapping[str, Path]
    extras: Mapping[str, Path]
    is_folder: bool
    has_std: bool
    inputs: Sequence[Path]
    overwrite: bool

    def check(self) -> Collection[Path]:
        """Refuse what would lose something, and return what is there and will give way."""
        output = self.files["data"]
        if any(file.resolve().is_relative_to(folder_of(output).resolve()) for file in self.inputs[:1]):
            raise ValueError(f"The input lies in {folder_of(output)}, which is for unfinished work. Move it out.")
        taken = [self.files[role] for role in reversed(list(self.files)) if self._takes(role)]
        for role, path in self.extras.items():
            what, suffixes, is_ours = _EXTRAS[role]
            if path.suffix.lower() not in suffixes:
                raise ValueError(f"--{role} writes {what}: end {path.name} in {suffixes[0]}.")
            if any(path.resolve().is_relative_to(one.resolve()) for one in [*self.files.values(), folder_of(output)]):
                raise ValueError(f"{path} would lie within the output, which holds nothing else. Put it beside.")
            check_file(path, is_ours, self.inputs, self.overwrite)
        return [path for path in [*taken, *self.extras.values()] if os.path.lexists(path)]

    def _takes(self, role: str) -> bool:
        """Whether the run needs this name. Error bars that it will not write are removed only if they are ours."""
        path = self.files[role]
        if role == "std" and not self.has_std:
            is_empty = path.is_dir() and not any(path.iterdir())
            if not path.exists() or path.is_symlink() or is_empty or foreign_file(self.files, role):
                return False
        if self.is_folder and role != "record" and path.is_dir() and not path.is_symlink():
            self._check_folder(role, path)
        else:
            check_file(path, lambda _: not foreign_file(self.files, role), self.inputs, self.overwrite)
        return True

    def _check_folder(self, role: str, path: Path) -> None:
        """An empty folder is taken as no folder."""
        instead = f"Give a new folder, such as {path / 'slices'}{os.sep}."
        if any(folder.samefile(path) for folder in {up for file in self.inputs for up in file.resolve().parents}):
            raise ValueError(f"{path} holds the input, which is never changed. {instead}")
        if other := foreign_file(self.files, role):
            raise FileExistsError(
                f"{path} holds other files than an earlier output's, such as {other.relative_to(path)}, so it is "
                "never replaced. Give another name, or move them out."
            )
        if os.path.ismount(path) or path.samefile(os.curdir) or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"The finished output takes the place of its folder, which {path} cannot give up. {instead}"
            )
        if {entry.name for entry in path.iterdir()} - LITTER:
            _check_asked(path, self.overwrite)
