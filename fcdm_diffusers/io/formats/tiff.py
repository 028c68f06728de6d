"""TIFF: a folder of projections, the pages of one file, or a single sinogram."""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..format import Format, source_of
from ..frames import DamagedError, Recording
from ..instrument import metres_in
from ..limits import check_claim
from ..series.files import FrameFiles, Header, Layout, MissingLibraryError, naming_damage
from ..writing import FLOAT, Volume, array_writer

_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**25
_FIRST_PRIVATE_TAG = 65_000  # EPICS' areaDetector writes "name:value" from here on
_KEPT_TAGS = (269, 271, 272, 274, 285, 306, 315, 316, 33432)  # names, make, model, orientation, date, artist, copyright
_SETTING = re.compile(
    r'"?([A-Za-z][\w .()\[\]]*?)"?\s*[:=]\s*(-?\d+\.?\d*(?:e[-+]?\d+)?)\s*([a-z]*)\s*(?:$|[,;}])', re.M
)


def _layout(path: Path) -> Layout:
    with _decoding(path), tifffile.TiffFile(path) as file:
        first, count = file.pages.first, len(file.pages)
        # tifffile stops without an error at a page that lies beyond the end, and the rest would get wrong angles.
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
            raise DamagedError(f"it is truncated after page {count}")
        planes, depth, rows, columns, colours = first.shaped
        if count > 1 and file.pages[1].aspage().is_reduced:  # a thumbnail
            count = 1
        dtype, series = np.dtype(first.dtype).newbyteorder(file.byteorder), file.series[0]  # type: ignore[arg-type]
        declared = (file.imagej_metadata or {}).get("images", 1)
        offset = series.dataoffset if series.size >= count * prod(first.shaped) else None
        count = count * planes if offset is None else series.size // prod(first.shaped[2:])
        if is_rgb := _is_one_rgb_frame(path, first):
            count, offset = count // planes, None
        if count < declared:
            raise DamagedError(f"it is truncated: it holds {count} of {declared} images")
        missing_codec = first.compression not in tifffile.TIFF.DECOMPRESSORS
        packed = first.compression != tifffile.COMPRESSION.NONE or first.bitspersample < 8 * dtype.itemsize
        leading = [
            (axis, size)
            for axis, size in zip(series.axes, series.shape, strict=True)
            if axis not in "YX" + "S" * is_rgb
        ]
    if (colours > 1 and not is_rgb) or depth > 1:
        raise ValueError(f"{path} is a colour image or a volume (shape {first.shape}), not a detector's frame.")
    if missing_codec:
        raise _codec_error(path)
    leading = [axis for axis in leading if axis[1] > 1] if prod(size for _, size in leading) == count else []
    return Layout(count, (rows, columns), dtype, offset, tuple(leading), packed)


def _is_one_rgb_frame(path: Path, page: tifffile.TiffPage) -> bool:
    """Three or four frames are often saved as the planes of one page, which is then called RGB too."""
    if page.photometric != tifffile.PHOTOMETRIC.RGB or page.samplesperpixel not in (3, 4):
        return False
    if page.shaped[0] == 1:
        return True
    check_claim(path, page.nbytes, "a frame", compressed=True)
    return not np.ptp(page.asarray(maxworkers=1)[:3], axis=0).any()


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    def read(index: int) -> np.ndarray:
        with _decoding(path):
            planes = 1 if is_rgb else file.pages.first.shaped[0]
            page = file.pages[index // planes]
            if (page.shaped, page.dtype) != (file.pages.first.shaped, file.pages.first.dtype):
                raise DamagedError(f"its page {index // planes} has the shape {page.shape}, unlike the first")
            if (key := page.keyframe) is not None and key.is_tiled:
                check_claim(path, prod(key.chunks) * key.bitspersample // 8, "a tile", compressed=True)
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
                raise DamagedError("it is truncated")
            pixels = np.moveaxis(page.asarray(maxworkers=1).reshape(page.shaped), 4, 0).reshape(-1, *page.shaped[2:4])
        if is_rgb and np.ptp(pixels[:3], axis=0).any():
            raise ValueError(f"{path} is a colour image, not a detector's frame. Save the frames in grey.")
        return pixels[index % planes]

    with _decoding(path):
        file = tifffile.TiffFile(path)
    with file:
        with _decoding(path):
            is_rgb = _is_one_rgb_frame(path, file.pages.first)
        yield read


def _header(path: Path) -> Header:
    with _decoding(path), tifffile.TiffFile(path) as file:
        page = file.pages.first
        texts = [tag.value for tag in page.tags if tag.code >= _FIRST_PRIVATE_TAG and isinstance(tag.value, str)]
        found = _SETTING.findall("\n".join([page.description, *texts]))
    return {key: (float(value), unit) for key, value, unit in found}


def _describe(recording: Recording) -> None:
    """Only ImageJ's scale is a measured one. Other programs write a screen's resolution."""
    path = recording.files[0]
    with suppress(DamagedError), _decoding(path), tifffile.TiffFile(path) as file:
        unit = metres_in(str((file.imagej_metadata or {}).get("unit", "")).replace("\\u00B5", "µ"))
        if unit and (across := file.pages.first.resolution[0]) > 0:
            recording.instrument = replace(recording.instrument, sample_pixel_size=unit / across)


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        with naming_damage(path, "tifffile"):
            yield
    except DamagedError as error:
        cause = error.__cause__
        if not find_spec("imagecodecs") and (isinstance(cause, ImportError) or "imagecodecs" in str(cause)):
            raise _codec_error(path) from error
        raise


def _codec_error(path: Path) -> ValueError:
    return MissingLibraryError(
        f"{path} is compressed with a codec that is not installed. "
        "This package's extra 'compression' adds the usual ones."
    )


def _lay_out(path: Path, shape: tuple[int, ...], volume: Volume) -> int:
    settings = _inherited(source) if (source := source_of(volume, FILES)) else {}
    if (voxel := volume.instrument.voxel_size) and 1e-2 / voxel < 2**32:
        settings |= {"resolution": (1e-2 / voxel,) * 2, "resolutionunit": "CENTIMETER"}
    size = int(np.prod(shape)) * FLOAT.itemsize + 256 * shape[0]  # with a directory for each page
    with tifffile.TiffWriter(path, bigtiff=size > _LARGEST_CLASSIC_TIFF, byteorder="<") as file:
        place = file.write(shape=shape, dtype=FLOAT, photometric="minisblack", returnoffset=True, **settings)
    assert place is not None
    return place[0]


def _inherited(source: Path) -> dict[str, Any]:
    """The first frame's tags, less those that describe its pixels."""
    with suppress(DamagedError), _decoding(source), tifffile.TiffFile(source) as file:
        page, tags = file.pages.first, []
        for tag in page.tags:
            is_plain = isinstance(tag.value, str) or (isinstance(tag.value, int | float) and tag.count == 1)
            if is_plain and (tag.code in _KEPT_TAGS or tag.code >= _FIRST_PRIVATE_TAG):
                value = tag.value.encode() if isinstance(tag.value, str) else tag.value
                tags.append((tag.code, tag.dtype, tag.count, value, True))
        # The descriptions of ImageJ, OME and tifffile state the old shape, so they go into a key of the new one.
        metadata = dict(file.shaped_metadata[0]) if file.shaped_metadata else dict(file.imagej_metadata or {})
        for key in ("shape", "axes", "truncated", "ImageJ", "images", "slices", "frames", "channels", "hyperstack"):
            metadata.pop(key, None)
        metadata = {key: value for key, value in metadata.items() if _is_json(value)}
        settings = {"extratags": tags, "metadata": metadata, "resolution": page.resolution}
        if page.description and not (page.is_shaped or page.is_imagej):
            if page.is_ome:
                metadata["input_description"] = page.description
            else:
                settings["description"] = page.description.encode()
        return settings | {"resolutionunit": page.resolutionunit}
    return {}


def _is_json(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_json, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)


FILES = FrameFiles("TIFF", (".tif", ".tiff"), _layout, _open, _header, _describe)
FORMAT = Format.of_frames(
    FILES, lambda path, start: start.startswith(_STARTS), writers=(array_writer(FILES.suffixes, _lay_out),)
)
