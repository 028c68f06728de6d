"""The options of a time series."""

from dataclasses import dataclass

from .declaring import Declared, Group, option, whole
from .volumes import StrPath


@dataclass(frozen=True, kw_only=True)
class Timing(Declared):
    views_per_frame: int | None = option(
        None,
        "a time series, with a volume for every N views (default: where the turns differ, or the file is 4-D)",
        whole(1),
        metavar="N",
        group=Group.COMMON,
    )
    reference: StrPath | None = option(
        None, "for a time series: a full scan of the same sample, as evidence", metavar="SCAN", group=Group.READING
    )
    reference_angles: StrPath | None = option(None, "its angles, if it holds none", metavar="FILE", group=Group.ANGLES)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference_angles is not None and self.reference is None:
            raise ValueError("--reference-angles goes with --reference SCAN.")
