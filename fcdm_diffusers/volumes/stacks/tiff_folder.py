"""Slices as a folder of TIFFs, with one within it for each frame of a time series.

All else lies beside it, as some viewers open every file of a folder.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from ...io.record import sidecar_of
from ..job import WriteBlock
from .base import Layout, Writer
from .tiff import calibration


def _files(output: Path) -> dict[str, Path]:
    return {"std": output.with_name(f"{output.name}.std"), "record": sidecar_of(output), "data": output}


@contextmanager
def _create(paths: Mapping[str, Path], stack: Layout) -> Iterator[WriteBlock]:
    def write(role: str, first: int, block: np.ndarray) -> None:
        for place, image in enumerate(block, first):
            frame, index = divmod(place, len(stack.rows))
            (folder := paths[role] / f"frame_{frame:05}" if stack.frames else paths[role]).mkdir(
                parents=True, exist_ok=True
            )
            file = folder / f"slice_{stack.rows[index]:05}.tif"
            tifffile.imwrite(file, image, imagej=True, **calibration(stack, role, "YX"))

    paths["record"].write_text(stack.record + "\n")
    yield write


WRITER = Writer(_create, _files, is_folder=True)
