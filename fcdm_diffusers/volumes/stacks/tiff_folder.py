"""Slices as a folder of TIFFs. All else lies beside it, as some viewers open every file of a folder."""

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
        paths[role].mkdir(exist_ok=True)
        for row, image in zip(stack.rows[first:], block, strict=False):
            tifffile.imwrite(paths[role] / f"slice_{row:05}.tif", image, imagej=True, **calibration(stack, role, "YX"))

    paths["record"].write_text(stack.record + "\n")
    yield write


WRITER = Writer(_create, _files, is_folder=True)
