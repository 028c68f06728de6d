"""The options of `adapt_model`, beside those for reading the scans."""

import re
from dataclasses import dataclass
from typing import Any

from .declaring import Declared, Group, Kind, number, option, whole

ROUND_STEPS, WEDGE_STEPS = 250, 3000
_DEGREES = number("degrees", 20, 150)


def _ends(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [float(part) if re.fullmatch(r"\s*\d+\.?\d*\s*", part) else None for part in value.split(":")]
    return list(value) if isinstance(value, list | tuple) else [value]


def _arcs(value: Any) -> tuple[float, float]:
    if not _are_arcs(value):
        raise ValueError(value)
    return float(min(_ends(value))), float(max(_ends(value)))


def _are_arcs(value: Any) -> bool:
    return len(ends := _ends(value)) in (1, 2) and all(map(_DEGREES.fits, ends))


_ARCS = Kind("20 to 150 degrees, or two such numbers, as in 40:90", _are_arcs, _arcs)


@dataclass(frozen=True, kw_only=True)
class Adapting(Declared):
    views: int | None = option(
        None,
        "the views that your sparse scans have (default: an eighth to a third of the full scan's)",
        whole(4),
        metavar="N",
        group=Group.COMMON,
    )
    arc: str | float | tuple[float, float] | None = option(
        None,
        "your later scans cover only so many degrees, or from A to B degrees, as in 40:90",
        _ARCS,
        metavar="DEGREES",
        group=Group.COMMON,
    )
    model: str = option("fcdm-small", "the checkpoint to start from", metavar="NAME", group=Group.MODEL)
    steps: int | None = option(
        None,
        f"of training (default: {ROUND_STEPS} for each round of the prior, or {WEDGE_STEPS} with --arc)",
        whole(1),
        metavar="N",
        group=Group.MODEL,
    )
    device: str | None = option(None, "such as cpu or cuda:1 (default: a GPU that passes a check)", group=Group.MACHINE)
    overwrite: bool = option(False, "replace a checkpoint that is in DIR", group=Group.OUTPUT)
