"""Folders of reconstructed slices, from which scans are simulated."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

_SUFFIXES = (".dcm", ".png", ".tif", ".tiff")


class SliceFolder(Sequence[np.ndarray]):
    """The DICOM, TIFF and PNG files under some folders, each read when it is asked for, with air at about zero."""

    def __init__(self, folders: Iterable[str | Path]) -> None:
        self.files: list[Path] = []
        for folder in map(Path, folders):
            found = sorted(f for f in folder.rglob("*") if f.suffix.lower() in _SUFFIXES and f.name[0] != ".")
            if not found:
                raise ValueError(f"{folder} holds no slices ({', '.join(_SUFFIXES)}).")
            self.files += found

    def __len__(self) -> int:
        return len(self.files)

    def __repr__(self) -> str:
        return f"SliceFolder({[(file.name, file.stat().st_size) for file in self.files]})"

    def __getitem__(self, index: Any) -> Any:
        file = self.files[index]
        if file.suffix.lower() == ".dcm":
            image = _read_dicom(file)
        elif file.suffix.lower() == ".png":
            with Image.open(file) as picture:
                image = np.asarray(picture.convert("F"))
        else:
            image = tifffile.imread(file)
        if image.ndim != 2 or not np.isfinite(image).all():
            raise ValueError(f"{file} must hold one slice of finite grey values; its shape is {image.shape}.")
        return image.astype(np.float32)


def _read_dicom(file: Path) -> np.ndarray:
    try:
        import pydicom
        from pydicom.errors import InvalidDicomError
        from pydicom.pixels import apply_modality_lut
    except ImportError as error:
        raise ImportError(f"Reading {file} takes pydicom: install the `datasets` extra.") from error
    try:
        record = pydicom.dcmread(file)
    except InvalidDicomError as error:
        raise ValueError(f"{file} is not a DICOM file.") from error
    hounsfield = apply_modality_lut(record.pixel_array, record)
    return np.maximum(hounsfield.astype(np.float32) + 1000, 0)  # Scanners pad the corners with values below air.
