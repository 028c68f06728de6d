"""The device that a run takes: a GPU only if it passes a check, and has fast forms for the work."""

import warnings
from typing import Literal

import torch

from . import compiled
from .checking import check_operators

CPU = torch.device("cpu")
Work = Literal["scan", "training"]
_LEAST_FREE, _SMALL = 2 * 10**9, 8 * 10**9


def choose_device(asked: str | None, work: Work, local_rank: int = 0) -> torch.device:
    """The device that was `asked` for, if it passes the check. Else a GPU, or the CPU with a warning that says why."""
    if asked is not None:
        if fault := _fault(name := _own(asked, local_rank)):
            raise ValueError(f"--device {asked} cannot be used: {fault}")
        return torch.zeros(1, device=name).device
    kind = gpu_kind()
    if kind is None or (kind != "cuda" and work != "training"):
        return CPU
    name = _own(kind, local_rank)
    if reason := _slowness(name, work) or _fault(name) or _crowding(name):
        warnings.warn(f"Running on the CPU, not on {name}: {reason}", stacklevel=1)
        return CPU
    return torch.device(name)


def gpu_kind() -> str | None:
    """Such as "cuda", if there is a GPU."""
    found = torch.accelerator.current_accelerator(check_available=True)
    return None if found is None else found.type


def free_bytes(device: torch.device) -> int:
    """Of a GPU, with what torch keeps for reuse. One that does not tell counts as a small one."""
    if device.type != "cuda":
        return _SMALL
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def _own(name: str, local_rank: int) -> str:
    """Each process takes a GPU of its own."""
    return f"cuda:{local_rank % max(torch.cuda.device_count(), 1)}" if name == "cuda" else name


def _slowness(name: str, work: Work) -> str | None:
    if work == "scan" and (problem := compiled.triton_problem(torch.device(name))):
        anyway = "--device cuda takes the GPU all the same."
        return f"it has only slow forms, since Triton's kernels do not run ({problem}). {anyway}"
    return None


def _fault(name: str) -> str | None:
    try:
        if (device := torch.zeros(1, device=name).device) != CPU:
            check_operators(device)
    except Exception as error:  # Drivers and compilers raise errors of every kind.
        return compiled.first_line(error)
    return None


def _crowding(name: str) -> str | None:
    if (free := free_bytes(torch.device(name))) < _LEAST_FREE:
        return f"only {free / 1e9:.1f} GB of its memory are free."
    return None
