"""The calibration's findings, put into words."""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..geometry import ConeBeam, FanBeam
from .findings import Finding, Kind
from .inputs import Setup
from .response import Response
from .result import Calibration


def corrections(result: Calibration, given: Setup, kinds: Collection[Kind], bins: Sequence[int]) -> Iterator[Finding]:
    if result.factor != 1:
        yield _angle_range(given.angles, result.factor)
    if result.beam is not None:
        yield from _beam(given.beam, result.beam)
    if result.slant:
        degrees = math.degrees(result.slant.angle)
        text = f"The detector is slanted by {abs(degrees):.2f}° about the axis' column. The frames are resampled."
        yield Finding(Kind.SLANT, text, {"degrees": degrees})
    if result.shifts is not None:
        sizes = result.shifts.std(0) * bins
        text = f"Aligned the views, which had moved by {_amount(sizes)}. The record lists the shifts."
        yield Finding(Kind.SHIFTS, text, {"rms": sizes.tolist()})
    yield from _values(result.response, kinds)


def _angle_range(angles: np.ndarray, factor: float) -> Finding:
    sweep, step = math.degrees(np.ptp(angles)), math.degrees(np.median(np.abs(np.diff(angles))))
    text = f"The views lie {step * factor:.5g}° apart, not {step:.5g}°: "
    if math.isclose(sweep * factor, sweep + step) and round(sweep + step, 3) in (180, 360):
        text += f"the last one lies at {sweep + step:g}°, as --endpoint says."
    else:
        text += f"they cover {(sweep + step) * factor:.5g}°, and the angles said {(sweep + step):.5g}°."
    return Finding(Kind.ANGLE_RANGE, f"{text} The angles are corrected.", {"factor": factor})


def _beam(given: FanBeam | None, beam: FanBeam) -> Iterator[Finding]:
    focal = beam.focal_length
    if given is None:
        level = ", level with the middle row" * isinstance(beam, ConeBeam)
        yield Finding(
            Kind.DISTANCE,
            f"The beam is not parallel: the views show a source {focal:.4g} columns from the detector{level}. "
            "--source-distance, --detector-distance and --pixel-size give the true lengths; --parallel overrides.",
            {"columns": focal},
        )
        return
    if not math.isclose(focal, given.focal_length, rel_tol=1e-3):
        yield Finding(
            Kind.DISTANCE,
            f"The views put the detector {focal:.4g} columns from the source, not {given.focal_length:.4g}. "
            f"Went on with a detector distance of {beam.detector_distance:.5g} and pixels of {beam.pixel_size:.5g}. "
            "Check --detector-distance, which counts from the source, and --pixel-size: they give the voxel size.",
            {"columns": focal},
        )
    if given.sense not in (None, beam.sense):
        text = f"The views turn with the sense {beam.sense:+d}, against what the file says."
        yield Finding(Kind.SENSE, text, {"sense": beam.sense})


def _values(response: Response, kinds: Collection[Kind]) -> Iterator[Finding]:
    if (flux := response.flux) is not None:
        sources = [(Kind.MONITOR, "the monitor"), (Kind.FLUX, "the air beside the sample")]
        by = " and ".join(words for kind, words in sources if kind in kinds)
        text = f"The beam's strength changes by {1 - math.exp(-np.ptp(flux)):.1%}. Each view is levelled by {by}."
        yield Finding(Kind.MONITOR if Kind.MONITOR in kinds else Kind.FLUX, text, {"offsets": flux.round(6).tolist()})
    if (levels := response.levels) is not None:
        middle = np.median(levels, 0)
        left, level, right = np.polynomial.polynomial.polyval([-1, 0, 1], middle)
        ends = f" in the middle, and {left:.3g} and {right:.3g} at the edges" * bool(middle[1:].any())
        text = f"Air had a line integral of {level:.3g}{ends}. It is levelled to 0."
        yield Finding(Kind.LEVEL, text, {"polynomial": middle.tolist()})
    if response.scatter:
        share, width = response.scatter
        text = f"Removed scatter: {share:.1%} of the signal, spread over {width:.0%} of the detector's width."
        yield Finding(Kind.SCATTER, text, {"share": share, "width": width})
    if response.hardening:
        square, cube, top = response.hardening
        text = f"Corrected beam hardening: a line integral p becomes p + {square:.3g} p² + {cube:.3g} p³."
        yield Finding(Kind.HARDENING, text, {"factors": [1, square, cube], "fitted_up_to": top})
    if around := response.surroundings:
        yield Finding(
            Kind.TRUNCATION,
            "The scan is truncated: the sample is wider than the detector, so the views do not fix the slices' level. "
            f"It is taken as a cylinder {around.radius:.2g} times as wide as the field of view, which makes the slices "
            f"flattest. Their level may be off by about {around.doubt:.0%} of that cylinder's attenuation.",
            {"radius": around.radius, "doubt": around.doubt},
        )


def uncorrected(response: Response) -> list[Finding]:
    flaws = [kind for kind, on in [(Kind.SCATTER, response.scatter), (Kind.HARDENING, response.hardening)] if on]
    text = (
        "The views are not linear in the sample, as with beam hardening or scatter, so the slices are cupped. Line "
        "integrals may have been corrected already, and are taken as they are. --hardening auto corrects them."
    )
    return [Finding(kind, text, is_warning=True) for kind in flaws[:1]]


def cupped() -> Finding:
    text = (
        "The slice is cupped. That may be beam hardening, or a sample that is denser towards its skin: its views are "
        "too alike to tell. It is left so, and --hardening auto flattens it."
    )
    return Finding(Kind.HARDENING, text, is_remark=True)


def saturation(share: float) -> Finding:
    return Finding(
        Kind.SATURATION,
        f"The detector is saturated in {share:.0%} of the pixels. Thin parts of the sample are lost there, and if the "
        "flats are saturated too, all attenuation is too low. Scan again with a shorter exposure.",
        is_warning=True,
    )


def shifts_left(sizes: np.ndarray) -> Finding:
    text = f"The views jitter or drift by {_amount(sizes)}, which blurs the slices. --align removes the shifts."
    return Finding(Kind.SHIFTS, text, is_warning=True)


def other_axis(column: float) -> Finding:
    text = f"The axis is taken as given, but the views fit clearly better with it at column {column:.2f} (--center)."
    return Finding(Kind.AXIS, text, is_warning=True)


def misfit_left(result: Calibration, given: Setup) -> list[Finding]:
    doubtful = result.misfit and result.misfit.is_doubtful
    return [Finding(Kind.MISFIT, _misfit(result, given), is_warning=True)] if doubtful else []


def refusal(result: Calibration, given: Setup) -> str:
    others = [one.text for one in result.findings if one.is_warning and one.kind is not Kind.MISFIT]
    return " ".join([*others, _misfit(result, given), "--force goes on all the same."])


def _misfit(result: Calibration, given: Setup) -> str:
    assert result.misfit is not None
    lengths = "a fan's lengths" if given.beam is None else "wrong lengths"
    return (
        f"The views do not fit one another: no sample explains {min(result.misfit.share, 1):.0%} of how they change "
        "with the angle, which is far above their noise. Likely causes are a sample that moved or changed (--frames), "
        f"{lengths} (--detector-distance, --source-row), values of another kind (--values), wrong angles "
        "(--angles, --angle-range), and an axis that lies along the rows (--axes)."
    )


def _amount(sizes: np.ndarray) -> str:
    ways = ("columns across the axis", "rows along the axis")
    return " and ".join(f"{size:.2f} {way}" for size, way in zip(sizes, ways, strict=True) if size >= 0.005) + " (rms)"
