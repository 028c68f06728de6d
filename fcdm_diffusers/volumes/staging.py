"""The folder beside an output where its finished rows wait, so that an interrupted run can go on."""

import json
import os
import re
import shutil
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout

from ..io.ownership import LITTER, add_checksums
from .renaming import remove, rename_all, settle

_DIGEST, _JOURNAL = re.compile("[0-9a-f]{16}"), "renames.json"


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.fcdm-partial")


def _stagings(output: Path) -> list[Path]:
    """One folder for each input and set of settings that was begun. Whatever else lies beside them is not ours."""
    return [path for path in folder_of(output).glob("*") if _DIGEST.fullmatch(path.name) and path.is_dir()]


def _holds_work(folder: Path) -> bool:
    """Finished rows, or an engine's own files."""
    return any(path.name != "findings.json" and path.suffix != ".draft" for path in folder.iterdir())


@contextmanager
def claimed(output: Path) -> Iterator[None]:
    """Keep other runs off this output. Afterwards the folder goes, unless it holds work to resume.

    If a run was killed among its last renames, the output that it was replacing is first put back.
    """
    folder = folder_of(output)
    folder.mkdir(exist_ok=True)
    lock = FileLock(folder / "lock", timeout=0)
    try:
        with suppress(NotImplementedError):  # some cluster file systems have no locks
            lock.acquire()
    except Timeout as error:
        raise OSError(f"Another run is writing {output}. Wait for it, or give another name.") from error
    try:
        for staging in _stagings(output):
            settle(staging / _JOURNAL, output.parent)
        yield
    finally:
        if is_done := not any(map(_holds_work, _stagings(output))):
            discard_work(output)
        lock.release()
        if is_done:
            with suppress(OSError):
                (folder / "lock").unlink(missing_ok=True)
                folder.rmdir()


def discard_work(output: Path) -> None:
    for staging in _stagings(output):
        shutil.rmtree(staging, ignore_errors=True)


class Staging:
    """The work towards one output from one input with one set of settings, all of which `digest` stands for."""

    def __init__(self, output: Path, digest: str) -> None:
        self.output, self.folder = output, folder_of(output) / digest

    def others(self) -> list[Path]:
        """Work from another input or other settings. It is kept until the output is whole, in case of a typo."""
        return [folder for folder in _stagings(self.output) if folder != self.folder and _holds_work(folder)]

    def drop_drafts(self) -> None:
        for draft in self.folder.glob("*.draft"):
            remove(draft)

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
    def drafting(self, roles: Collection[str]) -> Iterator[dict[str, Path]]:
        """A path for each of the output's files or folders, at which to write it for `publish`."""
        try:
            self.drop_drafts()
            yield {role: self.folder / f"{role}.draft" for role in roles}
        finally:
            if not (self.folder / _JOURNAL).exists():  # otherwise the old output may be among them
                self.drop_drafts()

    def publish(
        self, drafts: dict[str, Path], final: Mapping[str, Path], extras: Mapping[Path, bytes], old: Collection[Path]
    ) -> None:
        """Put the drafts that were written and the `extras` in their places, for which those in `old` give way.

        The main file leaves first and comes last, so that it never stands beside another output's record.
        """
        add_checksums(drafts)
        coming = [(drafts[role], path) for role, path in final.items() if drafts[role].exists()]
        for draft, path in coming:
            for litter in (file for name in LITTER for file in path.rglob(name)):
                if (kept := draft / litter.relative_to(path)).parent.is_dir():
                    shutil.copyfile(litter, kept)
        aside = {path: drafts[role].with_name(f"old-{role}.draft") for role, path in reversed(list(final.items()))}
        if len(final) == 1 and drafts["data"].is_file():  # One file replaces another in one step.
            aside = {}
        # These may be on another file system, so they wait beside their places.
        waiting = {path: path.with_name(f".{self.folder.name}-new{path.suffix}.draft") for path in extras}
        aside |= {path: path.with_name(f".{self.folder.name}-old{path.suffix}.draft") for path in extras}
        try:
            for path, content in extras.items():
                waiting[path].write_bytes(content)
                coming.insert(0, (waiting[path], path))
            for draft, _ in coming:
                for written in filter(Path.is_file, [draft, *draft.rglob("*")]):
                    with written.open("r+b") as file:
                        os.fsync(file.fileno())
            leaving = [pair for pair in aside.items() if pair[0] in old]
            rename_all(leaving, coming, self.folder / _JOURNAL, self.output.parent)
        finally:
            for draft in () if (self.folder / _JOURNAL).exists() else waiting.values():
                remove(draft)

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
