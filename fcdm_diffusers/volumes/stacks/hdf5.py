"""Slices in HDF5: at DXchange's paths, and linked into the NXdata that NeXus viewers plot."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import h5py
import numpy as np

from ...io.hdf5.writing import PatientFile, nexus_group, reserve
from ...io.ownership import count_links
from ...io.record import FORMAT_VERSION
from ..job import WriteBlock
from .base import Layout, Writer, written_in_place


def _create(paths: Mapping[str, Path], stack: Layout) -> AbstractContextManager[WriteBlock]:
    with PatientFile(paths["data"], "w+") as raw, h5py.File(raw, "w") as file:
        file["implements"] = "exchange:process"
        exchange = file.create_group("exchange")
        offsets = {
            role: reserve(exchange, role, stack.shape, stack.values, kind) for role, kind in stack.dtypes.items()
        }
        for role, dataset in exchange.items():
            dataset.attrs["axes"] = ":".join(stack.axes)
            if stack.voxel_size:
                dataset.attrs["element_size_um"] = stack.voxel_size  # the name that Fiji's HDF5 plugin reads
            if stack.unit and not stack.scaling(role):
                dataset.attrs["units"] = stack.unit
        _add_plot(file, stack)
        file["process/fcdm/format_version"], file["process/fcdm/record"] = FORMAT_VERSION, stack.record
        count_links(file)
    if raw.failure:
        raise raw.failure
    return written_in_place({role: (paths["data"], offset) for role, offset in offsets.items()}, stack)


def _add_plot(file: h5py.File, stack: Layout) -> None:
    entry = nexus_group(file, "entry", "NXentry")
    plot = nexus_group(entry, "data", "NXdata")
    file.attrs["default"], entry.attrs["default"] = "entry", "data"
    plot.attrs.update(signal="data", axes=list(stack.axes))
    plot["data"] = file["exchange/data"]
    plot["data"].attrs["interpretation"] = "image"
    if scaling := stack.scaling("data"):  # NeXus adds the offset first.
        plot["data_offset"], plot["data_scaling_factor"] = scaling[0] / scaling[1], scaling[1]
    elif "std" in stack.dtypes:
        plot["data_errors"] = file["exchange/std"]
    down, across = (np.arange(side) - (side - 1) / 2 for side in stack.section)
    if stack.frames:
        plot["t"], plot.attrs["t_indices"] = np.arange(stack.frames), 0
    for index, (name, places) in enumerate({"z": np.array(stack.rows, float), "y": down, "x": across}.items()):
        plot.attrs[f"{name}_indices"] = stack.axes.index(name)
        plot[name] = places * (stack.voxel_size[index] / 1000 if stack.voxel_size else 1)
        if stack.voxel_size:
            plot[name].attrs["units"] = "mm"


WRITER = Writer(_create, lambda output: {"data": output})
