"""Tensors that are computed once and kept on disk."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from ..pipelines.checkpoints import writing_in

Tensors = dict[str, Tensor]
_VERSION = 11  # Raise it when the simulation, the fill or what the networks are told changes.


def folder_for(cache: Path, *causes: object) -> Path:
    """A folder of `cache` that is named for all that its content depends on."""
    return cache / hashlib.sha256(repr((_VERSION, *causes)).encode()).hexdigest()[:16]


def digest(networks: Iterable[nn.Module]) -> str:
    weights = (weight.detach().float().cpu().numpy() for network in networks for weight in network.parameters())
    return hashlib.sha256(b"".join(weight.tobytes() for weight in weights)).hexdigest()


def kept(folder: Path, number: int, compute: Callable[[], Tensors]) -> Tensors:
    """Entry `number` of `folder`, computed if it is not there yet. It is memory-mapped, so a crop reads little."""
    file = folder / f"{number:06d}.safetensors"
    if not file.exists():
        tensors = {name: part.cpu().contiguous() for name, part in compute().items()}
        with writing_in(folder):
            folder.mkdir(parents=True, exist_ok=True)
            save_file(tensors, partial := file.with_suffix(f".{os.getpid()}.partial"))
            partial.replace(file)
    with safe_open(file, "pt") as stored:
        return {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
