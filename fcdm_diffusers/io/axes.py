"""The order of a stored array's axes, where the file does not state it."""

from dataclasses import replace

import numpy as np

from .frames import PROJECTION_ORDER, Angles, Frames, Recording, parse_axes
from .limits import MIN_COLUMNS, MIN_VIEWS

# In the order of MATLAB's `size`, the likeliest first: a stack of images, ASTRA's, NumPy's, and then their transposes.
_MATLAB_ORDERS = [
    tuple(order.split(":")) for order in ("y:x:theta", "x:theta:y", "theta:y:x", "x:y:theta", "y:theta:x", "theta:x:y")
]


def settle_axes(name: str, recording: Recording, given: str | None, angles: Angles | None) -> bool:
    """Put the axes of the projections, flats and darks in order, and return whether that order is a mere default."""
    frames = recording.projections
    if given is None and recording.matlab_version and len(frames.axes) == 3:
        axes, guessed = _of_matlab(name, recording, angles, [order[::-1] for order in _MATLAB_ORDERS]), False
    elif given is None:
        axes, guessed = _by_lengths(recording, angles)
    elif (parsed := parse_axes(given)) is None:
        raise ValueError(f"--axes takes an order such as theta:y:x, y:theta:x or x:theta, not {given!r}.")
    elif recording.matlab_version == 7 and len(parsed) == len(frames.axes) == 3:  # as HDF5 counts, or as MATLAB does
        axes, guessed = _of_matlab(name, recording, angles, [parsed, parsed[::-1]]), False
    else:
        axes, guessed = parsed[::-1] if recording.matlab_version == 5 else parsed, False
    if axes != frames.axes:
        if (recording.among is not None or recording.absent) and axes[0] != "theta":
            raise ValueError(f"{name} is a series of frames, so --axes cannot be {':'.join(axes)}.")
        recording.projections = replace(frames, axes=axes)
    if axes != frames.axes or _is_on_its_side(axes):
        for stacks in (recording.flats, recording.darks):
            stacks[:] = [_stored_alike(each, recording.projections) for each in stacks]
    return guessed


def _by_lengths(recording: Recording, angles: Angles | None) -> tuple[tuple[str, ...], bool]:
    frames = recording.projections
    swapped = frames.swapped_axes
    views, other = frames.shape[0], replace(frames, axes=swapped).shape[0]
    count = None if angles is None else len(angles.values)
    if recording.axes_known or recording.absent or (count == views and count != other):
        return frames.axes, False
    if not (count == other != views or (count is None and len(swapped) == 3 and views < MIN_VIEWS <= other)):
        return frames.axes, True
    if recording.flats and recording.flats[0].shape[1:] == frames.shape[1:] and count is not None:
        return frames.axes, False  # the flats bear out the order, so it is the angles that are wrong
    recording.notes.append(f"Read the axes as {':'.join(swapped)}, by their lengths (--axes overrides).")
    return swapped, False


def _of_matlab(
    name: str, recording: Recording, angles: Angles | None, possible: list[tuple[str, ...]]
) -> tuple[str, ...]:
    """MATLAB has no usual order. The lengths rule some of these stored ones out, and the views may tell the rest."""
    array = recording.projections.array
    sizes = {order: dict(zip(order, array.shape, strict=True)) for order in possible}
    orders = [order for order, size in sizes.items() if size["theta"] >= MIN_VIEWS and size["x"] >= MIN_COLUMNS]
    orders = [order for order in orders if angles and sizes[order]["theta"] == len(angles.values)] or orders or [*sizes]
    is_clear = len(orders) == 1
    if not is_clear:
        sample = np.nan_to_num(array[tuple(slice(None, None, -(-size // 64)) for size in array.shape)].astype(float))
        forms = [sample, *([np.log(np.maximum(sample, 1e-3 * sample.max()))] if sample.max() > 0 else [])]
        scores = {order: max(_steadiness(form, order) for form in forms) for order in orders}
        best, second = sorted(orders, key=scores.__getitem__, reverse=True)[:2]
        if is_clear := scores[best] > max(3 * scores[second], 10):
            orders = [best]
    order, size = orders[0][::-1], " × ".join(map(str, array.shape[::-1]))
    words = " × ".join({"theta": "views", "y": "rows", "x": "columns"}[axis] for axis in order)
    flag = f"--axes {':'.join(order if recording.matlab_version == 5 else order[::-1])}"
    if is_clear or len(possible) == 2:
        recording.notes.append(f"Read MATLAB's {size} as {words}, which is {flag}.")
    else:
        recording.warnings.append(
            f"Took MATLAB's {size} as {words}, which is {flag}, though nothing in {name} bears that out. If it is "
            "wrong, give another order."
        )
    return orders[0]


def _steadiness(sample: np.ndarray, axes: tuple[str, ...]) -> float:
    """How much more the pixels change from view to view than a row's sum does, which a turning object keeps."""
    change = sample.transpose([axes.index(axis) for axis in PROJECTION_ORDER])
    change = change - change.mean(0)
    of_sums = np.mean(change.mean(2) ** 2)
    # Neighbours share the object's change, and not the noise.
    return float(np.mean(change[..., 1:] * change[..., :-1]) / of_sums) if of_sums > 0 else 0.0


def _is_on_its_side(axes: tuple[str, ...]) -> bool:
    return "y" in axes and axes.index("x") < axes.index("y")


def _stored_alike(references: Frames, projections: Frames) -> Frames:
    """Flats or darks lie as the projections do. On a square detector, their shape would not show it."""
    shape, axes = projections.shape[1:], projections.axes
    on_its_side = _is_on_its_side(axes)
    if len(references.axes) == 2:
        return (
            replace(references, axes=("x", "y"))
            if on_its_side and references.array.shape == shape[::-1]
            else references
        )
    orders = [("theta", "x", "y"), axes] if on_its_side else [references.axes, axes]
    fitting = (replace(references, axes=order) for order in orders if len(order) == 3)
    return next((each for each in fitting if each.shape[1:] == shape), references)
