"""All that a calibration has settled."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..geometry import FanBeam
from ..geometry.slant import Slant
from .axis import AxisFit
from .findings import Finding
from .inputs import Pose
from .response import Response

# A misfit's share of the views' change with the angle, and the product of that with its share of the contrast. Real
# scans that reconstruct well stay under the first pair, and views in the wrong order lie far over the second.
_DOUBTFUL, _GROSS = (0.2, 0.003), (0.35, 0.008)
_OVER_NOISE = 2.0


class MisfitError(ValueError):
    """No object at all gives these views in this geometry."""


@dataclass(frozen=True)
class Misfit:
    """What no object explains of the smoothed views, beyond their noise. All are root mean squares.

    Attributes:
        before, after: over the sample's contrast, of the scan as it was given and as it is corrected.
        noise: over the contrast too.
        share: `after`, over how much the views change with the angle.
    """

    before: float
    after: float
    noise: float
    share: float

    def _exceeds(self, share: float, product: float) -> bool:
        return self.after > _OVER_NOISE * self.noise and self.share > share and self.share * self.after > product

    @property
    def is_doubtful(self) -> bool:
        return self._exceeds(*_DOUBTFUL)

    @property
    def is_gross(self) -> bool:
        return self._exceeds(*_GROSS)


@dataclass(frozen=True, eq=False)
class Calibration:
    """
    Attributes:
        angles: radians. Each lies `factor` times as far from the first as it was said to.
        center: the axis' column in the middle row.
        tilt: degrees, positive where the axis' column grows with the row.
        turned: whether the tilt is undone by rotating the frames. Otherwise each row has an axis of its own.
        shifts: `(views, 2)`, how far each view had moved towards higher columns and rows, if they are removed.
        slant: of a detector that is resampled to be square to the ray through the axis, as `beam` is.
        misfit: `None` if the scan was taken as given, or cannot be checked.
    """

    angles: np.ndarray
    factor: float
    beam: FanBeam | None
    center: float
    tilt: float
    turned: bool
    shifts: np.ndarray | None
    response: Response
    misfit: Misfit | None
    findings: tuple[Finding, ...] = ()
    slant: Slant | None = None

    @property
    def pose(self) -> Pose:
        return Pose(self.tilt * self.turned, self.center, self.shifts)

    def centers(self, rows: int) -> np.ndarray:
        """The axis in each row, once the frames are moved by `pose`."""
        return AxisFit(self.center, 0 if self.turned else self.tilt).centers(rows)

    @property
    def corrections(self) -> list[Finding]:
        return [finding for finding in self.findings if not (finding.is_warning or finding.is_remark)]

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.is_warning]

    def record(self) -> dict[str, Any]:
        """The corrections and the misfit, fit for JSON."""
        corrections = [{"kind": one.kind.value, "text": one.text} | one.values for one in self.corrections]
        return {"corrections": corrections, "misfit": self.misfit and asdict(self.misfit)}
