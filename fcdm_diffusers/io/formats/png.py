"""PNG, BMP and JPEG: a folder with one grey frame a file, or a single sinogram."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image

from ..format import Format
from ..frames import Recording
from ..series.files import Bounded, FrameFiles, Layout, naming_damage

_KINDS = ("PNG", "BMP", "JPEG")
_GREY_TYPES = {"L": "u1", "I;16": "u2", "I;16B": "u2", "I": "u2"}  # older Pillows open 16 bits as "I"


def _layout(path: Path) -> Layout:
    with naming_damage(path), Bounded(path) as file, Image.open(file, formats=_KINDS) as image:
        return Layout(1, (image.height, image.width), np.dtype(_GREY_TYPES.get(image.mode, "u1")), compressed=True)


@contextmanager
def _open(path: Path) -> Iterator[Callable[[int], np.ndarray]]:
    with naming_damage(path), Bounded(path) as file, Image.open(file, formats=_KINDS) as image:
        is_deep = ";16" in str(image.tile)  # Pillow would cut it to 8 bits
        pixels = np.asarray(image if (is_grey := image.mode in _GREY_TYPES) else image.convert("RGB"))
    if not is_grey and (is_deep or np.ptp(pixels, axis=2).any()):
        raise ValueError(f"{path} is a colour image, not a detector's frame. Save the frames in grey.")
    yield lambda index: pixels.astype(_GREY_TYPES[image.mode]) if is_grey else pixels[..., 0]


def _note_the_loss(recording: Recording) -> None:
    recording.notes.append("JPEG keeps 8 bits and drops fine detail. The detector's own files give better slices.")


JPEG_FILES = FrameFiles("JPEG", (".jpg", ".jpeg"), _layout, _open, describe=_note_the_loss)
JPEG_FORMAT = Format.of_frames(JPEG_FILES, lambda path, start: start.startswith(b"\xff\xd8\xff"))
FILES = FrameFiles("PNG", (".png", ".bmp"), _layout, _open)
FORMAT = Format.of_frames(
    FILES, lambda path, start: start.startswith(b"\x89PNG") or (start[:2] == b"BM" and path.suffix.lower() == ".bmp")
)
