"""Slices as a NumPy array."""

from pathlib import Path

import numpy as np

from .base import Layout, bare_array


def _lay_out(path: Path, stack: Layout, role: str) -> int:
    with path.open("wb") as file:
        header = {"descr": stack.dtypes[role].str, "fortran_order": False, "shape": stack.shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


WRITER = bare_array(_lay_out)
