"""Zeiss Xradia's .txrm scans and .xrm frames, which are OLE files of many small streams."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..format import Format, Source
from ..frames import Angles, DamagedError, Frames, Recording
from ..instrument import Instrument, magnitude
from ..limits import check_shape
from ..series.files import FrameWise, library, naming_damage

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_FRAMES_A_FOLDER = 100


def _streams(path: Path, file: Any, names: list[str], frame: tuple[int, int], dtype: np.dtype) -> FrameWise:
    def read(index: int) -> np.ndarray:
        with naming_damage(path):
            return np.frombuffer(file.openstream(names[index]).read(), dtype).reshape(frame)

    return FrameWise(read, (len(names), *frame), dtype)


def _aligned(stored: FrameWise, shifts: np.ndarray, flat: np.ndarray) -> FrameWise:
    """Frames moved by `shifts` (frames, 2) in rows and columns. The flat belongs to the detector and stays put."""

    def read(index: int) -> np.ndarray:
        transmission = (stored.frame(index) / flat).astype(np.float32)
        dead = ~(transmission > 0)
        moved, measured = (
            ndimage.shift(image, shifts[index], order=1, mode="nearest")
            for image in (np.where(dead, 0, transmission), (~dead).astype(np.float32))
        )
        return moved / np.where(measured > 0.01, measured, np.nan) * flat

    return FrameWise(read, stored.shape, np.dtype(np.float32))


def read(source: Source) -> Recording:
    path, stack = source.path, source.stack
    if path.suffix.lower() == ".txm":
        raise ValueError(f"{path} holds reconstructed slices. Give the scan's .txrm file.")
    olefile = library("olefile", "Xradia")
    with naming_damage(path):
        file = stack.enter_context(olefile.OleFileIO(str(path)))

    def numbers(name: str, dtype: str = "<f4") -> np.ndarray:
        with naming_damage(path):
            return np.frombuffer(file.openstream(name).read() if file.exists(name) else b"", dtype).astype(float)

    sizes = [numbers(f"ImageInfo/{name}", "<u4") for name in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")]
    if not all(map(len, sizes)):
        raise DamagedError(f"{path} is incomplete, or is not an Xradia file: it has no ImageInfo.")
    count, rows, columns, code = (int(size[0]) for size in sizes)
    check_shape(path, count, rows, columns)
    if code not in _TYPES:
        raise ValueError(f"{path} has pixels of Xradia's type {code}, which is not known. Export it as TIFF.")
    names = [f"ImageData{index // _FRAMES_A_FOLDER + 1}/Image{index + 1}" for index in range(count)]
    stored = _streams(path, file, names, (rows, columns), np.dtype(_TYPES[code]))
    recording = Recording("Xradia", Frames(str(path), stored, chunks=(1, rows, columns)), [path])
    recording.absent = {view: "not in the file" for view, name in enumerate(names) if not file.exists(name)}
    recording.flats = _flats(path, file, rows, columns)
    recording.angle_place = "ImageInfo/Angles"
    if len(degrees := numbers("ImageInfo/Angles")[:count]):
        recording.read_angles = lambda: Angles(degrees, "ImageInfo/Angles", "degrees")

    shifts = np.zeros((count, 2))
    for axis, name in enumerate(("Alignment/Y-Shifts", "Alignment/X-Shifts")):
        found = np.nan_to_num(numbers(name)[:count])
        shifts[: len(found), axis] = found
    if shifts.any():
        flat = np.mean([each.read()[0] for each in recording.flats], 0, np.float32) if recording.flats else 1.0
        recording.projections.array = _aligned(stored, shifts, np.where(flat > 0, flat, np.nan))
        recording.notes.append(f"Moved the frames by the file's shifts, of up to {np.abs(shifts).max():.3g} pixels.")

    def first(name: str, unit: float) -> float | None:
        return magnitude(next(iter(numbers(f"ImageInfo/{name}").tolist()), None), unit)

    recording.instrument = instrument = Instrument(
        sample_pixel_size=first("PixelSize", 1e-6),
        source_distance=first("StoRADistance", 1e-3),
        sample_detector_distance=first("DtoRADistance", 1e-3),
        heights=tuple((1e-6 * numbers("ImageInfo/YPosition")[:count]).tolist()) or None,
    )
    geometry = numbers("ImageInfo/XrayGeometry", "<i4")
    if geometry[0] == 1 if len(geometry) else instrument.source_distance:
        source, detector, voxel = instrument.source_distance, instrument.detector_distance, instrument.sample_pixel_size
        pixel = voxel * detector / source if voxel and detector and source else None
        lengths = {"source_distance": source, "detector_distance": detector, "pixel_size": pixel}
        recording.fan = {name: length and float(f"{1e3 * length:.7g}") for name, length in lengths.items()}
    else:  # a microscope with a condenser, whose distances describe no fan
        recording.instrument = Instrument(sample_pixel_size=instrument.sample_pixel_size, heights=instrument.heights)
    return recording


def _flats(path: Path, file: Any, rows: int, columns: int) -> list[Frames]:
    every = ["/".join(parts) for parts in file.listdir()]
    names = [name for name in every if re.fullmatch(r"MultiReferenceData/Image\d+", name, re.IGNORECASE)]
    flats = []
    for name in names or [name for name in every if name.lower() == "referencedata/image"]:
        dtype = next(
            (each for each in map(np.dtype, _TYPES.values()) if each.itemsize * rows * columns == file.get_size(name)),
            None,
        )
        if dtype is None:
            raise ValueError(f"{path}: the reference {name} is not of {rows} × {columns} pixels, as the frames are.")
        flats.append(Frames(f"{path}: {name}", _streams(path, file, [name], (rows, columns), dtype)))
    return flats


FORMAT = Format("Xradia .txrm", (".txrm", ".xrm"), lambda path, start: start.startswith(b"\xd0\xcf\x11\xe0"), read)
