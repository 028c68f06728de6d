"""Writers of DICOM, MATLAB and Zarr files."""

import h5py
import numpy as np
import pytest
import scipy.io


def write_dicom(path, pixels, **tags):
    pydicom = pytest.importorskip("pydicom")
    file = pydicom.Dataset()
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.XRayAngiographicImageStorage, "1.2.3"
    file.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    file.update(tags)
    file.save_as(path, enforce_file_format=True)
    return path


def write_matlab(path, version, arrays, **options):
    if version == 5:
        scipy.io.savemat(path, arrays, **options)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def write_zarr(path, arrays, version=3, **attributes):
    group = pytest.importorskip("zarr").open_group(path, mode="w", zarr_format=version, attributes=attributes)
    for name, array in arrays.items():
        group.create_array(name, data=array, chunks=(1,) * (array.ndim - 2) + array.shape[-2:])
    return path
