"""The settings of a training run: a preset in TOML, with overrides."""

import inspect
import tomllib
from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

from ..models import BFDCAutoencoderKL, FCDMUNet2DModel, SlicePriorModel
from ..schedulers import FANSScheduler


@dataclass(frozen=True)
class DataSettings:
    physics_fill: bool = True
    mask_ratios: tuple[float, float] = (0.1, 0.9)
    validation_ratios: tuple[float, float] = (0.6, 0.9)
    simulated_scans: int = 3200
    columns: tuple[int, int] = (192, 1024)
    slice_share: float = 0.25
    """The share of simulated scans that are of real slices or volumes, if any are given."""
    natural_share: float = 0.0
    """The share of the other scans that are of phantoms with rounded shapes and soft edges."""
    fan_share: float = 0.18
    gap_share: float = 0.12
    """The shares of simulated scans with a fan beam and with gaps in the detector, where there is a prior."""
    wedge_share: float = 0.0
    """The share of the two stages' masks that keep only an arc."""
    cone_share: float = 0.0
    path_share: float = 0.0
    """The share of the prior's scans with a cone beam, and of the rest with another path."""
    low_dose_share: float = 0.0
    """The share of the other scans that are at low dose and keep all their views. They too are only the
    prior's: from them the denoiser learns to pass on the noise of every full scan."""
    rows: int = 3
    """The adjacent rows of a scan that the prior's slice is made from, for the two stages."""
    prior_rows: int = 9
    prior_columns: tuple[int, int] = (176, 400)
    prior_examples: int = 1100
    """The same as `rows`, `columns` and `cached_examples`, for training the prior."""
    wedge_columns: tuple[int, int] = (104, 176)
    wedge_examples: int = 1000
    """The same for its network for wedges, whose scans have one row."""
    resize: int = 0
    """Bring every sinogram to this many views and columns; 0 leaves them."""
    patients: bool = False
    """Take plain scans of the whole given slices, split by patient, in place of the simulation."""
    cached_examples: int = 3200
    """How many examples are computed once and kept on disk; with 0, every one gets a new mask."""
    own_examples: int = 256
    """The same for scans that the user gives."""
    validation_examples: int = 48
    workers: int = 0
    seed: int = 0
    """Another gives other simulated scans to train on. Those for validation stay."""


@dataclass(frozen=True)
class LossSettings:
    """The weights of stage 1. The first four are the paper's λ."""

    pixel: float = 1.0
    adversarial: float = 0.01
    absorption: float = 0.1
    frequency: float = 0.1
    kl: float = 1e-6
    frequency_domain: str = "image"
    projector: str = "nufft"


@dataclass(frozen=True)
class StageSettings:
    steps: int = 0
    epochs: int = 0
    """Used where `steps` is 0."""
    batch_size: int = 8
    """Over all processes."""
    accumulation: int = 1
    """Take each batch in this many parts, to save memory."""
    optimizer: str = "adamw"
    learning_rate: float = 1e-3
    scale_learning_rate: bool = False
    """Multiply the rate by the batch size."""
    finetune_factor: float = 0.2
    """Multiplies the rate of a run that starts from a trained pipeline."""
    decay: bool = True
    warmup: int = 50
    weight_decay: float = 0.01
    ema_decay: float = 0.998
    save_every: int = 500
    validate_every: int = 2000
    minutes: float = 0.0
    """Pause after so long, with the state saved; 0 goes on to the end."""
    amplitude_range: float = 1.0
    """Stage 1: each residual is multiplied or divided by up to this."""
    crop: tuple[int, int] = (0, 0)
    """The size of a crop, for the rounds and for stage 2, where 0 stands for whole sinograms."""
    pure_noise_share: float = 0.0
    """Stage 2: the share of samples that get the last timestep, from which every call starts."""
    log_loss: bool = False
    """Stage 2: average the logarithms of the samples' errors, as a mean of PSNRs does."""
    slice_weight: float = 0.0
    """Stage 2: the weight of the error that the decoded views leave in their slice."""
    inherit: bool = False
    """Rounds, with `--from`: as in a new prior, each starts from the one trained before it; the first from the last."""
    together: bool = False
    """Rounds: train all at once on whole scans, with gradients through them. A batch then counts scans."""


@dataclass(frozen=True)
class PipelineSettings:
    default_steps: int = 1
    mirror_rounds: bool = False
    """Turn each round of the prior another way once all are trained, so that their faults do not add up."""
    half_precision_weights: bool = False
    """Store the denoiser and the prior in float16, at half the size. It still loads as float32."""


@dataclass(frozen=True)
class Settings:
    data: DataSettings
    losses: LossSettings
    stage1: StageSettings
    stage2: StageSettings
    pipeline: PipelineSettings
    rounds: StageSettings
    """Of each round of the prior."""
    wedge: StageSettings
    """Of its network for wedges. A batch counts new scans, and each brings about fourteen rounds."""
    # The arguments of each component's class.
    prior: dict[str, Any] = field(default_factory=dict)
    vae: dict[str, Any] = field(default_factory=dict)
    unet: dict[str, Any] = field(default_factory=dict)
    mask_encoder: dict[str, Any] = field(default_factory=dict)
    scheduler: dict[str, Any] = field(default_factory=dict)


_SECTIONS = {part.name: part.type for part in fields(Settings) if part.default_factory is MISSING}
_MAKERS: dict[str, Any] = {**_SECTIONS, "prior": SlicePriorModel, "vae": BFDCAutoencoderKL, "scheduler": FANSScheduler}
_DEFAULTS = {
    name: {key: argument.default for key, argument in inspect.signature(maker).parameters.items()}
    for name, maker in _MAKERS.items()
}
_DEFAULTS["mask_encoder"] = {"hidden_size": 64, "num_frequencies": 4}
_DEFAULTS["unet"] = {
    key: inspect.signature(FCDMUNet2DModel).parameters[key].default
    for key in ("block_out_channels", "layers_per_block")  # The rest follows from the other components.
}
_ROUNDS = {"steps": 1000, "batch_size": 12, "crop": [64, 64], "optimizer": "muon", "learning_rate": 2e-3}
_WEDGE = {"steps": 1000, "batch_size": 1, "optimizer": "muon", "learning_rate": 2e-3}


def _checked(section: str, key: str, value: Any) -> Any:
    if key not in _DEFAULTS.get(section, ()):
        known = ", ".join(_DEFAULTS.get(section, _DEFAULTS))
        raise ValueError(f"There is no setting {section}.{key}. Choose from: {known}.")
    default, value = _DEFAULTS[section][key], tuple(value) if isinstance(value, list) else value
    if isinstance(default, float) and type(value) is int:
        value = float(value)
    if default is not None and type(value) is not type(default):
        example = list(default) if isinstance(default, tuple) else default
        raise ValueError(f"{section}.{key} takes a value like {example!r}, got {value!r}.")
    if isinstance(value, int | float) and value < 0:
        raise ValueError(f"{section}.{key} cannot be negative, got {value}.")
    return value


def load_settings(preset: Path, overrides: Iterable[str] = ()) -> Settings:
    """Read a preset, and apply overrides such as `stage2.steps=100` or `losses.frequency_domain=sinogram`."""
    try:
        tables = tomllib.loads(preset.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{preset} is not TOML in UTF-8: {error}") from error
    if loose := [name for name, table in tables.items() if not isinstance(table, dict)]:
        raise ValueError(f"{preset}: {loose[0]} must stand under a heading such as [stage2].")
    for override in overrides:
        name, equals, text = override.partition("=")
        section, dot, key = name.strip().partition(".")
        if not equals or not dot:
            raise ValueError(f"A setting is written section.name=value, got {override!r}.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        tables.setdefault(section, {})[key] = value
    return settings_of(tables)


def settings_of(tables: dict[str, dict[str, Any]]) -> Settings:
    """The settings with these values, by section, and otherwise the defaults."""
    tables = tables | {"rounds": _ROUNDS | tables.get("rounds", {}), "wedge": _WEDGE | tables.get("wedge", {})}
    parts = {name: {key: _checked(name, key, value) for key, value in table.items()} for name, table in tables.items()}
    return Settings(**{**parts, **{name: _MAKERS[name](**parts.get(name, {})) for name in _SECTIONS}})
