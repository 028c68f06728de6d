"""Reading a dataset of frames with whatever lies around it: an NXtomo entry, other NeXus, or plain HDF5."""

import posixpath
from contextlib import suppress
from dataclasses import replace

import h5py
import numpy as np

from ..angles.units import same_angles
from ..frames import Angles, Recording, listed
from ..hdf5 import nexus_instrument, storage
from ..hdf5.tree import Tree, is_within, names_an_angle, names_only_a_role, role_of
from ..limits import check_shape
from ..origin import DARK, FLAT, INVALID, NEXUS, NXTOMO, PROJECTION, Layout, Origin
from . import cil

FRAMES = ("instrument/detector/data", "data/data")


def is_nxtomo(group: h5py.Group) -> bool:
    with suppress(OSError, KeyError, RuntimeError):
        definition = storage.text(storage.optional(group, "definition")) or storage.text(group.attrs.get("definition"))
        return definition.lower() == "nxtomo" or "instrument/detector/image_key" in group
    return False


class Surroundings:
    """The dataset at `path`, the groups that it is linked into, and the entry that holds them."""

    def __init__(self, tree: Tree, path: str, nxtomo: str | None = None) -> None:
        self.tree, self.is_nxtomo = tree, nxtomo is not None
        self.data: h5py.Dataset = storage.find(tree.file, path)
        self.stored = storage.Stored(self.data)
        self.path, self.entry = path, nxtomo or self._entry_of(path)
        paths = [path, *(other for other in tree.paths_of(self.data) if is_within(other, self.entry))]
        standard = [posixpath.join(self.entry, name) for name in FRAMES] if nxtomo else []
        self.homes = list(dict.fromkeys(map(posixpath.dirname, standard + paths)))

    def _entry_of(self, path: str) -> str:
        """The innermost NXentry, or else the group at the top."""
        above = [name for name in self.tree.groups if is_within(path, name)]
        kinds = {name: storage.text(self.tree.groups[name].attrs.get("NX_class")) for name in above}
        return ([name for name in above if kinds[name] in ("NXentry", "NXsubentry")] or above[:2])[-1]

    def key_paths(self) -> list[str]:
        """image_key, and image_key_control, which alone marks alignment frames. Diamond gives them their own group."""
        found = []
        for name in ("image_key", "image_key_control"):
            beside = (posixpath.join(home, name) for home in self.homes)
            paths = [path for path in beside if self._exists(path)][:1] or [
                path
                for path, node in self.tree.within(self.entry).items()
                if posixpath.basename(path) == name and node.size == self.stored.frames.shape[0]
            ]
            found += paths[:1]
        return found

    def keys(self) -> np.ndarray | None:
        """Each frame's role, if the file has them."""
        count, paths = self.stored.frames.shape[0], self.key_paths()
        keys = np.full(count, PROJECTION)
        for path in paths:
            found = storage.numbers(storage.find(self.tree.file, path))
            if len(found) != count:
                raise ValueError(
                    f"{self.tree.file.filename} has {count} frames but {len(found)} values in {path}, "
                    "so projections, flats and darks cannot be told apart. The scan may be incomplete."
                )
            roles = np.where(np.isin(found, [PROJECTION, FLAT, DARK]), found, INVALID)
            keys = np.where(keys == PROJECTION, roles, keys)
        return keys.astype(int) if paths else None

    def angles(self, counts: set[int]) -> Angles | None:
        """NXtomo's own, or else the one list with any of these lengths that turns, the nearest to the frames first."""
        for name in ("sample/rotation_angle", "data/rotation_angle"):
            if self._exists(path := posixpath.join(self.entry, name)):
                node = storage.find(self.tree.file, path)
                if isinstance(node, h5py.Dataset):
                    return storage.angles(node)
        return find_angles(self.tree, self.entry, self.homes, counts)

    def reference_paths(self) -> dict[str, str]:
        """The datasets in the entry that are named as flats or darks and fit the frames, with their roles."""
        frame = self.data.shape[1:]
        fitting = [
            path
            for path, node in self.tree.within(self.entry).items()
            if node != self.data
            and node.dtype.kind in "iuf"
            and node.ndim > 1
            and frame in (node.shape, node.shape[1:])
        ]
        broken = [path for path in self.tree.broken if is_within(path, self.entry) and names_only_a_role(_label(path))]
        return {path: role for path in fitting + broken if (role := role_of_stack(path))}

    def _exists(self, path: str) -> bool:
        """A broken link exists, so that it is named and not passed over."""
        home = storage.optional(self.tree.file, posixpath.dirname(path))
        return isinstance(home, h5py.Group) and home.get(posixpath.basename(path), getlink=True) is not None


def role_of_stack(path: str) -> str | None:
    """A NeXus detector's `flatfield` is a map of gains, and no image of the beam."""
    return None if "/instrument/" in path and _label(path).startswith("flatfield") else role_of(_label(path))


def _label(path: str) -> str:
    """The dataset's name, or its group's if it is just called data."""
    group, name = posixpath.split(path)
    return posixpath.basename(group) if name == "data" and group.count("/") > 1 else name


def find_angles(tree: Tree, entry: str, homes: list[str], counts: set[int] | None) -> Angles | None:
    """The list in `entry` that is named or labelled as an angle and spans some. Those in `homes` come first."""
    found = {}
    for path, node in tree.within(entry).items():
        if node.dtype.kind not in "iuf" or not node.shape or node.size != max(node.shape):
            continue
        named = any(names_an_angle(posixpath.basename(each)) for each in tree.paths_of(node))
        labelled = storage.unit_of(node).lower().rstrip("s") in ("deg", "degree", "rad", "radian")
        if (named or labelled) and (counts is None or node.size in counts):
            with suppress(OSError, ValueError):
                angles = storage.angles(node)
                if np.ptp(np.nan_to_num(angles.values)) > 1:
                    beside = any(posixpath.dirname(each) in homes for each in tree.paths_of(node))
                    found[path] = (beside, named), angles
    if not found:
        for path, reason in tree.broken.items():
            if is_within(path, entry) and names_an_angle(posixpath.basename(path)):
                raise FileNotFoundError(reason)
        return None
    best = max(rank for rank, _ in found.values())
    rivals = {path: angles for path, (rank, angles) in found.items() if rank == best}
    first = next(iter(rivals.values()))
    if not all(same_angles(first.values, other.values) for other in rivals.values()):
        raise ValueError(
            f"{tree.file.filename} has several lists of angles: {listed(rivals)}. Name one as --angles FILE::DATASET."
        )
    return first


def read(found: Surroundings) -> Recording:
    """The projections may be none: a file can hold references alone."""
    frames, absent, file = found.stored.frames, found.stored.absent(), found.tree.file
    check_shape(frames.name, *frames.shape)
    keys = found.keys()
    in_entry = any(
        storage.text(file[path].attrs.get("NX_class")) for path in [found.entry, *found.homes] if path in file
    )
    kind = NXTOMO if found.is_nxtomo else NEXUS if in_entry or keys is not None else "HDF5"
    recording = Recording(kind, frames, found.stored.files, found.stored.axes_known or found.is_nxtomo, absent=absent)
    if keys is None:
        cil.amend(recording, found.data)
    else:
        _sort_by_keys(recording, keys)
    named = {} if role_of_stack(found.path) else found.reference_paths()
    apart = {path: role for path, role in named.items() if not getattr(recording, role)}
    for path, role in apart.items():
        storage.add_references(recording, role, file, path)
        recording.notes.append(f"The file's {role}, by their name: {path}.")

    among = np.ones(recording.projections.shape[0], bool) if keys is None else keys == PROJECTION
    lengths = found.data.shape[: 3 if "MATLAB_class" in found.data.attrs else 2]
    sizes = {len(among), int(among.sum()), *([] if recording.axes_known else lengths)}
    recording.read_angles = lambda: found.angles(sizes)
    if found.is_nxtomo:
        recording.angle_place = f"{found.entry.strip('/')}/sample/rotation_angle"
    detector = next((home for home in found.homes if "/instrument/" in home), found.homes[0])
    entry = file[found.entry]
    instrument, notes = nexus_instrument.read(entry, posixpath.relpath(detector, found.entry), among)
    monitor = nexus_instrument.monitor(entry, among, ~among if keys is None else keys == FLAT)
    recording.instrument = replace(instrument, monitor=monitor, leans=recording.instrument.leans)
    recording.notes += notes
    if kind != "HDF5":
        references = [(file[path], role) for path, role in apart.items() if path not in found.tree.broken]
        recording.origin = Origin(Layout(kind, file, found.entry, found.data, keys, recording.instrument, references))
    return recording


def _sort_by_keys(recording: Recording, keys: np.ndarray) -> None:
    frames, absent, wanted = recording.projections, recording.absent, keys == PROJECTION
    recording.projections, recording.among, recording.axes_known = frames.pick(wanted), wanted, True
    recording.absent = {view: absent[at] for view, at in enumerate(np.flatnonzero(wanted).tolist()) if at in absent}
    present = ~np.isin(np.arange(len(keys)), list(absent))
    for role, key in [("flats", FLAT), ("darks", DARK)]:
        if (present & (keys == key)).any():
            getattr(recording, role).append(frames.pick(present & (keys == key)))
        elif (keys == key).any():
            recording.lost_references[role] = f"The {role} of {frames.name} are {absent[int(np.argmax(keys == key))]}."
    if others := np.count_nonzero(keys == INVALID):
        recording.notes.append(f"Invalid or alignment frames left out: {others}.")
