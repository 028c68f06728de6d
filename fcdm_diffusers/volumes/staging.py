"""The folder beside an output where its finished rows wait, so that an interrupted run can go on."""

import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.fcdm-partial")


def check_target(path: Path, inputs: list[Path], overwrite: bool) -> None:
    """Refuse to write where that would lose something, or could only fail after all the work."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist, so {path.name} cannot be written.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"There is no permission to write in {path.parent}.")
    if path.exists() and any(path.samefile(file) for file in inputs):
        raise ValueError(f"{path} is part of the input, which is never changed. Give another name.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. Give --overwrite to replace it.")


def was_publishing(output: Path) -> bool:
    return (folder_of(output) / "publishing").exists()


def _with_work(folder: Path) -> set[Path]:
    """Those of its folders that hold finished rows, or an engine's own files."""
    return {path.parent for path in folder.glob("*/*") if path.name != "findings.json" and path.suffix != ".draft"}


@contextmanager
def claimed(output: Path) -> Iterator[None]:
    """Keep other runs off this output. Afterwards the folder goes, unless it holds work to resume."""
    folder = folder_of(output)
    folder.mkdir(exist_ok=True)
    lock = FileLock(folder / "lock", timeout=0)
    try:
        with suppress(NotImplementedError):  # some cluster file systems have no locks
            lock.acquire()
    except Timeout as error:
        raise OSError(f"Another run is writing {output}. Wait for it, or give another name.") from error
    try:
        yield
    finally:
        unfinished = _with_work(folder)
        lock.release()
        if not unfinished:
            shutil.rmtree(folder, ignore_errors=True)


class Staging:
    """The work towards one output from one input with one set of settings, all of which `digest` stands for."""

    def __init__(self, output: Path, digest: str) -> None:
        self.output, self.folder = output, folder_of(output) / digest

    def others(self) -> list[Path]:
        """Work from another input or other settings. It is kept until the output is whole, in case of a typo."""
        return sorted(_with_work(self.folder.parent) - {self.folder})

    def drop_drafts(self) -> None:
        for draft in self.folder.glob("*.draft"):
            if draft.is_dir() and not draft.is_symlink():
                shutil.rmtree(draft)
            else:
                draft.unlink()

    def load_findings(self) -> Any:
        try:
            return dict(json.loads((self.folder / "findings.json").read_text()))
        except (FileNotFoundError, ValueError):
            return None

    def save_findings(self, findings: object) -> None:
        self.folder.mkdir(exist_ok=True)
        with whole_or_absent(self.folder / "findings.json") as file:
            file.write(json.dumps(findings).encode())

    def holds(self, row: int) -> bool:
        return zipfile.is_zipfile(self._file(row))

    def save(self, row: int, arrays: dict[str, Any]) -> None:
        with whole_or_absent(self._file(row)) as file:
            np.savez(file, **arrays)

    def load(self, row: int, key: str) -> np.ndarray:
        try:
            with np.load(self._file(row), allow_pickle=False) as arrays:
                return arrays[key]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError) as error:
            self._file(row).unlink()
            raise OSError(f"{self._file(row)} was damaged ({error}) and has been removed") from error

    @contextmanager
    def publishing(self, final: dict[str, Path]) -> Iterator[dict[str, Path]]:
        """Give a draft's path for each of the output's files or folders, and then put the drafts in their places."""
        drafts = {role: self.folder / f"{role}.draft" for role in final}
        try:
            self.drop_drafts()
            yield drafts
            for draft in drafts.values():
                for written in filter(Path.is_file, [draft, *draft.rglob("*")]):
                    with written.open("r+b") as file:
                        os.fsync(file.fileno())
            (self.folder.parent / "publishing").touch()
            for role, path in final.items():
                # A folder can neither replace nor be replaced in one step.
                if path.is_dir() or (drafts[role].is_dir() and os.path.lexists(path)):
                    path.rename(self.folder / f"old-{role}.draft")
                if drafts[role].exists():
                    drafts[role].replace(path)
                else:  # the std of an output that is being replaced
                    path.unlink(missing_ok=True)
        finally:
            self.drop_drafts()
        for folder in [self.folder, *self.others()]:
            shutil.rmtree(folder, ignore_errors=True)

    def _file(self, row: int) -> Path:
        return self.folder / f"row_{row:05}.npz"


@contextmanager
def whole_or_absent(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f"{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
