"""HDF5 with one dataset a frame, as the ALS saved until it took up DXchange."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import h5py
import numpy as np

from ..frames import PROJECTION_ORDER, SINOGRAM_ORDER, Angles, Frames, Recording, listed
from ..hdf5 import storage
from ..hdf5.tree import Tree, names_an_angle, role_of
from ..instrument import Instrument, magnitude
from ..limits import MIN_VIEWS, check_shape
from .nexus import find_angles

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_ALS_ROLES = re.compile(r"(?:(bak)|drk)[_\d]*(?:\.tiff?)?$")


@dataclass
class _Datasets:
    """Frames by name, None for one that is lost. Each is opened only to be read, as open ones keep their caches."""

    group: h5py.Group
    names: list[str | None]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        names = self.names[key[0]]
        out = np.zeros((len(names), *np.broadcast_to(0, self.shape[1:])[key[1:]].shape), self.dtype)
        for index, name in enumerate(names):
            if name is not None:
                out[index] = self.group[name][..., *key[1:]]
        return out


def frames_in(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """The datasets that hold one image, if at least a scan's worth of them are numbered."""
    nodes = {name: storage.optional(group, name) for name in group if isinstance(name, str)}
    images = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset) and _is_image(node)}
    return images if sum(bool(_NUMBERED.fullmatch(name)) for name in images) >= MIN_VIEWS else {}


def _is_image(node: h5py.Dataset) -> bool:
    return node.dtype.kind in "iuf" and (node.ndim == 2 or (node.ndim == 3 and node.shape[0] == 1))


def read(tree: Tree, path: str, prefix: str = "") -> Recording:
    """The frames in the group at `path`. If there are several series, `prefix` is how the names of one start."""
    group = tree.file[path]
    place, images = f"{tree.file.filename}: {path}", frames_in(group)
    roles = _roles(list(images))
    series: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name in images:
        if not roles[name] and name.startswith(prefix) and (parts := _NUMBERED.fullmatch(name)):
            series[parts[1], parts[3]][int(parts[2])] = name
    scans = {key: names for key, names in series.items() if len(names) >= MIN_VIEWS}
    if len(scans) > 1:
        starts = listed(f"{path.rstrip('/')}/{start}" for start, _ in scans)
        raise ValueError(f"{place} holds {len(scans)} series of frames. Give the start of one to --entry: {starts}.")
    (start, _), numbered = next(iter(scans.items()), (("", ""), {}))

    planned = _attribute(group, "nangles")
    numbers = range(
        min(numbered, default=0),
        max(numbered, default=-1) + 1,
        int(np.gcd.reduce(np.diff([*numbered]).astype(int))) or 1,
    )
    if planned and numbered and numbers[-1] < planned and numbers.step == 1:
        numbers = range(int(planned))
    like = images[next(iter(numbered.values() or images))]
    check_shape(place, len(numbers), *like.shape[-2:])
    names = [numbered.get(number) for number in numbers]
    of_rows = "sino" in start.lower()
    if of_rows and None in names:
        raise ValueError(f"{place} lacks the sinogram of row {numbers[names.index(None)]}.")
    frames = _stack(place, group, names, like, SINOGRAM_ORDER if of_rows else PROJECTION_ORDER)
    files = [file for node in images.values() for file in storage.Stored(node).files]
    recording = Recording("HDF5, one dataset a frame", frames, list(dict.fromkeys(files)))
    recording.absent = {view: "no dataset" for view, name in enumerate(names) if name is None}
    for role in ("flats", "darks"):
        if own := [name for name in images if roles[name] == role]:
            getattr(recording, role).append(_stack(place, group, [*own], images[own[0]]))
        for name in (name for name in group if name not in images and role_of(str(name)) == role):
            if getattr(storage.optional(group, name), "ndim", 0) == 3:
                storage.add_references(recording, role, group, name)
    if strays := sorted({name for name in images if not roles[name] and name.startswith(prefix)} - set(names)):
        recording.warnings.append(f"Left out, as they do not fit the series in {place}: {listed(strays)}.")
    recording.read_angles = lambda: _angles(tree, path, names, frames.shape[0])
    recording.instrument = Instrument(
        pixel_size=magnitude(_attribute(group, "pxsize"), 1e-3),
        energy=magnitude(_attribute(group, "senergy"), 1e-3),
        sample_detector_distance=magnitude(_attribute(group, "Camera_Z_Support"), 1e-3),
    )
    return recording


def _roles(names: list[str]) -> dict[str, str | None]:
    """What all names share is the sample's, even if that is called white oak."""
    shared = len(re.sub(r"[A-Za-z]+$", "", os.path.commonprefix(names)))
    roles = {}
    for name in names:
        als = _ALS_ROLES.search(name)
        roles[name] = ("flats" if als[1] else "darks") if als else role_of(name[shared:])
    return roles


def _stack(
    place: str, group: h5py.Group, names: list[str | None], like: h5py.Dataset, axes: tuple[str, ...] = PROJECTION_ORDER
) -> Frames:
    size, types = like.shape[-2:], {like.dtype}
    for name in filter(None, names):
        types.add((node := group[name]).dtype)
        if node.shape[-2:] != size:
            raise ValueError(f"{place}: {name} has shape {node.shape}, and the others of its series {like.shape}.")
    array = _Datasets(group, names, (len(names), *size), np.result_type(*types))
    return Frames(place, array, axes, like.chunks and (1, *like.chunks[-2:]))


def _angles(tree: Tree, path: str, names: list[str | None], count: int) -> Angles | None:
    """From an attribute of each frame, a list beside them, or the ALS's range, whose end is included."""
    group = tree.file[path]
    for key in filter(names_an_angle, group[next(filter(None, names))].attrs):
        values = np.array([name and _attribute(group[name], key) for name in names], float)
        if np.ptp(np.nan_to_num(values)) > 1:
            return Angles(values, f"each frame's {key}")
    found = find_angles(tree, "/", [path], {count, sum(map(bool, names))})
    span, planned = _attribute(group, "arange"), _attribute(group, "nangles")
    if found is None and span and planned in (None, count):
        return Angles(np.linspace(0, span, count), "the attribute arange, end included", "degrees")
    return found


def _attribute(node: h5py.Group | h5py.Dataset, name: str) -> float | None:
    """The ALS writes numbers as text."""
    with suppress(KeyError, TypeError, ValueError, IndexError):
        return float(storage.text(node.attrs[name]) or np.ravel(node.attrs[name])[0])
    return None
