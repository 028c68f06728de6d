"""Telling the files that this program wrote from all others. Only those are ever replaced or removed."""

import json
import math
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from .record import PROGRAM

LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # what file browsers leave in a folder
_SLICE = re.compile(r"(frame_\d{5}/)?slice_\d{5}\.tif")
_SAMPLES, _SAMPLE_BYTES = 64, 2**12
_MOST_HEADER_BYTES, _MOST_BYTES_A_PAGE = 2**20, 2**12


def add_checksums(files: Mapping[str, Path]) -> None:
    """Note in the record beside an output which files were written with it. `files` are by role."""
    if "record" in files:
        others = {role: path for role, path in files.items() if role != "record" and path.exists()}
        sums = {role: [_checksum(file) for file in _files_in(path)] for role, path in others.items()}
        files["record"].write_text(json.dumps(json.loads(files["record"].read_bytes()) | {"checksums": sums}) + "\n")


def count_links(file: h5py.File) -> None:
    """Note beside an HDF5 output's record how much the file holds, so that a later addition shows."""
    if (record := _record_in(file)) is not None:
        record.attrs["links"] = len(_links(file))


def foreign_file(files: Mapping[str, Path], role: str) -> Path | None:
    """What lies at `files[role]`, or within it, and is no part of an earlier output with these `files`."""
    path = files[role]
    if "record" not in files:
        return _foreign_in_store(path) if path.is_dir() else None if _is_our_hdf5(path) else path
    record = _if_ours(_json_of(files["record"]))
    if role == "record":
        return None if record else path
    found, sums = _files_in(path), set(record.get("checksums", {}).get(role, []))
    for file in found:
        is_misnamed = path.is_dir() and not _SLICE.fullmatch(file.relative_to(path).as_posix())
        if not record or is_misnamed or file.is_symlink() or not file.is_file():
            return file
        if "checksums" in record:
            if _checksum(file) not in sums:
                return file
        elif not _fits(record, role, file, found[0] if path.is_dir() else None):
            return file
    return None


def _files_in(path: Path) -> list[Path]:
    """The file itself, or all that a folder holds but for litter and the folders themselves."""
    if not path.is_dir():
        return [path]
    return sorted(one for one in path.rglob("*") if one.name not in LITTER and (one.is_symlink() or not one.is_dir()))


def _checksum(file: Path) -> int:
    """Of the size and of evenly spread pieces, since a whole volume would take minutes to read."""
    size = file.stat().st_size
    total = zlib.crc32(str(size).encode())
    with file.open("rb") as opened:
        for start in [*range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)), max(size - _SAMPLE_BYTES, 0)]:
            opened.seek(start)
            total = zlib.crc32(opened.read(_SAMPLE_BYTES), total)
    return total


def _fits(record: dict[str, Any], role: str, file: Path, first_slice: Path | None) -> bool:
    """For a record without checksums: whether it calls for such a file, and of this size."""
    settings, shape = record.get("settings", {}), record["shape"]
    if role not in ("data", "std"):  # the angles beside an MRC file
        return len(file.read_bytes().split()) == shape[0]
    if role == "std" and not (settings.get("std") or settings.get("samples", 1) > 1):
        return False
    if first_slice and int(file.stem[-5:]) - int(first_slice.stem[-5:]) >= shape[0]:
        return False
    depth = {"uint8": 1, "uint16": 2}.get(record.get("dtype", ""), 4) if role == "data" else 4
    pages = 1 if first_slice else shape[0]
    header = file.stat().st_size - depth * pages * math.prod(shape[1:])
    return 0 < header <= _MOST_HEADER_BYTES + _MOST_BYTES_A_PAGE * pages


def _foreign_in_store(store: Path) -> Path | None:
    attributes, names = _json_of(store / ".zattrs"), "(?!)"
    if _if_ours(attributes.get("fcdm")):
        levels = "|".join(re.escape(level["path"]) for level in attributes["multiscales"][0]["datasets"])
        names = rf"\.zgroup|\.zattrs|({levels})/(\.zarray|\.zattrs|\d+(/\d+){{2,3}})"
    for file in _files_in(store):
        if file.is_symlink() or not re.fullmatch(names, file.relative_to(store).as_posix()):
            return file
    return None


def _is_our_hdf5(path: Path) -> bool:
    """Programs that read an output may copy its record into their own file, which then lacks the frames."""
    with suppress(OSError, ValueError, KeyError, TypeError), h5py.File(path, "r", locking=False) as file:
        if (node := _record_in(file)) is not None and (record := _if_ours(json.loads(node[()]))):
            links, entry = _links(file), node.parent.parent
            frames = entry["instrument/detector/data"] if "instrument" in entry else file["exchange/data"]
            return list(frames.shape[1:]) == record["shape"][1:] and len(links) <= node.attrs.get("links", len(links))
    return False


def _links(file: h5py.File) -> list[bytes]:
    names: list[bytes] = []
    file.id.links.visit(names.append)
    return names


def _record_in(file: h5py.File) -> h5py.Dataset | None:
    return next((file[name] for name in _links(file) if (b"/" + name).endswith(b"/fcdm/record")), None)


def _json_of(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if file.is_file() and isinstance(content := json.loads(file.read_bytes()), dict):
            return content
    return {}


def _if_ours(record: object) -> dict[str, Any]:
    return record if isinstance(record, dict) and record.get("program") == PROGRAM and "shape" in record else {}
