"""One reader a format. Each gives a `Recording`, and leaves its files open on the `ExitStack` that it is handed."""

import glob
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from ..frames import Frames, Recording, listed
from ..record import restore_from_sidecar
from . import dxchange, hdf5, npy, nxtomo, tiff, tiff_names

__all__: list[str] = []

_HDF5_SUFFIXES = {".h5", ".hdf5", ".hdf", ".nx", ".nxs"}
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, stack: ExitStack, entry: str | None = None, exclude: Collection[Path] = ()) -> Recording:
    """Read a scan in whichever format it has. Files in `exclude` are never taken as its projections."""
    kind = _format_of(path)
    if kind == "hdf5":
        return _read_hdf5(path, stack, entry)
    if kind == "npz":
        return npy.read_archive(path, stack, entry)
    if entry is not None:
        raise ValueError(f"--entry chooses within an HDF5 or .npz file, and {path} is neither.")
    if kind == "folder":
        return tiff.read_folder(path, stack, exclude)
    recording = npy.read_array(path, stack) if kind == "npy" else tiff.read_file(path, stack)
    restore_from_sidecar(path, recording)
    return recording


def read_references(paths: Sequence[Path], role: str, stack: ExitStack) -> tuple[list[Frames], list[Path]]:
    """The frames that --flats or --darks names (`role`), and the files that hold them."""
    frames: list[Frames] = []
    files: list[Path] = []
    for path in paths:
        kind = _format_of(path)
        if kind in ("folder", "tiff"):
            found = [path] if kind == "tiff" else tiff_names.references_in(path, role)
            frames += [tiff.reference(file, stack) for file in found]
            files += found
            continue
        recording = npy.read_array(path, stack, least_axes=1) if kind == "npy" else read(path, stack)
        own = getattr(recording, role)
        if not own and recording.flats:
            raise ValueError(f"{path}, given as --{role}, is a scan without {role}.")
        frames += own or [recording.projections]
        files += recording.files
    return frames, files


def _format_of(path: Path) -> str:
    if path.is_dir() or (not path.exists() and glob.has_magic(str(path))):
        return "folder"
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file or a folder.")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError(f"{path} is empty (0 bytes): it is incomplete. Copy it again.")
    for kind, magic in [("tiff", _TIFF_STARTS), ("npy", (b"\x93NUMPY",)), ("npz", (b"PK",))]:
        if start.startswith(magic):
            return kind
    if h5py.is_hdf5(path):
        return "hdf5"
    if path.suffix.lower() in {".npy", ".npz", *_HDF5_SUFFIXES, *tiff_names.SUFFIXES}:
        raise ValueError(
            f"{path} is damaged, or is not the {path.suffix} file that its name says: it starts {start!r}."
        )
    raise ValueError(f"{path} is not in a format that can be read: DXchange, NXtomo, TIFF, .npy or .npz.")


def _read_hdf5(path: Path, stack: ExitStack, entry: str | None) -> Recording:
    file = stack.enter_context(hdf5.open_file(path))
    with hdf5.naming_damage(path):
        node = _choose_entry(path, file, entry)
        if isinstance(node, h5py.Dataset):
            stored = hdf5.Stored(node)
            recording = Recording("HDF5", stored.frames, stored.files, stored.axes_known, absent=stored.absent())
        else:
            recording = nxtomo.read(node) if nxtomo.is_entry(node) else dxchange.read(node)
    recording.read_angles = hdf5.naming_damage(path)(recording.read_angles)
    return replace(recording, format=f"{recording.format} ({node.name})", files=[path, *recording.files])


def _choose_entry(path: Path, file: h5py.File, entry: str | None) -> h5py.Group | h5py.Dataset:
    nodes, broken = hdf5.walk(file)
    groups = {name: node for name, node in nodes.items() if isinstance(node, h5py.Group)}
    entries = {name: node for name, node in groups.items() if nxtomo.is_entry(node)}
    entries = {name: node for name, node in entries.items() if not any(n.startswith(f"{name}/") for n in entries)}
    if entry is not None:
        chosen = hdf5.find(file, entry)
        if chosen is None:
            raise ValueError(f"{path} has no {entry}. --entry takes one of: {listed(entries or file, 20)}.")
        inside = [node for name, node in entries.items() if name.startswith(f"/{entry.strip('/')}/")]
        return inside[0] if len(inside) == 1 else chosen
    if not entries and (exchange := hdf5.find(file, "exchange")) is not None:
        return exchange
    entries = entries or {name: node for name, node in groups.items() if "/exchange" in name and "data" in node}
    if not entries and broken:
        raise FileNotFoundError(broken[0])
    stacks = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset) and node.ndim in (2, 3)}
    if len(entries or stacks) == 1:
        return next(iter((entries or stacks).values()))
    if entries:
        raise ValueError(f"{path} holds {len(entries)} scans: {listed(entries, 20)}. Choose one with --entry.")
    advice = f" Name the projections with --entry: {listed(stacks, 20)}." if stacks else ""
    raise ValueError(f"{path} has neither DXchange's exchange/data nor an NXtomo entry.{advice}")
