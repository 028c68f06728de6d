"""The options of `adapt_model`, beside those for reading the scans."""

from dataclasses import dataclass

from .declaring import Declared, Group, option, whole


@dataclass(frozen=True, kw_only=True)
class Adapting(Declared):
    views: int | None = option(
        None,
        "the views that your sparse scans have (default: an eighth to a third of the full scan's)",
        whole(4),
        metavar="N",
        group=Group.COMMON,
    )
    model: str = option("fcdm-small", "the checkpoint to start from", metavar="NAME", group=Group.MODEL)
    steps: int = option(250, "of training, for each round of the prior", whole(1), metavar="N", group=Group.MODEL)
    device: str | None = option(None, "such as cpu or cuda:1 (default: a GPU that passes a check)", group=Group.MACHINE)
    overwrite: bool = option(False, "replace a checkpoint that is in DIR", group=Group.OUTPUT)
