"""The "settings XRE" files of TESCAN's (XRE's) scanners."""

import re

import numpy as np

from ..frames import Angles
from ..text import Settings
from ..trajectory import shows
from .set_up import SetUp

NAMES = ("*settings xre*.txt",)
_GEOMETRY = "[CT-parameters IN]"


def parse(settings: Settings) -> SetUp | None:
    """None for the copy that lies among the reconstructed slices."""
    if not settings.text(f"{_GEOMETRY}SOD") or settings.text("basename").startswith("recon"):
        return None
    keys = ("SOD", "SDD", "Pixel size", "COR", "HC", "VC", "Start angle", "Last angle", "Tilt", "Direction")
    source, detector, pixel, axis, column, row, start, last, tilt, direction = (
        settings.number(_GEOMETRY + key) for key in keys
    )
    views, mode = settings.number("total projections"), settings.text("Vertical mode")

    def angles(places: np.ndarray) -> Angles | None:
        """The last projection lies at the last angle."""
        if start is None or last is None:
            return None
        step = (last - start) / max((views or 0) - 1, places[-1], 1)
        return Angles(start + step * places, f"{settings.path.name}'s Start angle and Last angle", "degrees")

    is_helical, columns = bool(re.search("heli|spiral", mode, re.IGNORECASE)), settings.number("Columns")
    refused = [] if is_helical or mode.lower() in ("", "cone beam") else [f"Vertical mode={mode}"]
    refused += [f"Tilt={tilt:g}"] if tilt and shows(np.deg2rad(tilt), columns or 2000) else []
    refused += settings.changed({"import binning": 1})
    return SetUp(
        maker="TESCAN",
        path=settings.path,
        prefix=settings.text("File base name") or "scan_",
        first_number=0,
        views=views,
        shape=(settings.number("Rows"), columns),
        source_distance=source,
        detector_distance=detector,
        pixel_size=pixel,
        angles=angles,
        counter_clockwise=None if direction else "TESCAN's grow counter-clockwise",
        sense=None if direction else -1,
        counts_from_the_corner=True,
        row_offset=row,
        column_offset=column,
        axis_offset=axis,
        is_helical=is_helical,
        other_geometry=refused,
        unapplied={
            "Values will differ from those of TESCAN's program. --hardening takes a polynomial.": settings.changed(
                {"bhc": 0, "bhc2": 0, "Scatter": 0}
            )
        },
    )
