"""DICOM projections: a folder with one frame a file, or one file of many frames. Reconstructed slices are refused."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..format import Format, Source
from ..frames import Angles, DamagedError, Recording
from ..instrument import Instrument, magnitude, per_projection
from ..limits import check_claim
from ..series.files import Bounded, FrameFiles, Header, Layout, library, naming_damage
from ..series.numbering import with_gaps
from ..series.reading import Series

_ANGLE = "PositionerPrimaryAngle"
_LEAN = "PositionerSecondaryAngle"
_STILL = ("DistanceSourceToDetector", "DistanceSourceToIsocenter", "DistanceSourceToPatient")
_OF_SLICES = ("ConvolutionKernel", "ReconstructionDiameter", "ReconstructionAlgorithm")
_VOLUME_CLASSES = ("Enhanced CT Image", "MR Image", "Emission Tomography", "X-Ray 3D", "Tomosynthesis Image")


@contextmanager
def _tags(path: Path) -> Iterator[Any]:
    """All but the pixels. A value is only parsed when it is asked for, so ask within the block."""
    with naming_damage(path, "pydicom"), Bounded(path) as file:
        yield library("pydicom", "DICOM").dcmread(file, stop_before_pixels=True)


def _layout(path: Path) -> Layout:
    with _tags(path) as tags:
        kinds, name = tags.get("ImageType") or "", getattr(tags.get("SOPClassUID"), "name", "")
        is_slice = "AXIAL" in kinds or "VOLUME" in kinds or any(map(tags.get, _OF_SLICES))
        is_slice = is_slice or any(kind in name for kind in _VOLUME_CLASSES)
        is_slice = is_slice and not ("LOCALIZER" in kinds or "PROJECTION" in str(kinds) or _ANGLE in tags)
        is_colour, count = tags.get("SamplesPerPixel", 1) > 1, int(tags.get("NumberOfFrames") or 1)
        kind = "f" if "PixelRepresentation" not in tags else "i" if tags.PixelRepresentation else "u"
        dtype = np.dtype(f"{kind}{tags.BitsAllocated // 8}" if _rescaling(tags) == (1, 0) else "f4")
        syntax = tags.file_meta.TransferSyntaxUID
        layout = Layout(count, (int(tags.Rows), int(tags.Columns)), dtype)
        packed = syntax.is_compressed or syntax.is_deflated
        check_claim(path, count * tags.Rows * tags.Columns * tags.BitsAllocated // 8, "frames", packed)
    if is_slice:
        raise _slices(path)
    if is_colour:
        raise ValueError(f"{path} is a colour image, not a detector's frame.")
    return replace(layout, compressed=True)  # as rescaling widens the type


def _slices(path: Path) -> ValueError:
    return ValueError(
        f"{path} is one of a series of reconstructed DICOM slices, not a projection. Give the scanner's projections."
    )


def _rescaling(tags: Any) -> tuple[float, float]:
    return float(tags.get("RescaleSlope") or 1), float(tags.get("RescaleIntercept") or 0)


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    def read(index: int) -> np.ndarray:
        with naming_damage(path, "pydicom"), Bounded(path) as file:
            source = library("pydicom", "DICOM").dcmread(file) if is_deflated else file
            pixels = library("pydicom.pixels", "DICOM").pixel_array(source, index=index)
        return pixels if (slope, intercept) == (1, 0) else (pixels * slope + intercept).astype(np.float32)

    with _tags(path) as tags:
        (slope, intercept), is_deflated = _rescaling(tags), tags.file_meta.TransferSyntaxUID.is_deflated
    yield read


def _header(path: Path) -> Header:
    """Each single number under its keyword, or a private one under its tag, such as 70311001."""
    numbers = {}
    with _tags(path) as tags:
        for element in tags:
            if element.VR in ("DS", "FD", "FL", "IS") and element.VM == 1:
                name = element.keyword or f"{element.tag:08X}"
                numbers[name] = float(element.value), "degrees" if name.endswith("Angle") else ""
    return numbers


def _describe(recording: Recording) -> None:
    first, last, count = recording.files[0], [*filter(None, recording.frame_files)][-1:], recording.projections.shape[0]
    position = None
    with suppress(DamagedError), _tags(last[0] if last else first) as tags:
        position = tags.get("ImagePositionPatient")
    with suppress(DamagedError):
        with _tags(first) as tags:
            is_stacked = _ANGLE not in tags and position and position != tags.get("ImagePositionPatient")
            _add_geometry(recording, tags)
            _add_clinical(recording, tags)
            turned, leaning = (_of_frames(tags, key, count) for key in (_ANGLE, _LEAN))
            lean = float(tags.get(_LEAN) or 0)
            table = (tags.get(f"Table{way}Increment") for way in ("Vertical", "Lateral", "Longitudinal"))
            if tags.get("TableMotion") == "DYNAMIC" and any(np.array(each or 0, float).any() for each in table):
                recording.other_geometry.append("the table moves (TableMotion)")
            is_linear = tags.get("PixelIntensityRelationship", "LIN") in ("LIN", "")
            if not is_linear or tags.get("PixelIntensityRelationshipSign") == -1:
                recording.warnings.append(
                    f"By its PixelIntensityRelationship, {first.name} does not hold values that grow in step with the "
                    "beam's intensity. Check how they are read, and give --values."
                )
        if is_stacked:
            raise _slices(first)
        if not last and turned is not None:
            recording.read_angles = lambda: Angles(turned, f"{_ANGLE}Increment", "degrees")
        _add_orbit(recording, np.full(count, lean) if last or leaning is None else leaning)
    recording.angle_place = f"no {_ANGLE} that changes; see --angle-key"


def _of_frames(tags: Any, key: str, count: int) -> np.ndarray | None:
    """An angle in each frame of one file, if it has an increment."""
    steps = np.ravel(np.array(tags.get(f"{key}Increment") or [], float))
    if len(steps) not in (1, count):
        return None
    # The standard has each frame's offset from the first, or one step for all. Some write each frame's step.
    are_offsets = len(steps) > 1 and (np.ptp(steps) > 45 or key == _LEAN and not steps[0])
    return float(tags.get(key) or 0) + (steps if are_offsets else np.cumsum(np.resize(steps, count)) - steps[0])


def _add_orbit(recording: Recording, leans: np.ndarray) -> None:
    """A positive second angle takes the detector towards the head, which is at the frames' top."""
    headers = recording.read_headers() if recording.read_headers else {}
    leans = headers[_LEAN].values if _LEAN in headers else leans
    recording.instrument = replace(recording.instrument, leans=per_projection(leans, -np.pi / 180))
    if _ANGLE in headers and np.nanstd(headers[_ANGLE].values) > 1:
        recording.read_angles = lambda: headers[_ANGLE]
    for key in filter(headers.__contains__, _STILL):
        if (most := np.nanmax(headers[key].values)) - np.nanmin(headers[key].values) > 0.01 * most:
            recording.other_geometry.append(f"its {key} changes from view to view")


def _add_geometry(recording: Recording, tags: Any) -> None:
    source = magnitude(tags.get("DistanceSourceToIsocenter") or tags.get("DistanceSourceToPatient"))
    detector = magnitude(tags.get("DistanceSourceToDetector"))
    height, width = np.resize(
        np.array(tags.get("ImagerPixelSpacing") or tags.get("PixelSpacing") or 0, float), 2
    ).tolist()
    recording.instrument = Instrument(
        pixel_size=magnitude(width, 1e-3),
        pixel_height=magnitude(height, 1e-3),
        source_distance=magnitude(source, 1e-3),
        sample_detector_distance=magnitude(detector - source, 1e-3) if source and detector else None,
    )
    if source or detector:
        recording.fan = {"source_distance": source, "detector_distance": detector, "pixel_size": magnitude(width)}
        if width and "ImagerPixelSpacing" not in tags:
            recording.warnings.append(
                "PixelSpacing is taken as the pixels' size at the detector (--pixel-size overrides)."
            )


def _add_clinical(recording: Recording, tags: Any) -> None:
    """The private tags of DICOM-CT-PD, the open format for the projections of clinical scanners."""
    shape, spot, kind = (str(tags[tag].value) if tag in tags else "" for tag in (0x7029100B, 0x7033100E, 0x70371009))
    recording.instrument = replace(
        recording.instrument, is_curved="CYLINDRICAL" in shape or None, is_helical="HELICAL" in kind or None
    )
    if "SPHERICAL" in shape:
        recording.other_geometry.append("its detector is spherical")
    if "FFS" in spot and "FFSNONE" not in spot:
        recording.other_geometry.append("its focal spot flies")


def read_folder(source: Source, series: Series) -> Recording | None:
    """In the order of their InstanceNumber, as the files' names are often arbitrary. None if that does not serve."""
    excluded, numbers = {path.resolve() for path in source.exclude}, {}
    for path in Series([FILES]).candidates(source.path):
        with suppress(DamagedError):  # a gap in the numbers, and so a missing view
            if path.resolve() not in excluded and _layout(path):
                with _tags(path) as tags:
                    numbers[path] = int(tags.get("InstanceNumber") or 0)
    if len(numbers) < 2 or len(set(numbers.values())) < len(numbers):
        return None
    paths = sorted(numbers, key=numbers.__getitem__)
    sequence = with_gaps(paths, np.array([numbers[path] for path in paths], float))
    return series.read_sequence(source.path, sequence, source.stack, source.given)


def _is_dicom(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" and path.name.upper() != "DICOMDIR"
    return False


def _sniff(path: Path) -> bool:
    """Scanners often give their files no suffix, or name them by a dotted number."""
    return not path.suffix.strip(".0123456789") and path.is_file() and _is_dicom(path)


FILES = FrameFiles("DICOM", (".dcm", ".dicom", ".ima"), _layout, _open, _header, _describe, _sniff)
FORMAT = Format.of_frames(FILES, lambda path, start: _is_dicom(path))
