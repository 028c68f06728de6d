"""The JSON record that says how an output was made. Outputs that are bare arrays have it in a file beside them."""

import glob
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .frames import Angles, Recording
from .origin import Origin
from .pixels.values import KINDS

FORMAT_VERSION = 2
PROGRAM = "fcdm-diffusers"
ATTENUATION = "attenuation per"  # how the "values" of slices begin


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def name_of(path: str | os.PathLike[str]) -> str:
    """That of a file or folder, also where it was given as "." or ".."."""
    return Path(os.path.abspath(path)).name


def without_folders(content: Any, paths: Iterable[Path]) -> Any:
    """A text, or lists and dicts of texts, with the folders of these paths cut from the names of files.

    Records and reports are passed on, and a folder's name tells of users, proposals and samples.
    """
    homes = {path.parent for path in paths}
    homes |= {form for home in homes for form in (home.absolute(), home.resolve())}
    folders = {os.path.join(folder, "") for home in homes for folder in (home, *home.parents) if folder.name}
    spelled = sorted(folders | set(map(glob.escape, folders)), key=len, reverse=True)
    pattern = re.compile(rf"(?<![\w./\\-])(?:{'|'.join(map(re.escape, spelled))})")

    def cut(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: cut(value) for key, value in part.items()}
        if isinstance(part, list | tuple):
            return type(part)(map(cut, part))
        return pattern.sub("", part) if isinstance(part, str) else part

    return cut(content)


def refuse_slices(content: object, place: object) -> None:
    """Raise if this record, as JSON or parsed, is that of our own slices. Anything else passes."""
    try:
        record = content if isinstance(content, dict) else json.loads(content)  # type: ignore[arg-type]
        if record["program"] != PROGRAM or not record["values"].startswith(ATTENUATION):
            return
    except (ValueError, KeyError, TypeError, AttributeError):
        return
    made_from = f": these were made from {record['input']}" if "input" in record else ""
    raise ValueError(f"{place} holds reconstructed slices, not a scan. Give the projections{made_from}.")


def _refuse_slices_beside(path: Path, columns: int) -> None:
    """For a file of slices or of their errors, or one in a folder of them. A record of another width is stale."""
    output = path.resolve().parent if re.fullmatch(r"slice_\d+\.tif", path.name) else path
    output = output.parent if output != path and re.fullmatch(r"frame_\d+", output.name) else output
    record: Any = {}
    with suppress(OSError, ValueError):
        record = json.loads(sidecar_of(output.parent / re.sub(r"\.std(?=\.\w+$|$)", "", output.name)).read_bytes())
    if isinstance(record, dict) and isinstance(shape := record.get("shape"), list) and shape[-1:] == [columns]:
        refuse_slices(record, output)


def parse_record(content: str | bytes, recording: Recording, place: object) -> dict[str, Any] | None:
    """The record, or None if it is another program's or describes other pixels than the recording's."""
    try:
        record = json.loads(content)
        if record["program"] != PROGRAM or tuple(record["shape"]) != recording.projections.shape:
            return None
        version, values = int(record["format_version"]), record["values"]
    except (ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION or values not in KINDS:
        raise ValueError(f"{place} has format version {version}, from a newer {PROGRAM}. Upgrade to read it.")
    return record


def restore(recording: Recording, record: dict[str, Any], measured: np.ndarray) -> None:
    """Give one of our own outputs back what its format has no place for."""
    recording.instrument = recording.instrument.completed(record.get("instrument", {}))
    recording.poses = record.get("trajectory")
    recording.fan = record.get("fan") or recording.fan
    if len(measured) == recording.projections.shape[0]:
        replaced = bool(record.get("measured_replaced"))
        origin = recording.origin if isinstance(recording.origin, Origin) else Origin()
        recording.origin = replace(
            origin, measured=recording.projections.positions[measured.astype(bool)], replaced=replaced
        )


def restore_from_sidecar(path: Path, recording: Recording) -> None:
    """Give a bare array of ours its angles, its kind of values and its instrument back."""
    _refuse_slices_beside(path, recording.projections.shape[2])
    sidecar = sidecar_of(path)
    try:
        content = sidecar.read_bytes()
    except OSError:
        return
    record = parse_record(content, recording, sidecar)
    if record is None or "theta" not in record:
        return
    recording.read_angles = lambda: Angles(np.array(record["theta"], float), sidecar.name, "degrees")
    recording.values, recording.axes_known = record["values"], True
    recording.flats, recording.darks, recording.lost_references = [], [], {}
    recording.notes, recording.warnings, recording.files = [], [], [path, sidecar]
    recording.flat_value = recording.dark_value = None
    restore(recording, record, np.array(record.get("measured", [])))
