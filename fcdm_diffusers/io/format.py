"""What a module has to give to become a format."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .frames import Recording
from .series.files import FrameFiles
from .series.reading import Series
from .writing import Volume, Writer


@dataclass(frozen=True)
class Format:
    """A kind of file. It is recognised by its content: its suffixes only tell a damaged file from a foreign one."""

    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[Path, bytes], bool]  # from the path and the file's first bytes
    read: Callable[[Path, ExitStack, str | None], Recording]  # with --entry; its files stay open on the stack
    has_entries: bool = False  # a file may hold several scans
    writers: tuple[Writer, ...] = ()
    files: FrameFiles | None = None  # if a folder of such files is a scan too
    needs: str | None = None  # the module of the extra `formats` that its writers import

    @classmethod
    def of_frames(
        cls,
        files: FrameFiles,
        recognises: Callable[[Path, bytes], bool],
        writers: tuple[Writer, ...] = (),
        needs: str | None = None,
    ) -> Self:
        def read(path: Path, stack: ExitStack, entry: str | None) -> Recording:
            return Series([files]).read_file(path, stack)

        return cls(files.name, files.suffixes, recognises, read, writers=writers, files=files, needs=needs)


def source_of(volume: Volume, files: FrameFiles) -> Path | None:
    """The file of the input's first usable view, if it has this format: the output keeps its metadata."""
    if volume.scan is None or not volume.scan.recording.format.startswith(files.name):
        return None
    recording = volume.scan.recording
    return recording.frame_files[volume.scan.inspection.usable[0]] if recording.frame_files else recording.files[0]
