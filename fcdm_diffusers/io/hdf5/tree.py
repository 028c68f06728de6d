"""The objects near the top of an HDF5 file, and what their names say they are."""

import posixpath
from collections import defaultdict

import h5py

from ..text import words_of
from . import storage

CIL_AXES = {"angle": "theta", "vertical": "y", "horizontal": "x"}  # its labels, and ours
MIRROR = "mirror_of"  # the attribute of a group or dataset of ours that only repeats another under a second path

_LEVELS = 5
_ROLE_WORDS = {
    "flats": {"flat", "flats", "flatfield", "white", "whites", "bright", "bkg", "bg", "bak", "ob", "openbeam", "ref"},
    "darks": {"dark", "darks", "darkfield", "drk", "df", "dc"},
}
_ANGLE_WORDS = {"theta", "thetas", "angle", "angles", "rot", "rotation", "omega", "phi", "srot"}


class Tree:
    """A file's groups and datasets under their shortest paths, links followed."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.groups: dict[str, h5py.Group] = {"/": file["/"]}
        self.datasets: dict[str, h5py.Dataset] = {}
        self.broken: dict[str, str] = {}  # the links that lead nowhere, with the reason
        self._paths: dict[h5py.Group | h5py.Dataset, list[str]] = defaultdict(list, {file["/"]: ["/"]})
        level = list(self.groups)
        for _ in range(_LEVELS):
            level = [path for parent in level for path in self._add_members(parent)]

    def _add_members(self, parent: str) -> list[str]:
        group, below = self.groups[parent], []
        for name in (name for name in group if isinstance(name, str)):
            path = posixpath.join(parent, name)
            try:
                node = storage.find(group, name)
            except OSError as error:
                self.broken[path] = str(error)
                continue
            if node is None or MIRROR in node.attrs:
                continue
            self._paths[node].append(path)
            if len(self._paths[node]) == 1 and isinstance(node, h5py.Group):
                self.groups[path] = node
                below.append(path)
            elif len(self._paths[node]) == 1 and isinstance(node, h5py.Dataset):
                self.datasets[path] = node
        return below

    def paths_of(self, node: h5py.Group | h5py.Dataset) -> list[str]:
        """NeXus links one dataset into several groups."""
        return self._paths.get(node, [])

    def within(self, entry: str) -> dict[str, h5py.Dataset]:
        paths = ((path, node) for node in self.datasets.values() for path in self.paths_of(node))
        return {path: node for node, path in {node: path for path, node in paths if is_within(path, entry)}.items()}


def is_within(path: str, group: str) -> bool:
    return f"{path}/".startswith(f"{group.rstrip('/')}/")


def words(name: str) -> set[str]:
    return set(words_of(name))


def role_of(name: str) -> str | None:
    """Which of flats and darks the name speaks of, if any."""
    return next((role for role in ("darks", "flats") if words(name) & _ROLE_WORDS[role]), None)


def names_only_a_role(name: str) -> bool:
    """As flat_images does, and white_beam_slits does not."""
    fillers = {"data", "field", "fields", "frames", "image", "images", "img", "before", "after"}
    return words(name) <= fillers.union(*_ROLE_WORDS.values())


def names_an_angle(name: str) -> bool:
    return bool(words(name) & _ANGLE_WORDS) and role_of(name) is None
