"""A trained prior in a later format, from which training goes on."""

from typing import Any

from torch.nn.functional import pad

from ..models import SlicePriorModel

_WEDGE_NET = {"wedge_channels": (32, 48, 80, 112), "wedge_layers": (1, 1, 1, 2)}


def grown(prior: SlicePriorModel, format_version: int, **sizes: Any) -> SlicePriorModel:
    """A copy of at least this format, whose rounds answer as before. They ignore new constants until trained."""
    own = {key: value for key, value in prior.config.items() if not key.startswith("_")}
    if own["format_version"] < 3:
        raise ValueError(f"A prior of format 2 cannot grow to format {format_version}. Start from fcdm-small.")
    copy = SlicePriorModel(**own | sizes | {"format_version": max(format_version, own["format_version"])})
    weights = copy.state_dict()
    for name, trained in prior.state_dict().items():
        weights[name] = pad(trained, [0, weights[name].shape[-1] - trained.shape[-1]]) if trained.ndim else trained
    copy.load_state_dict(weights)
    return copy


def with_wedge_net(prior: SlicePriorModel, **sizes: Any) -> SlicePriorModel:
    """The prior itself if it has a network for wedges, and else a copy with a new one of these `sizes`."""
    return prior if prior.wedge is not None else grown(prior, 4, **_WEDGE_NET | sizes)
