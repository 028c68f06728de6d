"""What the stored numbers are: counts, transmission or line integrals."""

import numpy as np

from .screening import binned

COUNTS, TRANSMISSION, LINE_INTEGRALS = KINDS = ("counts", "transmission", "line-integrals")
LOG_TRANSMISSION = "log-transmission"  # read as line integrals, with the sign turned


def is_wrapped(sample: np.ndarray) -> bool:
    """Whether unsigned counts were saved as signed, so that the brightest pixels came out far below zero."""
    if sample.dtype.kind != "i" or sample.dtype.itemsize > 2:
        return False
    far_below = sample < np.iinfo(sample.dtype).min // 8
    return bool(far_below.mean() > 0.02 or (sample < -2).mean() > 0.5 or _jumps_across_the_range(sample))


def _jumps_across_the_range(sample: np.ndarray) -> bool:
    """Counts that only just pass the signed maximum have neighbours near the two ends of the range."""
    top = 0.9 * np.iinfo(sample.dtype).max
    return bool(((sample[..., 1:] < -top) & (sample[..., :-1] > top)).any())


def as_float(raw: np.ndarray, wrapped: bool) -> np.ndarray:
    """A float32 copy, with NaN for the huge values by which photon counters and programs mark a dead pixel."""
    if wrapped and raw.dtype.kind == "i":
        raw = raw.view(f"u{raw.dtype.itemsize}")
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(np.float32)
    if raw.dtype == np.uint32:
        values[raw >= 2**32 - 2] = np.nan
    if raw.dtype.kind == "f" or raw.dtype.itemsize > 4:
        values[np.abs(values) > 1e15] = np.nan
    return values


def is_negative(sample: np.ndarray) -> bool:
    """Whether the object lies below zero in (views, rows, columns), and is no bump on air that does."""
    columns = sample.shape[2]
    bins = binned(np.nan_to_num(sample), min(max(columns // 4, 1), 64))
    low, high = np.percentile(bins, [0.1, 99.9])
    profile, quarter = bins.mean((0, 1)), bins.shape[2] // 4
    rises = profile[quarter : len(profile) - quarter].mean() > profile[[0, -1]].max() + 0.1 * np.ptp(profile)
    return bool(low < 0 and high < -0.3 * low and not rises)


def guess_kind(sample: np.ndarray) -> tuple[str | None, str]:
    """The kind of a scan without flats from (views, rows, columns) of it, None if in doubt, and the range it has.

    The object lies around the axis, so intensity falls towards the detector's middle and line integrals rise there.
    """
    finite = sample[np.isfinite(sample)]
    low, high = np.percentile(finite, [0.5, 99.5])
    if high == low:
        low, high = finite.min(), finite.max()
    found = f"values in {low:.3g} to {high:.3g}" if high < 1000 else f"values in {low:.0f} to {high:.0f}"
    count = np.isfinite(sample).sum((0, 1))
    profile = np.nansum(sample, (0, 1), dtype=float)[count > 0] / count[count > 0]
    if high == low or len(profile) < 4:
        return None, found
    if is_negative(sample) and low > -50 and (finite % 1).any():
        return LOG_TRANSMISSION, found
    rim, quarter = max(len(profile) // 25, 1), len(profile) // 4
    edges = np.array([np.median(profile[:rim]), np.median(profile[-rim:])])
    # Against the profile's own range, since a small object hardly moves the mean over the views.
    reach = max(np.ptp(np.percentile(profile, [2, 98])), 0.02 * (high - low))
    bulge = (profile[quarter:-quarter].mean() - edges.mean()) / reach

    air_at_zero = abs(edges.min()) < 0.03 * (high - low) and edges.min() < profile.min() + 0.1 * reach
    air_at_one = 0.9 < edges.max() < 1.1 and high < 1.5 and edges.max() > np.percentile(profile, 98) - 0.1 * reach
    if high > 20 and bulge > 0.1 and _is_bright_on_dark(profile, high):
        return LINE_INTEGRALS, f"{found}, bright on dark"
    if high > 20 and (finite % 1 == 0).all():
        return (COUNTS if bulge < 0.1 or edges.max() > 0.9 * high else None), found
    if air_at_zero:
        behind_slits = 0.95 < high < 1.2 and np.mean(np.abs(finite - 1) < 0.03) > 0.15
        return (None if air_at_one or behind_slits else LINE_INTEGRALS), found
    if air_at_one:
        return TRANSMISSION, found
    if bulge > 0.1 and high < 20:
        return LINE_INTEGRALS, found
    if bulge < -0.1 and low > -0.02 * high and not 1.3 < high < 20:
        return (TRANSMISSION if high <= 1.3 else COUNTS), found
    return None, found


def _is_bright_on_dark(profile: np.ndarray, high: float) -> bool:
    """As emission and dark-field images are: the mean row rises gently from an even, dark ground on both sides.

    A beam's tail is not even, and beside a slit the row jumps to the open beam.
    """
    rim, lag = max(len(profile) // 16, 2), max(len(profile) // 40, 1)
    ground = np.r_[profile[:rim], profile[-rim:]]
    is_even = np.ptp(np.percentile(ground, [10, 90])) < 0.02 * high
    return bool(is_even and ground.mean() < 0.4 * high and np.abs(profile[lag:] - profile[:-lag]).max() < 0.3 * high)


def open_beam_level(sample: np.ndarray) -> float:
    """The counts of the unattenuated beam, from the pixels that stay brightest through the scan."""
    sample = np.nan_to_num(sample)
    levels = sample.mean((1, 2))
    lit = sample[levels >= 0.5 * np.percentile(levels, 90)] if levels.min() >= 0 else sample
    level = float(np.percentile(np.median(lit, 0), 95))
    return (
        level if level > 30 else float(np.percentile(binned(lit.mean(0), 16), 95))
    )  # a few counts have no fine median
