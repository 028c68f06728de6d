"""MRC stacks of electron and soft X-ray tomography, with the angles in a .tlt, .rawtlt or .mdoc file."""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..angles.tables import read_angle_file
from ..format import Format, source_of
from ..frames import Angles, BinaryArray, DamagedError, Frames, Recording
from ..instrument import magnitude
from ..limits import check_claim
from ..series.files import FrameFiles, Layout, Mapped, library, naming_damage
from ..text import read_text
from ..writing import Volume, array_writer

_HEADER = 1024
_ANGSTROM = 1e-10
_TILT_FILE = ".rawtlt"
_IMOD = 1146047817  # its stamp
_FEI_ANGLE = "Alpha tilt"


def read_mdoc(path: Path) -> Angles:
    """SerialEM's angles, in the order of the sections that they belong to."""
    angles = {}
    for number, section in re.findall(r"\[\s*ZValue\s*=\s*(\d+)\s*\](.*?)(?=^\s*\[|\Z)", read_text(path), re.S | re.M):
        found = re.search(r"^\s*TiltAngle\s*=\s*([-+.,\deE]+)", section, re.M)
        angles[int(number)] = float(found[1].replace(",", ".")) if found else np.nan
    if not angles or max(angles) > 2 * len(angles):
        raise ValueError(f"{path} has no sections [ZValue = 0], [ZValue = 1] and so on, each with a TiltAngle.")
    return Angles(np.array([angles.get(number, np.nan) for number in range(max(angles) + 1)]), path.name, "degrees")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Permissively, since many microscopes leave out the format's stamps."""
    with naming_damage(path):
        with path.open("rb") as raw:
            start = raw.read(_HEADER)
        order = ">" if start[212:213] == b"\x11" else "<"
        order = order if struct.unpack_from(f"{order}I", start, 12)[0] < 256 else "<>".strip(order)  # by the mode
        check_claim(path, _HEADER + struct.unpack_from(f"{order}I", start, 92)[0], "headers")
        with library("mrcfile", "MRC").open(path, permissive=True, header_only=True) as file:
            yield file


def _layout(path: Path) -> Layout:
    with _opened(path) as file:
        header = file.header
        dtype = library("mrcfile.utils", "MRC").data_dtype_from_header(header)
        if min(header.nx, header.ny, header.nz, header.nsymbt) < 0:
            raise DamagedError("its header gives negative sizes")
    return Layout(int(header.nz), (int(header.ny), int(header.nx)), dtype, _HEADER + int(header.nsymbt))


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    layout = _layout(path)
    with path.open("rb") as file:
        array = BinaryArray(file, layout.offset or 0, (layout.count, *layout.frame), layout.dtype)
        yield lambda index: array[index : index + 1, :, :][0]


def _describe(recording: Recording) -> None:
    path = recording.files[0]
    with suppress(DamagedError), _opened(path) as file:
        size = float(file.voxel_size.x)
        if size != 1:  # which programs write for a size that they do not know
            recording.instrument = replace(recording.instrument, sample_pixel_size=magnitude(size, _ANGSTROM))
        if recording.projections.array.dtype == np.int8:
            _settle_bytes(recording, file.header.tobytes(), file.header.dtype["mode"].byteorder)
    if recording.frame_files:
        return
    names = [path.with_suffix(suffix) for suffix in (".tlt", _TILT_FILE, ".mdoc")]
    names += [path.with_name(path.name + suffix) for suffix in (".tlt", _TILT_FILE, ".mdoc")]
    beside = sorted((name for name in names if name.is_file()), key=lambda name: name.suffix == ".mdoc")
    recording.files += beside[:1]
    recording.read_angles = lambda: _angles(beside[0]) if beside else _in_extended_header(path)
    recording.angle_place = f"no {path.stem}.rawtlt, .tlt or .mdoc beside it"
    for mdoc in (name for name in beside if name.suffix == ".mdoc" and path.suffix.lower() != ".ali"):
        found = re.search(r"Tilt ?axis ?angle\s*=\s*(-?\d+\.?\d*)", read_text(mdoc), re.IGNORECASE)
        if found and abs((float(found[1]) + 90) % 180 - 90) > 5:
            recording.warnings.append(
                f"{mdoc.name} puts the tilt axis at {found[1]}° from the vertical. Unless {path.name} was aligned "
                "since, its rows are not slices: align it first, or give --axes theta:x:y for an axis at 90°."
            )


def _settle_bytes(recording: Recording, header: bytes, order: str) -> None:
    """Mode 0 is signed in the standard, with black at −128, and was unsigned before it. IMOD says which it wrote."""
    stamp, flags = np.frombuffer(header, f"{order}i4", 2, 152)
    if stamp == _IMOD:
        signed, reason = bool(flags & 1), "as IMOD's flag says"
    else:
        frames = recording.projections
        present = np.setdiff1d(frames.positions, list(recording.absent))
        pixels = frames.pick(present[:: len(present) // 4 + 1]).read()
        if pixels.min() > -16:  # noise about zero, at most
            return
        # The wrong reading jumps across the whole range between neighbours.
        jumps = [np.count_nonzero(np.abs(np.diff(each.astype(np.int16))) > 128) for each in (pixels, pixels.view("u1"))]
        is_standard = np.frombuffer(header, f"{order}i4", 1, 108)[0] >= 20140
        signed, reason = bool(jumps[0] < jumps[1] or (jumps[0] == jumps[1] and is_standard)), "by their values"

    def from_black(frames: Frames) -> Frames:
        if frames.array.dtype != np.int8:
            return frames
        return replace(
            frames, array=Mapped(frames.array, lambda raw: raw.view("u1") ^ np.uint8(128 * signed), np.dtype("u1"))
        )

    recording.projections, recording.like_the_projections = from_black(recording.projections), from_black
    recording.notes.append(f"Read the bytes as {'signed, with black at -128' if signed else 'unsigned'}, {reason}.")


def _angles(path: Path) -> Angles:
    return read_mdoc(path) if path.suffix == ".mdoc" else replace(read_angle_file(path), unit="degrees")


def _sections(file: Any) -> np.ndarray | None:
    """Thermo Fisher's metadata of each frame."""
    sections = file.indexed_extended_header if file.header.exttyp in (b"FEI1", b"FEI2") else None
    return sections if sections is not None and _FEI_ANGLE in (sections.dtype.names or ()) else None


def _in_extended_header(path: Path) -> Angles | None:
    with _opened(path) as file:
        sections = _sections(file)
    return None if sections is None else Angles(sections[_FEI_ANGLE].astype(float), "its extended header", "degrees")


def _lay_out(path: Path, shape: tuple[int, ...], volume: Volume) -> int:
    kept, sections = None, None
    if source := source_of(volume, FILES):
        with _opened(source) as file:
            kept, labels, sections = file.header, file.get_labels(), _sections(file)
    if sections is not None and volume.scan is not None and len(sections) > volume.scan.frames.positions.max():
        sections = volume.interpolate(sections[volume.scan.frames.positions])
        sections[_FEI_ANGLE] = volume.degrees
    else:
        sections = None
    extended = {} if sections is None or kept is None else {"extended_header": sections, "exttyp": kept.exttyp}
    with library("mrcfile", "MRC").new_mmap(path, shape, mrc_mode=2, overwrite=True, **extended) as file:
        if len(shape) == 3:
            file.set_image_stack()
        file.voxel_size = (volume.instrument.voxel_size or _ANGSTROM) / _ANGSTROM
        if kept is not None:
            for name in ("origin", "nxstart", "nystart", "nzstart", "cellb"):
                file.header[name] = kept[name]
            file.header.nystart += volume.detector_rows.start
            labels = [label for label in labels if label.strip()][:9]
            file.header.label, file.header.nlabl = [*(each.encode() for each in labels), *[b""] * 10][:10], len(labels)
        file.add_label(f"fcdm-diffusers: {volume.values} with the missing views filled in")
        return _HEADER + int(file.header.nsymbt)


def _create(paths: dict[str, Path], volume: Volume) -> AbstractContextManager[dict[str, BinaryArray]]:
    np.savetxt(paths[_TILT_FILE], volume.degrees, "%.6f")
    return _ARRAY_WRITER.create(paths, volume)


def _recognises(path: Path, start: bytes) -> bool:
    """Older files have no stamp, and only their suffix tells."""
    with path.open("rb") as file:
        return file.read(212)[208:] == b"MAP " or path.suffix.lower() in FILES.suffixes


_ARRAY_WRITER = array_writer((".mrc", ".mrcs", ".st"), _lay_out, np.dtype("=f4"))
FILES = FrameFiles("MRC", (".mrc", ".mrcs", ".st", ".ali"), _layout, _open, describe=_describe)
FORMAT = Format.of_frames(
    FILES, _recognises, writers=(replace(_ARRAY_WRITER, create=_create, companions=(_TILT_FILE,)),), needs="mrcfile"
)
