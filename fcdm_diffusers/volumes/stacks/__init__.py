"""The writers of slices, one module a format. The output's name chooses among them."""

import os
from pathlib import Path

from ...io.frames import listed
from . import hdf5, npy, ome_zarr, tiff, tiff_folder
from .base import Writer

_BY_SUFFIX = {
    **dict.fromkeys((".tif", ".tiff"), tiff.WRITER),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5.WRITER),
    ".npy": npy.WRITER,
    ".zarr": ome_zarr.WRITER,
}


def writer_of(output: str | os.PathLike[str]) -> tuple[Writer, Path]:
    """The writer, and the path that it writes. A name that ends in a slash or has no suffix is a folder of TIFFs."""
    path = Path(output)
    writer, slashed = _BY_SUFFIX.get(path.suffix.lower()), os.fspath(output).endswith(("/", os.sep))
    if writer is not ome_zarr.WRITER and (slashed or not path.suffix or (writer is None and path.is_dir())):
        writer = tiff_folder.WRITER
    if writer is None:
        raise ValueError(
            f"The output's name chooses its format: end {path.name} in {listed(_BY_SUFFIX, 20)}, "
            "or in / for a folder of TIFFs."
        )
    writer.prepare()
    # A folder is put in place by a rename, which would replace a link to it, and needs a name.
    return writer, path.resolve() if writer.is_folder and (path.is_symlink() or path.name in ("", "..")) else path
