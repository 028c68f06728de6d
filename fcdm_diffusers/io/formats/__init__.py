"""One module a format, with its reader and writer. A new format is such a module and a line in `FORMATS`."""

import glob
import os
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from ..angles.tables import read_angle_file
from ..format import Format
from ..frames import Angles, BinaryArray, Frames, Recording, listed
from ..record import restore_from_sidecar, sidecar_of
from ..scanners import folders, zeiss
from ..series.files import library
from ..series.reading import Series
from ..writing import Volume, Writer
from . import edf, fits, hdf5, mrc, npy, tiff

__all__: list[str] = []

FORMATS = [
    tiff.FORMAT,
    npy.FORMAT,
    npy.ARCHIVE_FORMAT,
    hdf5.FORMAT,
    fits.FORMAT,
    edf.FORMAT,
    zeiss.FORMAT,
    folders.FORMAT,
    mrc.FORMAT,
]
_ANY_SERIES = Series([kind.files for kind in FORMATS if kind.files])


def split_place(place: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE::DATASET as the file and the dataset. A file whose own name holds "::" stays whole."""
    text = os.fspath(place)
    file, separator, dataset = text.rpartition("::")
    if not separator or os.path.exists(text) or (not os.path.isfile(file) and glob.glob(text)):
        return Path(text), None
    if not dataset.strip("/"):
        raise ValueError(f"{text} names no dataset after its '::'.")
    return Path(file), dataset


def read(
    path: Path, stack: ExitStack, entry: str | None = None, exclude: Collection[Path] = (), given: Collection[str] = ()
) -> Recording:
    """Read a scan in whichever format it has.

    Files in `exclude` are never taken as its projections, and the roles in `given` are not looked for beside it.
    """
    kind = _format_of(path, entry)
    if kind is folders.FORMAT:
        return folders.read(path, stack, exclude, given)
    if kind is None:
        recording = _ANY_SERIES.read_folder(path, stack, exclude, given)
    elif kind.files:
        recording = Series([kind.files]).read_file(path, stack, given)
    else:
        recording = kind.read(path, stack, entry)
    if recording.format.startswith(tiff.FILES.name):
        folders.describe(recording)
    if kind is None or any(writer.has_sidecars for writer in kind.writers):
        restore_from_sidecar(recording.files[0], recording)
    return recording


def read_references(places: Sequence[str], role: str, stack: ExitStack) -> tuple[list[Frames], list[Path]]:
    """The frames that --flats or --darks names (`role`), and the files that hold them."""
    frames: list[Frames] = []
    files: list[Path] = []
    for path, dataset in map(split_place, places):
        kind = _format_of(path, dataset)
        if kind is None:
            found, paths = _ANY_SERIES.read_references(path, role, stack)
        elif kind.files:
            found, paths = [kind.files.frames(path, stack)], [path]
        elif kind is hdf5.FORMAT:
            found, paths = hdf5.read_references(path, role, stack, dataset)
        elif kind in (npy.FORMAT, npy.ARCHIVE_FORMAT):
            found, paths = [npy.read_references(path, role, stack, dataset)], [path]
        else:
            recording = kind.read(path, stack, None)
            if recording.flats and not getattr(recording, role) and recording.projections.shape[0] > 1:
                raise ValueError(f"{path}, given as --{role}, is a scan without {role}.")
            found, paths = getattr(recording, role) or [recording.projections], recording.files
        frames += found
        files += paths
    return frames, files


def read_angles(place: str | os.PathLike[str], column: str | None = None) -> Angles:
    """The angles that --angles names. `column` chooses within a table."""
    path, dataset = split_place(place)
    if not path.is_file():
        raise FileNotFoundError(f"The angle file {path} does not exist.")
    with path.open("rb") as file:
        start = file.read(8)
    if hdf5.FORMAT.recognises(path, start):
        return hdf5.read_angles(path, dataset)
    if (npy.FORMAT.recognises(path, start) and dataset is None) or path.suffix.lower() == ".npz":
        return npy.read_angles(path, dataset)
    if dataset is not None:
        raise _no_entries(path)
    return mrc.read_mdoc(path) if path.suffix.lower() == ".mdoc" else read_angle_file(path, column)


def files_of(output: Path) -> dict[str, Path]:
    """The files that an output may consist of, by role. The main one comes last."""
    writer = _writer_of(output)
    beside = {suffix: output.with_suffix(suffix) for suffix in writer.companions}
    if writer.has_sidecars:
        beside |= {"std": output.with_suffix(f".std{output.suffix}"), "record": sidecar_of(output)}
    return beside | {"data": output}


def create(output: Path, paths: dict[str, Path], volume: Volume) -> AbstractContextManager[dict[str, BinaryArray]]:
    """Write all but the pixels of `output` to `paths`, by role, and give the arrays to fill, by role too."""
    return _writer_of(output).create(paths, volume)


def _writer_of(output: Path) -> Writer:
    writers = {suffix: (kind, writer) for kind in FORMATS for writer in kind.writers for suffix in writer.suffixes}
    if output.suffix.lower() not in writers:
        suffixes = sorted(writers, key=lambda suffix: writers[suffix][0] is not hdf5.FORMAT)
        raise ValueError(f"The output's name chooses its format: end {output.name} in {listed(suffixes, 20)}.")
    kind, writer = writers[output.suffix.lower()]
    if kind.needs:  # now, and not when the work is done
        library(kind.needs, kind.name)
    return writer


def _no_entries(path: Path) -> ValueError:
    return ValueError(f"--entry and FILE::DATASET choose within an HDF5 or .npz file, and {path} is neither.")


def _format_of(path: Path, entry: str | None) -> Format | None:
    """None for a folder or a pattern."""
    kind = _recognised(path)
    if entry is not None and not (kind and kind.has_entries):
        raise _no_entries(path)
    return kind


def _recognised(path: Path) -> Format | None:
    if path.is_dir() or (not path.exists() and glob.has_magic(str(path))):
        return None
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file or a folder.")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError(f"{path} is empty (0 bytes): it is incomplete. Copy it again.")
    for kind in FORMATS:
        if kind.recognises(path, start):
            return kind
    if any(path.suffix.lower() in kind.suffixes for kind in FORMATS):
        raise ValueError(
            f"{path} is damaged, or is not the {path.suffix} file that its name says: it starts {start!r}."
        )
    raise ValueError(f"{path} is not in a format that can be read: {listed((kind.name for kind in FORMATS), 20)}.")
