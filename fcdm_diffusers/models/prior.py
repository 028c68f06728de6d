"""The slice prior: a network for each learned round, and one for the rounds in a missing wedge."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from diffusers import ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config
from torch import Tensor, nn
from torch.nn.functional import relu, silu

from .privacy import private_by_default
from .rounds import Form, RoundNet
from .wedge import WedgeNet

NEIGHBOURS = 2
"""The rows on either side of a slice that a round looks at."""
# Under Muon, most ReLUs of the lower levels fall silent within a thousand steps, and never recover. SiLUs do not.
FORMS = {2: Form(16, 11, (0, 1, 2, 3), relu), 3: Form(18, 25, (0, 1, 2, 3, 4, 16), silu)}
FORMS |= {4: FORMS[3], 5: replace(FORMS[3], constants=28)}


@private_by_default
class SlicePriorModel(ModelMixin, ConfigMixin):
    """Improves a reconstructed slice in rounds, each from the slice so far, its misfit and its neighbours.

    Args:
        num_rounds: how many rounds were trained. Each has weights of its own.
        block_out_channels: the width at each level.
        down_layers: the residual blocks at each level on the way down.
        up_layers: those on the way up, for all levels but the lowest.
        down_hidden_channels: the width within the blocks on the way down, at each level. By default the level's own.
        up_hidden_channels: the same on the way up.
        format_version: 3 is also told statistics of the whole slice, and has SiLU where 2 has ReLU. 4 can have a
            network for missing wedges. 5 is told of lost waves, and gives a volume's slices as means over voxels.
        wedge_channels: the width of that network at each level. By default there is none.
        wedge_layers: its residual blocks at each level, on the way down and again on the way up.
        wedge_iterations: how often its change is set against the measured views.
    """

    @register_to_config
    def __init__(
        self,
        num_rounds: int = 4,
        block_out_channels: Sequence[int] = (32, 64, 96),
        down_layers: Sequence[int] = (1, 1, 2),
        up_layers: Sequence[int] = (2, 1),
        down_hidden_channels: Sequence[int] = (),
        up_hidden_channels: Sequence[int] = (),
        format_version: int = 5,
        wedge_channels: Sequence[int] = (),
        wedge_layers: Sequence[int] = (),
        wedge_iterations: int = 5,
    ) -> None:
        super().__init__()
        if num_rounds < 1 or not len(block_out_channels) == len(down_layers) == len(up_layers) + 1:
            raise ValueError(
                "The prior needs at least one round, down_layers for each of block_out_channels, and up_layers for "
                f"all but the last; got {num_rounds}, {down_layers}, {block_out_channels} and {up_layers}."
            )
        if len(hidden := down_hidden_channels or block_out_channels) != len(block_out_channels):
            raise ValueError(f"down_hidden_channels needs a width for each of {block_out_channels}, got {hidden}.")
        if len(up_hidden := up_hidden_channels or block_out_channels[:-1]) != len(up_layers):
            raise ValueError(f"up_hidden_channels needs a width for each of {up_layers}, got {up_hidden}.")
        if format_version not in FORMS:
            raise ValueError(f"A prior's format_version is one of {list(FORMS)}, got {format_version!r}.")
        if len(wedge_layers) != len(wedge_channels) or (wedge_channels and format_version < 4):
            raise ValueError(
                "A network for wedges needs format_version 4, and wedge_layers for each of wedge_channels; got "
                f"{format_version}, {wedge_layers} and {wedge_channels}."
            )
        sizes = block_out_channels, down_layers, up_layers, hidden, up_hidden
        self.rounds = nn.ModuleList(RoundNet(*sizes, FORMS[format_version]) for _ in range(num_rounds))
        self.wedge = WedgeNet(wedge_channels, wedge_layers, wedge_iterations) if wedge_channels else None

    @classmethod
    def from_config(cls, config: Mapping[str, Any], *more: Any, **changes: Any) -> Any:
        """As diffusers'. The configuration of format 2 was stored without its version."""
        return super().from_config({"format_version": 2, **config}, *more, **changes)

    @property
    def size_multiple(self) -> int:
        """Both sides of a slice must be multiples of this."""
        return 2 ** len(self.config.block_out_channels)

    @property
    def most_rounds(self) -> int:
        """All but the first can run twice. That one knows only the slices of the coarse pass."""
        return 2 * len(self.rounds) - 1

    def schedule(self, rounds: int) -> list[int]:
        """The index of each of so many rounds. Beyond those that were trained, the last ones are repeated."""
        trained = len(self.rounds)
        return sorted([*range(min(rounds, trained)), *range(2 * trained - rounds, trained)])

    def forward(self, planes: Tensor, constants: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Round `index`: the slice's change and the logarithm of the error left, each `(batch, height, width)`.

        Args:
            planes: `(batch, planes, height, width)`, as many as `FORMS` says.
            constants: `(batch, constants)`.
        """
        return self.rounds[index](planes, constants)
