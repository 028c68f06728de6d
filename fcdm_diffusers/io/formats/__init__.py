"""One module a format, with its reader and writer. A new format is such a module and a line in `FORMATS`."""

import glob
import os
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path

from ..angles.tables import read_angle_file
from ..format import Format, Source
from ..frames import Angles, BinaryArray, Frames, Recording, listed
from ..limits import MIN_VIEWS
from ..record import restore_from_sidecar, sidecar_of
from ..scanners import folders, zeiss
from ..series.files import FrameFiles, library
from ..series.reading import Series
from ..writing import Volume, Writer
from . import dicom, edf, fits, hdf5, matlab, metaimage, mrc, npy, png, raw, tiff, zarr

__all__: list[str] = []

_USUAL = Series([tiff.FILES, fits.FILES, edf.FILES, mrc.FILES])
# Pictures and DICOM files lie beside many a scan, as previews and slices, so they count only where nothing else does.
_UNUSUAL = Series([*_USUAL.kinds, dicom.FILES, png.FILES, png.JPEG_FILES])
_OF_SCANNERS = Series([tiff.FILES, png.FILES])

FORMATS = [
    dicom.FORMAT,  # its preamble may pose as a TIFF's start
    tiff.FORMAT,
    npy.FORMAT,
    npy.ARCHIVE_FORMAT,
    matlab.FORMAT,
    hdf5.FORMAT,
    zarr.FORMAT,
    fits.FORMAT,
    edf.FORMAT,
    png.FORMAT,
    png.JPEG_FORMAT,
    metaimage.FORMAT,
    zeiss.FORMAT,
    folders.format_for(_OF_SCANNERS),
    mrc.FORMAT,
]


def split_place(place: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE::DATASET as the file and the dataset. A file whose own name holds "::" stays whole."""
    text = os.fspath(place)
    file, separator, dataset = text.rpartition("::")
    if not separator or os.path.exists(text) or (not os.path.exists(file) and glob.glob(text)):
        return Path(text), None
    if not dataset.strip("/"):
        raise ValueError(f"{text} names no dataset after its '::'.")
    return Path(file), dataset


def holds_images(path: Path) -> bool:
    """Whether a series of such files is read as the frames of one scan."""
    return path.is_file() and (_UNUSUAL.format_of(path) is not None or not is_known_suffix(path.suffix))


def is_one_image(path: Path) -> bool:
    return path.is_file() and _UNUSUAL.format_of(path) is not None and not _UNUSUAL.is_stack(path)


def is_known_suffix(suffix: str) -> bool:
    return any(suffix.lower() in kind.suffixes for kind in FORMATS)


def read(source: Source) -> Recording:
    """Read a scan in whichever format it has."""
    kind = _format_of(source)
    if kind is None and (recording := folders.read_folder(source, _OF_SCANNERS)):
        return recording
    recording = kind.read(source) if kind else _read_folder(source)
    if (kind is None or kind.files) and recording.format.startswith(("TIFF", "PNG", "JPEG", "Raw")):
        folders.describe(recording, source, _OF_SCANNERS)
    if kind is None or any(writer.has_sidecars for writer in kind.writers):
        restore_from_sidecar(recording.files[0], recording)
    return recording


def _read_folder(source: Source) -> Recording:
    series = _series_in(source)
    numbered = dicom.read_folder(source, series) if series is _UNUSUAL else None
    return numbered or series.read_folder(source.path, source.stack, source.exclude, source.given)


def _series_in(source: Source) -> Series:
    """The formats among which the frames of a folder or pattern are looked for."""
    if given := raw.files_of(source.how):
        suffixes = (
            () if source.path.is_dir() or _USUAL.format_of(source.path) is not None else (source.path.suffix.lower(),)
        )
        return Series([replace(given, suffixes=(*given.suffixes, *filter(None, suffixes))), *_USUAL.kinds])
    usual = _USUAL.candidates(source.path)
    if len(usual) >= MIN_VIEWS or any(map(_USUAL.is_stack, usual)):
        return _USUAL
    if len(_UNUSUAL.candidates(source.path)) - len(usual) >= 2 * MIN_VIEWS:
        return _UNUSUAL
    # Files that are named as flats or as results, or few.
    if _USUAL.files_in(source.path):
        return _USUAL
    headerless = Series([replace(tiff.FILES, suffixes=raw.SUFFIXES)]).files_in(source.path)
    if len(headerless) > len(_UNUSUAL.files_in(source.path)):
        raise ValueError(f"{source.path} holds no files of a known format. {raw.ADVICE}")
    return _UNUSUAL


def read_references(source: Source, role: str) -> tuple[list[Frames], list[Path]]:
    """The frames that --flats or --darks names (`role`), and the files that hold them."""
    if (kind := _format_of(source)) is None:
        return _series_in(source).read_references(source.path, role, source.stack)
    if kind.read_references:
        return kind.read_references(source, role)
    recording = kind.read(source)
    return getattr(recording, role) or [recording.projections], recording.files


def read_angles(place: str | os.PathLike[str], column: str | None = None) -> Angles:
    """The angles that --angles names. `column` chooses within a table."""
    path, dataset = split_place(place)
    if not path.is_file() and not zarr.FORMAT.recognises(path, b""):
        raise FileNotFoundError(f"The angle file {path} does not exist.")
    with ExitStack() as stack:
        start = stack.enter_context(path.open("rb")).read(8) if path.is_file() else b""
        for kind in FORMATS:
            may_be = kind.has_entries or dataset is None
            is_spreadsheet = kind is npy.ARCHIVE_FORMAT and path.suffix.lower() != ".npz"
            if kind.read_angles and may_be and not is_spreadsheet and kind.recognises(path, start):
                return kind.read_angles(Source(path, stack, dataset))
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
    writer = _writer_of(output)
    return writer.create(paths, replace(volume, keeps_flips=writer.keeps_flips))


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
    return ValueError(
        f"--entry and FILE::DATASET choose within an HDF5, Zarr, MATLAB or .npz file, and {path} is none of them."
    )


def _format_of(source: Source) -> Format | None:
    """None for a folder or a pattern."""
    kind = _recognised(source.path, raw.files_of(source.how))
    if source.entry is not None and not (kind and kind.has_entries):
        raise _no_entries(source.path)
    return kind


def _recognised(path: Path, headerless: FrameFiles | None) -> Format | None:
    if zarr.FORMAT.recognises(path, b""):
        return zarr.FORMAT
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
    has_known_suffix = is_known_suffix(path.suffix)
    if headerless and not has_known_suffix:
        return Format.of_frames(headerless, lambda path, start: True)
    for kind in FORMATS:
        if kind.recognises(path, start):
            return kind
    if has_known_suffix:
        raise ValueError(
            f"{path} is damaged, or is not the {path.suffix} file that its name says: it starts {start!r}."
        )
    names = listed((kind.name for kind in FORMATS), 20)
    raise ValueError(f"{path} is not in a format that can be read: {names}. {raw.ADVICE}")
