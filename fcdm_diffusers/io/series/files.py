"""What the formats share whose files hold plain frames, often one each."""

import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from math import prod
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..frames import Array, BinaryArray, DamagedError, Frames, Recording
from ..limits import check_claim, check_shape

Header = Mapping[str, tuple[float, str]]  # numbers by key, each with any text that may name its unit


@dataclass(frozen=True)
class Layout:
    """What a file's header says of its pixels."""

    count: int
    frame: tuple[int, int]
    dtype: np.dtype
    offset: int | None = None  # of all frames, if they lie uncompressed one after the other
    leading: tuple[tuple[str, int], ...] = ()  # the names and lengths of the axes that `count` is made of
    compressed: bool = False


@dataclass(frozen=True)
class FrameFiles:
    """A format's part in reading a stack or a folder."""

    name: str
    suffixes: tuple[str, ...]
    read_layout: Callable[[Path], Layout]
    open: Callable[[Path], AbstractContextManager[Callable[[int], np.ndarray]]]  # gives a reader of one frame
    header: Callable[[Path], Header] = lambda path: {}
    describe: Callable[[Recording], None] = lambda recording: None  # adds what headers and files beside it say
    sniff: Callable[[Path], bool] = lambda path: False  # knows a file of another suffix by its content

    def layout(self, path: Path) -> Layout:
        """Checked against the file's size. Nothing else is read of a file before this."""
        layout = self.read_layout(path)
        size = (layout.offset or 0) + layout.count * prod(layout.frame) * layout.dtype.itemsize
        check_claim(path, size, "frames", layout.compressed)
        return layout

    def frames(self, path: Path, stack: ExitStack) -> Frames:
        """All frames of one file."""
        layout = self.layout(path)
        check_shape(path, layout.count, *layout.frame)
        if layout.offset is None or layout.count == 1:
            pages = Pages(self, [(path, index) for index in range(layout.count)], layout, stack)
            return Frames(str(path), pages, chunks=(1, *layout.frame))
        shape = (layout.count, *layout.frame)
        array = BinaryArray(stack.enter_context(path.open("rb")), layout.offset, shape, layout.dtype)
        return Frames(str(path), array)


def uncompressed(name: str, suffixes: tuple[str, ...], layout: Callable[[Path], Layout], **more: Any) -> FrameFiles:
    """The format of files whose frames lie one after the other, from their layout's offset on."""

    @contextmanager
    def opened(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
        with path.open("rb") as file:
            found = layout(path)
            array = BinaryArray(file, found.offset or 0, (found.count, *found.frame), found.dtype)
            yield lambda index: array[index : index + 1, :, :][0]

    return FrameFiles(name, suffixes, layout, opened, **more)


@dataclass
class FrameWise:
    """Frames that are read one at a time, as one array."""

    frame: Callable[[int], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.stack([self.frame(index)[key[1:]].astype(self.dtype) for index in range(self.shape[0])[key[0]]])


def changed(frames: Frames, change: Callable[[int, np.ndarray], np.ndarray], dtype: DTypeLike | None = None) -> Frames:
    """Each frame as `change` makes it of its index and its pixels, when it is read. They all get one shape."""
    count, *shape = frames.shape

    def read(index: int) -> np.ndarray:
        try:
            return change(index, frames.pick(slice(index, index + 1)).read()[0])
        except DamagedError as error:  # whoever reads these frames names them again
            raise error.__cause__ or error from None

    frame = change(0, np.broadcast_to(np.float32(0), shape)).shape
    array = FrameWise(read, (count, *frame), np.dtype(dtype or frames.array.dtype).newbyteorder("="))
    return Frames(frames.name, array, chunks=(1, *frame))


@dataclass
class Mapped:
    """An array whose values are converted as they are read."""

    stored: Array
    convert: Callable[[np.ndarray], np.ndarray]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self.convert(self.stored[key]).astype(self.dtype)


class Pages(FrameWise):
    """Frames in files. Only the file that was read last is kept open."""

    def __init__(self, kind: FrameFiles, pages: list[tuple[Path, int] | None], layout: Layout, stack: ExitStack):
        super().__init__(lambda at: self._read(pages[at]), (len(pages), *layout.frame), layout.dtype.newbyteorder("="))
        self._kind, self._holder = kind, stack.enter_context(ExitStack())
        self._last: tuple[Path, Callable[[int], np.ndarray]] | None = None

    def _read(self, page: tuple[Path, int] | None) -> np.ndarray:
        if page is None:
            raise DamagedError("a file of the series is missing")
        path, index = page
        if self._last is None or self._last[0] != path:
            self._close()
            if (size := self._kind.layout(path).frame) != self.shape[1:]:
                raise DamagedError(f"{path} is damaged: its shape is {size}, not {self.shape[1:]}")
            self._last = path, self._holder.enter_context(self._kind.open(path))
        frame = self._last[1](index)
        if self.shape[0] == 1:  # there may be hundreds of flats, each a stack of its own
            self._close()
        if frame.shape != self.shape[1:]:
            raise DamagedError(f"{path} is damaged: its shape is {frame.shape}, not {self.shape[1:]}")
        if frame.dtype.newbyteorder("=") != self.dtype:
            raise DamagedError(f"{path} is damaged: it holds {frame.dtype}, not {self.dtype}")
        return frame

    def _close(self) -> None:
        self._last = None
        self._holder.close()


class Bounded(io.BufferedReader):
    """A file for a library that asks for as many bytes as a header announces. Python would set them all aside."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(os.fspath(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


def library(module: str, format_name: str) -> ModuleType:
    """A library of the extra `formats`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"{format_name} files need {module.partition('.')[0]}, which is not installed. This package's extra "
            "'formats' adds it: pip install '.[formats]' in the checkout."
        ) from error


class MissingLibraryError(ValueError):
    """A file is sound, but what reads it is not installed."""


@contextmanager
def naming_damage(path: Path, logger: str = "") -> Iterator[None]:
    """The libraries raise errors of many types on a broken file, and warn or log of all that they step over."""
    log = logging.getLogger(logger or __name__)
    was_disabled, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (PermissionError, MemoryError, MissingLibraryError):
        raise
    except Exception as error:
        if isinstance(error, DamagedError) and str(path) in str(error):
            raise
        raise DamagedError(f"{path} is damaged or incomplete: {error}") from error
    finally:
        log.disabled = was_disabled
