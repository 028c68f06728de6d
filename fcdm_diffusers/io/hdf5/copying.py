"""Copying the metadata of one HDF5 file into another, around what has already been written there."""

import heapq
import os
import posixpath
from collections.abc import Callable, Iterable
from itertools import count
from typing import Any, TypeAlias

import h5py

from . import storage

Node: TypeAlias = h5py.Group | h5py.Dataset

_MOST_OBJECTS = 20_000
_FAILURES = (OSError, KeyError, RuntimeError, TypeError, ValueError)


class TreeCopy:
    """Copies every group, dataset, attribute and link. What is linked from other files is brought in.

    Args:
        write: Writes a dataset into a group under a name, perhaps changed.
        is_bulk: Whether a dataset is too large to be copied.
        skipped: Objects to leave out, with every link to them.
        stale: Attributes that a dataset which is already written does not take from the one that it replaces.

    Attributes:
        too_large: The paths that were left out for their size.
        left_out: The paths that could not be copied.
    """

    def __init__(
        self,
        write: Callable[[h5py.Dataset, h5py.Group, str], None],
        is_bulk: Callable[[h5py.Dataset], bool],
        skipped: Iterable[Node],
        stale: set[str],
    ) -> None:
        self._write, self._is_bulk, self._stale = write, is_bulk, stale
        self._skipped = {identity(node) for node in skipped}
        self._placed: dict[tuple[str, int], str] = {}
        self._waiting: list[tuple[int, int, h5py.Group, str, h5py.Group]] = []
        self._turn = count()
        self.too_large: list[str] = []
        self.left_out: list[str] = []

    def replace(self, source: Node, target: Node) -> None:
        """Let `target` stand for `source`: it gets its attributes and members, and all links to it."""
        self._placed.setdefault(identity(source), target.name)
        self._copy_attributes(source, target, self._stale if isinstance(target, h5py.Dataset) else set())
        if isinstance(source, h5py.Group) and isinstance(target, h5py.Group):
            for name in source:
                # Objects come before the links to them, so that each lands where the input has it.
                kind = type(source.get(name, getlink=True))
                rank = 0 if name in target else 1 + [h5py.HardLink, h5py.ExternalLink, h5py.SoftLink].index(kind)
                heapq.heappush(self._waiting, (rank, next(self._turn), source, name, target))

    def run(self) -> None:
        while self._waiting:
            *_, group, name, target = heapq.heappop(self._waiting)
            try:
                self._copy(group, name, target)
            except _FAILURES:
                if name not in target:
                    self.left_out.append(posixpath.join(target.name, str(name)))

    def _copy(self, group: h5py.Group, name: str, target: h5py.Group) -> None:
        node = group[name]
        if (key := identity(node)) in self._skipped:
            return
        if name in target:
            if isinstance(node, h5py.Dataset) or key not in self._placed:
                self.replace(node, target[name])
        elif key in self._placed:
            is_hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
            target[name] = target[self._placed[key]] if is_hard else h5py.SoftLink(self._placed[key])
        elif len(self._placed) > _MOST_OBJECTS or (isinstance(node, h5py.Dataset) and self._is_bulk(node)):
            self.too_large.append(posixpath.join(target.name, name))
        elif isinstance(node, h5py.Group):
            self.replace(node, target.create_group(name))
        elif isinstance(node, h5py.Dataset):
            self._write(node, target, name)
            self._placed[key] = target[name].name
            self._copy_attributes(node, target[name], self._stale if target[name].is_virtual else set())
        else:  # a named type
            target[name] = node.dtype

    def _copy_attributes(self, source: Node, target: Node, but: set[str]) -> None:
        # Dimension scales are references into the input.
        for name in sorted(set(source.attrs) - set(target.attrs) - but - {"DIMENSION_LIST", "REFERENCE_LIST"}, key=str):
            try:
                dtype = source.attrs.get_id(name).dtype
                _check_no_references(dtype)
                target.attrs.create(name, source.attrs[name], dtype=dtype)
            except _FAILURES:
                self.left_out.append(f"{target.name}@{name}")


def identity(node: Node) -> tuple[str, int]:
    """The same for an object however it is reached, and without keeping its file open."""
    return os.path.realpath(node.file.filename), h5py.h5o.get_info(node.id).addr


def values_of(dataset: h5py.Dataset) -> Any:
    """All of a dataset, unless that would be references into its file or a virtual dataset's fill value."""
    _check_no_references(dataset.dtype)
    storage.check_whole(dataset)
    return dataset[()]


def _check_no_references(dtype: Any) -> None:
    if h5py.check_ref_dtype(dtype) or any(h5py.check_ref_dtype(part[0]) for part in (dtype.fields or {}).values()):
        raise TypeError("references mean nothing in another file")
