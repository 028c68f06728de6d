"""What is settled once for a volume, before its rows are filled: the calibration's findings and the self-check."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..calibration import Calibration
from ..calibration.axis import AxisFit
from ..geometry import Geometry
from ..geometry.beams import CONE_LIMIT_DEGREES
from ..geometry.coverage import Coverage
from ..io import Scan
from ..options.volumes import Method, Reconstruction
from ..physics import ConeBeam, FanBeam
from ..physics.field import cut_off_warning
from ..physics.threads import loops_alone
from .job import Findings

if TYPE_CHECKING:
    from ..evaluation import SelfCheck

_WIDE = 384  # columns, from which on two rows hide as many pixels as the self-check needs
_GAIN_WORTH_TELLING = 0.5  # dB


class Checked(Protocol):
    """What the preflight needs of the model."""

    method: Method
    angles: np.ndarray
    fills_gaps: bool

    def check(self, measured: np.ndarray, geometry: Geometry) -> "SelfCheck | None": ...


def examine(scan: Scan, rows: range, model: Checked, found: Calibration, cores: int, beam: FanBeam | None) -> Findings:
    """Check the model on some of the selected rows of a calibrated scan. It follows `beam`."""
    axis, turned, shifts = AxisFit(found.center, found.tilt, beam), found.turned, found.shifts
    centers, checked = axis.centers(scan.rows), _top_middle_bottom(rows)
    if centers.min() < 0 or centers.max() > scan.columns - 1:
        raise ValueError(
            f"A tilt of {axis.tilt:g}° takes the axis off the detector, from column {centers[0]:.1f} in the first row "
            f"to {centers[-1]:.1f} in the last. Give the right --tilt in degrees, and --center for the middle row."
        )
    ends = [float(centers[row]) for row in (rows[0], rows[-1])]
    upright, centers = scan.moved(axis.tilt * turned, axis.center, shifts), np.where(turned, axis.center, centers)
    measured = _read(upright, checked, model.fills_gaps)
    some = checked if scan.columns < _WIDE or len(rows) < 3 else rows[len(rows) // 4 :: len(rows) // 2][:2]
    tried, tried_beam = _rows_to_try(upright, axis) if isinstance(axis.beam, ConeBeam) else (some, axis.beam)
    trial, clocks = measured if tried is checked else _read(upright, tried, model.fills_gaps), _clocks()
    with loops_alone(cores):
        check = model.check(
            trial, Geometry.circular(model.angles, len(tried), scan.columns, centers[tried], tried_beam)
        )
    seconds = float(max(_clocks() - clocks))
    slices = model.method if isinstance(model.method, Reconstruction) else None
    cut_off = cut_off_warning(measured, scan.angles, centers[checked], slices.size, axis.beam) if slices else []
    return {
        "center": axis.center,
        "tilt": axis.tilt,
        "turned": turned,
        "shifts": None if shifts is None else (shifts * (scan.window.bin, scan.window.row_bin)).tolist(),
        "first_and_last_center": ends,
        "beam": asdict(axis.beam) if axis.beam else None,
        "calibration": found.record(),
        "self_check": asdict(check) | {"rows": list(tried)} if check else {},
        "warnings": [
            *found.warnings,
            *(_unseen_warning(scan, rows, axis) if slices else ()),
            *_cone_warning(beam, rows, scan.rows),
            *cut_off,
            *(check.warnings if check else ()),
        ],
        "seconds_a_row": seconds / len(tried),
    }


def axis_of(findings: Findings) -> AxisFit:
    """The geometry of the `corrected` scan."""
    fields = findings["beam"]
    beam = (ConeBeam if fields and "source_row" in fields else FanBeam).of(fields)
    return AxisFit(findings["center"], 0.0 if findings["turned"] else findings["tilt"], beam, ())


def geometry_of(scan: Scan, findings: Findings, angles: np.ndarray) -> Geometry:
    """The same in full, with a circle's views at these `angles`."""
    axis = axis_of(findings)
    if not scan.is_circular:
        return replace(scan.geometry, beam=axis.beam).about(axis.center)
    return Geometry.circular(
        angles, scan.rows, scan.columns, axis.centers(scan.rows), axis.beam, scan.has_adjacent_rows
    )


def corrected(scan: Scan, findings: Findings, turn: bool = True) -> Scan:
    """The scan without the shifts that were found, and with `turn`, from an upright detector."""
    shifts = np.divide(found, (scan.window.bin, scan.window.row_bin)) if (found := findings["shifts"]) else None
    return scan.moved(findings["tilt"] if turn and findings["turned"] else 0.0, findings["center"], shifts)


def tell(findings: Findings, scan: Scan, method: Method, say: Callable[[str], None]) -> None:
    """Put the findings into words, and issue their warnings."""
    if beam := findings["beam"]:
        way = "The rows are solved together, as a cone" if "source_row" in beam else "Each row is filled as a fan"
        say(f"{way}. The sense of rotation is {beam['sense']:+d}{'' if method.sense else ' (--sense overrides)'}.")
    column, origin = scan.window.detector_column, " (found; --center overrides)" if scan.center is None else ""
    axis = f"Axis at column {column(findings['center']):.2f}{origin}"
    if scan.rows > 1 and scan.is_circular:
        axis += f", tilted by {findings['tilt']:.3f}°" + (" (found; --tilt overrides)" if method.tilt is None else "")
    if findings["turned"]:
        axis += ", which a rotation of the frames undoes"
    elif findings["tilt"] and scan.rows > 1:
        first, last = map(column, findings["first_and_last_center"])
        axis += f": at {first:.2f} in the first row that is written, and at {last:.2f} in the last"
    own = scan.instrument.axis_column
    differs = own is not None and abs(column(own) - column(findings["center"])) > 2
    if scan.is_circular or scan.geometry.stage:
        say(f"{axis}." + (f" The scanner's file has it at {column(own):.2f}." if own is not None and differs else ""))
    if method.align and not findings["shifts"]:
        say("--align found no shift that stands out from the noise, and moved nothing.")
    check = findings["self_check"]
    if check and check["psnr"] is None:
        say("Self-check: too few views to hide any, or nothing in them.")
    elif check:
        say(
            f"Self-check: {check['psnr']:.1f} dB PSNR on {check['hidden_views']} hidden views, "
            f"against {check['linear_psnr']:.1f} dB by linear interpolation."
        )
    for warning in findings["warnings"]:
        warnings.warn(warning, stacklevel=1)


def denoising_advice(findings: Findings) -> str | None:
    gain = findings["self_check"]["denoise_gain"]
    if gain is None or gain < _GAIN_WORTH_TELLING:
        return None
    return f"The measured views keep their noise. --denoise would gain about {gain:.1f} dB in a reconstructed slice."


def _clocks() -> np.ndarray:
    """The second adds up the threads' time, and the first also counts the wait for a GPU."""
    return np.array([time.monotonic(), time.process_time()])


def _read(scan: Scan, rows: range, keep_gaps: bool = False) -> np.ndarray:
    return scan.line_integrals(slice(rows.start, rows.stop, rows.step), keep_gaps)


def _top_middle_bottom(rows: range) -> range:
    """A little within the ends, which often lie behind the slits."""
    inner = rows[len(rows) // 10 : len(rows) - len(rows) // 10]
    return inner[:: max((len(inner) - 1) // 2, 1)][:3] if len(inner) != 4 else inner[::3]


def _rows_to_try(scan: Scan, axis: AxisFit) -> tuple[range, ConeBeam]:
    """A cone is checked on adjacent rows, near the source's plane. Also their beam."""
    assert isinstance(axis.beam, ConeBeam)
    cone = Coverage(axis.beam, scan.rows, scan.columns, axis.center)
    rows = cone.trial_rows(lambda sample: np.ptp(_read(scan, sample), axis=(1, 2)))
    return rows, axis.beam.cropped(rows.start, scan.rows)


def _unseen_warning(scan: Scan, rows: range, axis: AxisFit) -> list[str]:
    cone = Coverage(axis.beam, scan.rows, scan.columns, axis.center) if isinstance(axis.beam, ConeBeam) else None
    return [warning] if cone and (warning := cone.warning(rows)) else []


def _cone_warning(beam: FanBeam | None, rows: range, total_rows: int) -> list[str]:
    """The source is taken to lie level with the detector's middle row, and the pixels to be square."""
    if beam is None or isinstance(beam, ConeBeam):
        return []
    degrees = np.rad2deg(np.arctan(np.abs(np.arange(total_rows) - (total_rows - 1) / 2) / beam.focal_length))
    beyond, within = degrees[rows] > CONE_LIMIT_DEGREES, np.flatnonzero(degrees <= CONE_LIMIT_DEGREES)
    if not beyond.any():
        return []
    return [
        f"{beyond.sum()} of these {len(rows)} rows lie at a cone angle over {CONE_LIMIT_DEGREES:g}°, up to "
        f"{degrees[rows].max():.1f}°. Each row is taken as a flat fan, which is poor that far from the source's plane."
        + (f" --rows {within[0]}:{within[-1] + 1} keeps within the limit." if len(within) else "")
    ]
