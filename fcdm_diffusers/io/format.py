"""What a module has to give to become a format."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..options.reading import Reading
from .frames import Angles, Frames, Recording
from .series.files import FrameFiles
from .series.reading import Series
from .writing import Volume, Writer


@dataclass(frozen=True)
class Source:
    """What a reader is asked for."""

    path: Path
    stack: ExitStack  # the files stay open on it
    entry: str | None = None  # the part of a file that holds several
    exclude: Collection[Path] = ()  # files that are not the projections
    given: Collection[str] = ()  # "flats" and "darks", if they come from elsewhere
    how: Reading = Reading()


@dataclass(frozen=True)
class Format:
    """A kind of file. It is recognised by its content: its suffixes only tell a damaged file from a foreign one."""

    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[Path, bytes], bool]  # from the path and the file's first bytes
    read: Callable[[Source], Recording]
    read_references: Callable[[Source, str], tuple[list[Frames], list[Path]]] | None = None  # if not as a scan's
    read_angles: Callable[[Source], Angles] | None = None
    has_entries: bool = False  # a file may hold several scans
    writers: tuple[Writer, ...] = ()
    files: FrameFiles | None = None  # if a folder of such files is a scan too
    needs: str | None = None  # the module of the extra `formats` that its writers import

    @classmethod
    def of_frames(cls, files: FrameFiles, recognises: Callable[[Path, bytes], bool], **more: Any) -> Self:
        return cls(
            files.name,
            files.suffixes,
            recognises,
            read=lambda source: Series([files]).read_file(source.path, source.stack, source.given),
            read_references=lambda source, role: ([files.frames(source.path, source.stack)], [source.path]),
            files=files,
            **more,
        )


def source_of(volume: Volume, files: FrameFiles) -> Path | None:
    """The file of the input's first usable view, if it has this format: the output keeps its metadata."""
    if volume.scan is None or not volume.scan.recording.format.startswith(files.name):
        return None
    recording = volume.scan.recording
    return recording.frame_files[volume.scan.inspection.usable[0]] if recording.frame_files else recording.files[0]
