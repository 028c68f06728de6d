"""The options of a call, checked against what the checkpoint can do."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.angles import FEWEST_VIEWS
from ..physics import projector_named
from ..physics.devices import free_bytes
from .fills import Components, require_prior

Callback = Callable[..., dict[str, Tensor] | None]
CALLBACK_TENSORS = ("latents", "condition", "prediction")
_BYTES_A_PIXEL = 3600  # Of a batch of rows: 530, on a grid of up to 2.6 times the detector's width.


@dataclass(frozen=True)
class Options:
    """The pipeline's call explains the fields. `None` stands for the checkpoint's or the device's default."""

    denoise: bool = False
    return_std: bool = False
    rounds: int | None = None
    num_inference_steps: int | None = None
    num_samples: int = 1
    temperature: float = 0.0
    eta: float = 0.0
    projector: str = "nufft"
    batch_size: int | None = None
    callback_on_step_end: Callback | None = None
    callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",)
    size: int | str | None = None
    fidelity: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From those of a call's `arguments` that are options and are not `None`."""
        return cls(**{one.name: arguments[one.name] for one in fields(cls) if arguments.get(one.name) is not None})

    @property
    def has_std(self) -> bool:
        return self.return_std or self.num_samples > 1

    def settled(self, pipe: Components, geometry: Geometry) -> "Options":
        """With the defaults filled in for these measured views, or an error that names the fault."""
        views, prior = len(geometry.angles), pipe.prior
        asked = vars(self) | {"beam": geometry.beam, "adjacent": geometry.adjacent}
        for name in ("beam", "adjacent", "denoise", "return_std", "rounds"):
            if asked[name]:
                require_prior(pipe, name)
        if not geometry.is_circular:
            require_prior(pipe, "a trajectory")
        projector_named(self.projector)
        if (geometry.beam is not None or not geometry.is_circular) and self.projector != "nufft":
            raise ValueError("A fan or cone beam needs the default projector, 'nufft', and so does any trajectory.")
        if self.size is not None and not geometry.is_circular:
            raise ValueError("size is for a circular scan. Any other has the shape of its geometry.")
        rounds = prior.config.num_rounds if prior else None
        if prior and self.rounds is not None:
            rounds = _whole("rounds", self.rounds, 1, prior.most_rounds)
        steps = pipe.config.default_steps if self.num_inference_steps is None else self.num_inference_steps
        fewest = int(not pipe.config.physics_fill or self.denoise)
        _whole("num_inference_steps", steps, fewest, pipe.scheduler.config.num_train_timesteps)
        _whole("num_samples", self.num_samples, 1)
        if self.has_std and views <= FEWEST_VIEWS:
            raise ValueError(f"std is calibrated on hidden views, so it takes more than {FEWEST_VIEWS} measured ones.")
        if self.fidelity is not None and not 0 <= self.fidelity <= 1:
            raise ValueError(f"fidelity must lie from 0 to 1, got {self.fidelity}.")
        if not 0 <= self.temperature < math.inf:
            raise ValueError(f"temperature must be 0 or more, got {self.temperature}.")
        if unknown := set(self.callback_on_step_end_tensor_inputs) - set(CALLBACK_TENSORS):
            raise ValueError(
                f"callback_on_step_end_tensor_inputs may name {', '.join(CALLBACK_TENSORS)}; got {sorted(unknown)}."
            )
        size = _default_batch(pipe.device, geometry) if self.batch_size is None else self.batch_size
        return replace(self, rounds=rounds, num_inference_steps=steps, batch_size=_whole("batch_size", size, 1))


def _whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, got {value}.")
    return int(value)


def _default_batch(device: torch.device, geometry: Geometry) -> int:
    """One row fills a CPU's cache, and then cannot depend on the others even by rounding. A GPU needs more."""
    if device.type == "cpu":
        return 1
    pixels = 2048**2 if geometry.is_volume else free_bytes(device) // _BYTES_A_PIXEL  # A volume needs the rest.
    return max(1, min(32, pixels // geometry.columns**2))
