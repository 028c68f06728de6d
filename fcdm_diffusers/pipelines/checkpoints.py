"""Finding checkpoints, and what this package adds to diffusers' folder layout."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffusers
import torch
from huggingface_hub import snapshot_download
from huggingface_hub.errors import HFValidationError
from huggingface_hub.utils import validate_repo_id
from safetensors import SafetensorError

FORMAT_VERSION = 5
"""The newest. A pipeline is stored in the format of its slice prior, from 2 on, and without one as 1."""
HUB_ARGUMENTS = ("revision", "token", "cache_dir", "local_files_only", "force_download")
RECORD = "training_record.json"
INDEX = "model_index.json"
COMPONENTS = {
    "vae": "BFDCAutoencoderKL",
    "unet": "FCDMUNet2DModel",
    "mask_encoder": "FEMEModel",
    "scheduler": "FANSScheduler",
    "prior": "SlicePriorModel",
}
PATTERNS = [INDEX, RECORD, *(f"{name}/*.{suffix}" for name in COMPONENTS for suffix in ("json", "safetensors"))]
"""The files of a checkpoint. None of them is code or a pickle."""

PIPELINE, ENTRY_FILE = "FCDMInpaintPipeline", "pipeline_fcdm_inpaint.py"

_ENTRY = [ENTRY_FILE.removesuffix(".py"), PIPELINE]
_ENTRY_CODE = '''"""The entry file for `custom_pipeline=` of diffusers. It needs the package fcdm-diffusers."""

from fcdm_diffusers import FCDMInpaintPipeline

__all__ = ["FCDMInpaintPipeline"]
'''
_PACKAGE = "fcdm_diffusers"
_ALIGNMENT = 64
_BUNDLED = Path(__file__).parents[1] / "checkpoints"
# Where the records of release 0.1.0 name scans and patients, in the description of their data.
_NAMES = re.compile(r"(?<=\d) of .*(?=; held out: rows from \d+$)|(?<=scan\(s\)); held out: .*|; validation: .*", re.S)


def check_version(version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade fcdm-diffusers."
        )


def locate(name: str | os.PathLike, **download: Any) -> Path:
    """The folder of a checkpoint: a path, else a bundled name, else a Hub id, which is downloaded without its code."""
    folder, bundled = Path(name), sorted(path.parent.name for path in _BUNDLED.glob(f"*/{INDEX}"))
    if not (folder / INDEX).is_file() and name in bundled:
        folder = _BUNDLED / name
    elif not folder.exists():
        if not _is_hub_id(name):
            raise FileNotFoundError(f"{name} is no folder, bundled checkpoint ({', '.join(bundled)}) or Hub id.")
        try:
            folder = Path(snapshot_download(str(name), allow_patterns=PATTERNS, **download))
        except OSError as error:
            raise OSError(f"{name} is no folder, and could not be fetched from the Hub: {error}") from error
    _check_index(folder, name)
    return folder


def load(loader: Callable[..., Any], name: str | os.PathLike, **options: Any) -> Any:
    """Find a checkpoint, and have diffusers' `loader` read it. That runs the code in a folder, so it is shown none."""
    download = {key: options.pop(key) for key in HUB_ARGUMENTS if key in options}
    folder = locate(name, **download)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as view:
        for file in files_of(folder):
            (link := Path(view, file.relative_to(folder))).parent.mkdir(exist_ok=True)
            if file.name == INDEX:
                write_json(link, read_json(file) | {"_class_name": PIPELINE})
                continue
            try:
                link.symlink_to(file.resolve())
            except OSError:  # Windows, without the right to make links.
                shutil.copyfile(file, link)
        pipeline = loader(view, **{"use_safetensors": True, **options})
    pipeline.register_to_config(_name_or_path=str(folder))
    return pipeline


def arrange(network: torch.nn.Module) -> None:
    """Put the channels last, and align the weights in memory.

    Those that are mapped from a file lie wherever its header ends, and some CPUs round a product by its alignment.
    """
    torch.nn.Module.to(network, memory_format=torch.channels_last)  # type: ignore[call-overload]
    for weight in network.parameters():
        if weight.data_ptr() % _ALIGNMENT:
            weight.data = weight.data.clone()


def files_of(folder: Path) -> list[Path]:
    files = (file for pattern in PATTERNS for file in folder.glob(pattern))
    return sorted(file for file in files if is_ours(file.relative_to(folder).as_posix()))


def is_ours(path: str) -> bool:
    """Whether saving a checkpoint writes a file of this name within its folder."""
    component, _, name = path.partition("/")
    is_known = name in ("config.json", "scheduler_config.json", f"{_PACKAGE}.py") or variant_of(name) is not None
    return path in (INDEX, RECORD) or (component in COMPONENTS and "/" not in name and is_known)


def is_index(index: dict[str, Any]) -> bool:
    """Whether it is that of an FCDM checkpoint, and not another pipeline's."""
    return index.get("_class_name") in (PIPELINE, _ENTRY)


def check_place(folder: Path) -> None:
    """Refuse to save over another pipeline, or over a network of another kind."""
    foreign = [folder / INDEX] if (folder / INDEX).is_file() and not is_index(read_json(folder / INDEX)) else []
    for component, kind in COMPONENTS.items():
        if (file := folder / component / "config.json").is_file():
            config = read_json(file)
            foreign += [] if kind in [config.get("_class_name"), *(config.get("architectures") or ())] else [file]
    if foreign:
        raise FileExistsError(f"{foreign[0]} is another model's, which is never replaced. Give another folder.")


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """safetensors and torch report a full disk in errors of their own, which name no file."""
    try:
        yield
    except (OSError, SafetensorError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise OSError(f"{folder} could not be written ({cause}). If its disk is full, make room.") from error


def entry_files(index: dict[str, Any]) -> dict[str, str]:
    """The index and the imports with which diffusers' generic loader finds this package's classes, by path."""
    files = {ENTRY_FILE: _ENTRY_CODE}
    for component, kind in COMPONENTS.items():
        if index.get(component) == [_PACKAGE, kind]:
            files[f"{component}/{_PACKAGE}.py"] = f"from {_PACKAGE} import {kind}  # noqa: F401\n"
    return files | {INDEX: json.dumps(index | {"_class_name": _ENTRY}, indent=2) + "\n"}


def variant_of(path: str) -> str | None:
    """The variant of a file of weights or of their index, "" for the plain one; `None` for any other file."""
    found = re.fullmatch(
        r"(?:diffusion_pytorch_|pytorch_)?model(?:-\d+-of-\d+)?(?:\.(\w+))?(?:-\d+-of-\d+)?\.(?:safetensors|bin)(?:\.index(?:\.(\w+))?\.json)?",
        path.rpartition("/")[2],
    )
    return found and (found[1] or found[2] or "")


def _is_hub_id(name: str | os.PathLike) -> bool:
    if not isinstance(name, str) or name.count("/") != 1:
        return False
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return True


def _check_index(folder: Path, name: str | os.PathLike) -> None:
    """diffusers imports whatever the index names, so it may name only this package's classes and its own schedulers."""
    if not (folder / INDEX).is_file():
        raise FileNotFoundError(f"{name} is no FCDM checkpoint: it has no {INDEX}.")
    index = read_json(folder / INDEX)
    if not is_index(index):
        raise ValueError(f"{name} is no FCDM checkpoint: its pipeline is {index.get('_class_name')!r}.")
    check_version(index.get("format_version"))
    for component, kind in COMPONENTS.items():
        allowed: list[Any] = [[_PACKAGE, kind]]
        if component == "scheduler":
            allowed += [["diffusers", other] for other in dir(diffusers) if other.endswith("Scheduler")]
        if component == "prior" and index["format_version"] == 1:
            allowed = [None, [None, None]]
        if index.get(component) not in allowed:
            raise ValueError(f"{name} names {index.get(component)} as its {component}; expected {allowed[0]}.")


def read_json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_text("utf-8"))
    except ValueError as error:
        raise ValueError(f"{file} is damaged: {error}") from error
    if not isinstance(content, dict):
        raise ValueError(f"{file} is damaged: it holds no JSON object.")
    return content


def write_json(file: Path, content: dict[str, Any]) -> None:
    file.write_text(json.dumps(content, indent=2) + "\n", "utf-8")


def read_record(folder: str | os.PathLike | None) -> dict[str, Any] | None:
    """What the training scripts noted of the run that made a checkpoint, if they did."""
    return without_names(read_json(Path(folder, RECORD))) if folder and Path(folder, RECORD).is_file() else None


def without_names(record: dict[str, Any]) -> dict[str, Any]:
    """A record without the names of scans, which older ones have, or of a folder that may be called after one."""
    cleaned = {key: without_names(part) if isinstance(part, dict) else part for key, part in record.items()}
    if isinstance(data := record.get("data"), str):
        cleaned["data"] = _NAMES.sub("", data)
    if isinstance(start := record.get("started_from"), str) and not (start.startswith("fcdm-") or _is_hub_id(start)):
        cleaned["started_from"] = "a local checkpoint"
    return cleaned


def portable(config: dict[str, Any]) -> dict[str, Any]:
    """Without the folder that diffusers notes a model was loaded from."""
    return {key: value for key, value in config.items() if key != "_name_or_path"}


def save(saver: Callable[..., None], folder: Path, record: dict[str, Any] | None, **options: Any) -> None:
    """Have diffusers' `saver` write a folder, and make that independent of this machine and of our inner layout."""
    if not options.get("safe_serialization", True):
        raise ValueError("safe_serialization=False would write pickles, which this package never loads. Leave it True.")
    check_place(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with writing_in(folder), tempfile.TemporaryDirectory(dir=folder) as name:
        saver(name, **options)
        fresh = Path(name)
        for file in fresh.glob("*/config.json"):
            write_json(file, portable(read_json(file)))
        index = portable(read_json(fresh / INDEX))
        for component in COMPONENTS.keys() & index.keys():
            if str(index[component][0]).startswith(_PACKAGE):
                index[component][0] = _PACKAGE
        for path, text in entry_files(index).items():
            (fresh / path).write_text(text, "utf-8")
        if record is not None:
            write_json(fresh / RECORD, without_names(record))
        written = [file.relative_to(fresh) for file in fresh.rglob("*") if file.is_file()]
        for file in written:
            (folder / file).parent.mkdir(exist_ok=True)
            (fresh / file).replace(folder / file)
    for file in files_of(folder):  # diffusers would load the shards of an earlier save in place of the new weights.
        if file.relative_to(folder) not in written and variant_of(file.name) == (options.get("variant") or ""):
            file.unlink()
