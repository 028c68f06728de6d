"""Zeiss Xradia's .txrm scans and .xrm frames, which are OLE files of many small streams."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..format import Format, Source
from ..frames import Angles, DamagedError, Frames, Recording
from ..instrument import Instrument, magnitude, per_projection
from ..limits import check_claim, check_shape
from ..pixels.values import COUNTS, TRANSMISSION
from ..series.files import FrameWise, Mapped, changed, library, naming_damage
from ..trajectory import travels

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_FRAMES_A_FOLDER = 100
_FLOAT = np.dtype(np.float32)


class _File:
    def __init__(self, source: Source) -> None:
        self.path, olefile = source.path, library("olefile", "Xradia")
        with naming_damage(self.path):
            check_claim(self.path, _tables(self.path), "tables")
            self._ole = source.stack.enter_context(olefile.OleFileIO(str(self.path)))
            self.sizes = {"/".join(parts).lower(): self._ole.get_size(parts) for parts in self._ole.listdir()}
        check_claim(self.path, max(sum(self.sizes.values()), self._ole.root.size), "streams")

    def numbers(self, *names: str, dtype: str | np.dtype = "<f4") -> np.ndarray:
        """The first of these streams that exists, or nothing."""
        with naming_damage(self.path):
            found = (self._ole.openstream(name).read() for name in names if name.lower() in self.sizes)
            return np.frombuffer(next(found, b""), dtype)

    def number(self, *names: str, dtype: str = "<f4") -> float | None:
        return next(iter(self.numbers(*names, dtype=dtype).tolist()), None)

    def frames(self, names: list[str], frame: tuple[int, int], dtype: np.dtype, label: str = "") -> Frames:
        """With the top row first. The file has the bottom one first."""

        def read(index: int) -> np.ndarray:
            with naming_damage(self.path):
                return self.numbers(names[index], dtype=dtype).reshape(frame)[::-1]

        return Frames(f"{self.path}{label}", FrameWise(read, (len(names), *frame), dtype), chunks=(1, *frame))


def _tables(path: Path) -> int:
    """The bytes of the tables that the header announces, which olefile reads before anything else."""
    with path.open("rb") as file:
        shift, *counts = struct.unpack("<30xH8x2I16xI4xI", file.read(76))
    return (max(counts) + 1) << min(shift, 40)


def _read(source: Source, as_references: bool = False) -> Recording:
    if (path := source.path).suffix.lower() == ".txm":
        raise ValueError(f"{path} holds reconstructed slices. Give the scan's .txrm file.")
    file, keys = _File(source), ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
    count, rows, columns, code = (int(file.number(f"ImageInfo/{key}", dtype="<u4") or 0) for key in keys)
    if not code:
        raise DamagedError(f"{path} is incomplete, or is not an Xradia file: it has no ImageInfo.")
    check_shape(path, count, rows, columns)
    if code not in _TYPES:
        raise ValueError(f"{path} has pixels of Xradia's type {code}, which is not known. Export it as TIFF.")
    dtype = np.dtype(_TYPES[code])
    names = [f"imagedata{index // _FRAMES_A_FOLDER + 1}/image{index + 1}" for index in range(count)]
    absent = {view: "not in the file" for view, name in enumerate(names) if name not in file.sizes}
    # A scan that was stopped still counts all its views. One that lacks nearly all of them is damaged.
    check_claim(path, max(count - len(absent), count // 4, 1) * rows * columns * dtype.itemsize, "frames")
    recording = Recording("Xradia", file.frames(names, (rows, columns), dtype), [path], absent=absent)
    recording.flats = _flats(file, rows, columns)
    _one_exposure(recording, file.numbers("ImageInfo/ExpTimes", "ImageInfo/ExpTime")[:count])
    if as_references:
        return recording

    recording.values, recording.angle_place = _values(recording), "ImageInfo/Angles"
    if len(degrees := file.numbers("ImageInfo/Angles")[:count].astype(float)):
        recording.read_angles = lambda: Angles(degrees, "ImageInfo/Angles", "degrees")
    recording.counter_clockwise = "Xradia's grow counter-clockwise"
    shifts = np.zeros((count, 2))  # The file has the moves that mend the frames, in its own order of rows.
    for axis, (name, sign) in enumerate([("Alignment/X-Shifts", -1), ("Alignment/Y-Shifts", 1)]):
        found = np.nan_to_num(file.numbers(name)[:count], posinf=0, neginf=0)
        shifts[: len(found), axis] = sign * found
    if np.abs(shifts).max() > max(rows, columns):
        raise DamagedError(f"{path} is damaged: it shifts a frame by {np.abs(shifts).max():.3g} pixels.")
    if shifts.any():
        recording.shifts = shifts
        recording.notes.append(f"Moved the frames by the file's shifts, of up to {np.abs(shifts).max():.3g} pixels.")
    _add_geometry(file, recording)
    return recording


def _read_references(source: Source, role: str) -> tuple[list[Frames], list[Path]]:
    """A scan's own flats, or else the file's frames."""
    recording = _read(source, as_references=True)
    if recording.flats and recording.projections.shape[0] > 1:
        if role != "flats":
            raise ValueError(f"{source.path}, given as --{role}, is a scan without {role}.")
        return recording.flats, recording.files
    frames = recording.projections
    return [frames if role == "flats" else replace(frames, exposure=None)], recording.files


def _flats(file: _File, rows: int, columns: int) -> list[Frames]:
    flats = []
    several = [name for name in file.sizes if re.fullmatch(r"multireferencedata/image\d+", name)]
    for name in several or sorted(file.sizes.keys() & {"referencedata/image"}):
        dtype = {np.dtype(each).itemsize * rows * columns: each for each in _TYPES.values()}.get(file.sizes[name])
        if dtype is None:
            raise ValueError(f"{file.path}: {name} is not of {rows} × {columns} pixels, as the frames are.")
        folder, index = name.partition("/")[0], int(name.rpartition("image")[2] or 1) - 1
        times = file.numbers(f"{folder}/ExpTime", f"{folder}/ImageInfo/ExpTimes", f"{folder}/ImageInfo/ExpTime")
        exposure = magnitude(float(times[min(index, len(times) - 1)])) if len(times) else None
        flats.append(replace(file.frames([name], (rows, columns), np.dtype(dtype), f": {name}"), exposure=exposure))
    return flats


def _one_exposure(recording: Recording, times: np.ndarray) -> None:
    """Bring the views, and any flat whose exposure is known, to the views' usual exposure."""
    frames, known = recording.projections, np.isfinite(times) & (times > 0)
    if not known.any():
        return
    usual = float(np.median(times[known]))
    gains = np.ones(frames.shape[0])
    gains[np.flatnonzero(known)] = usual / times[known]
    if np.ptp(gains) > 1e-3:
        recording.projections = changed(frames, lambda view, frame: frame * gains[view], _FLOAT)
        recording.notes.append(f"The views' exposures differ, and were scaled to {usual:g} s.")
    recording.projections.exposure = usual

    def scaled(flats: Frames) -> Frames:
        if flats.exposure is None or abs((gain := usual / flats.exposure) - 1) < 1e-4:
            return flats
        if (
            note := f"Scaled the flats from their exposure, {flats.exposure:g} s, to the views', {usual:g} s."
        ) not in recording.notes:
            recording.notes.append(note)
        return replace(flats, array=Mapped(flats.array, lambda counts: counts * gain, _FLOAT), exposure=usual)

    recording.like_the_projections = scaled


def _values(recording: Recording) -> str:
    """Never line integrals. Floats about 1 are frames that were saved with the reference applied."""
    frames = recording.projections
    present = np.setdiff1d(frames.positions, list(recording.absent))
    if frames.array.dtype.kind != "f" or not len(present):
        return COUNTS
    levels = [
        np.percentile(np.nan_to_num(each.read()), 99)
        for each in (frames.pick(present[len(present) // 2, None]), *recording.flats[:1])
    ]
    return TRANSMISSION if levels[0] < 1.5 and all(level > 30 for level in levels[1:]) else COUNTS


def _add_geometry(file: _File, recording: Recording) -> None:
    count, _, columns = recording.projections.shape
    shift = file.number("ReconSettings/CenterShift") or file.number("AutoRecon/CenterShift")
    energy = magnitude(file.number("ImageInfo/Energy"))
    recording.instrument = instrument = Instrument(
        sample_pixel_size=magnitude(file.number("ImageInfo/PixelSize"), 1e-6),
        energy=energy and (energy / 1e3 if energy > 100 else energy),  # soft X-ray microscopes write electronvolts
        heights=per_projection(file.numbers("ImageInfo/YPosition")[:count], -1e-6),
        axis_column=(columns - 1) / 2 - shift if shift and abs(shift) < columns / 2 else None,
    )
    for key in ("XPosition", "ZPosition"):  # of a stage that turns with the sample. Shifts would undo its moves.
        if recording.shifts is None and travels(1e-6 * file.numbers(f"ImageInfo/{key}")[:count], instrument):
            recording.other_geometry.append(f"its {key} moves the sample across the axis")
    near, far = (np.abs(file.numbers(f"ImageInfo/{end}toRADistance")[:count].astype(float)) for end in "SD")
    source, behind = (magnitude(next(iter(each.tolist()), None), 1e-3) for each in (near, far))
    geometry = file.number("ImageInfo/XrayGeometry", dtype="<i4")
    if geometry == 1 or (geometry is None and source):  # and not a microscope with a condenser, which has no fan
        near, far = (np.where(each > 0, each, np.nan) for each in (near, far))  # 0 in frames that were never taken
        recording.instrument = instrument = replace(
            instrument,
            source_distance=source,
            sample_detector_distance=behind,
            sense=-1,
            depths=per_projection(near, 1e-3) if _changes(near) else None,
        )
        detector, voxel = instrument.detector_distance, instrument.sample_pixel_size
        pixel = voxel * detector / source if voxel and detector and source else None
        lengths = {"source_distance": source, "detector_distance": detector, "pixel_size": pixel}
        recording.fan = {name: length and float(f"{1e3 * length:.7g}") for name, length in lengths.items()}
        if _changes(near + far if len(near) == len(far) else far):
            recording.other_geometry.append("the distance from the source to the detector changes from view to view")
    if count > 1 and (mode := file.number("ImageInfo/AcquisitionMode", dtype="<i4")):
        recording.warnings.append(
            f"{file.path.name} has the AcquisitionMode {mode:g}, and a tomography has 0. It is read as one."
        )
    if hardening := file.number("ReconSettings/BeamHardening"):
        recording.warnings.append(
            f"Not applied from {file.path.name}: BeamHardening={hardening:g}. Values will differ from those of Zeiss' "
            "program. --hardening takes a polynomial."
        )


def _changes(distances: np.ndarray) -> bool:
    known = distances[np.isfinite(distances)]
    return bool(len(known) and np.ptp(known) > 1e-3 * known.max())


FORMAT = Format(
    "Xradia .txrm",
    (".txrm", ".xrm"),
    lambda path, start: start.startswith(b"\xd0\xcf\x11\xe0"),
    _read,
    _read_references,
)
