"""A time series on disk into a file of its frames' slices: one calibration, one job and one output for them all."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.frames import first_views, split_views
from ..io import Scan, open_scan
from ..io.machine import expect_slices, usable_cores
from ..io.parts import some_views
from ..io.record import name_of
from ..options.series import Timing
from ..options.volumes import Reconstruction, Storing
from .job import Outcome, VolumeJob
from .running import Run
from .slice_stack import SliceStack
from .slicing import Slicing
from .stacks.base import Writer
from .workers import one_thread

_OF_THE_SERIES_ALONE = ("angles", "angle_range", "endpoint", "angle_column", "entry", "frames")


def reconstruct_series(
    run: Run, timing: Timing, method: Reconstruction, storing: Storing, writer: Writer, path: Path, progress: bool
) -> dict[str, Any]:
    """`run` has the whole scan, whose recording gives the views of a frame."""
    scan, frames = run.scan, _frames(run.scan, method, timing.views_per_frame is None)
    origin = "" if timing.views_per_frame else " (found; --views-per-frame overrides, and --assume-still merges them)"
    run.say(f"A time series of {len(frames)} frames, with {scan.recording.views_per_frame} views each{origin}.")
    run = replace(run, scan=some_views(scan, first_views(frames)))

    def job_on(scan: Scan, inputs: list[Path]) -> VolumeJob:
        stack = SliceStack(scan, run.rows, path, writer, storing, method.std, method.size, len(frames))
        job = run.job(stack, path, method, progress, storing.report)
        return replace(job, scan=replace(scan, files=[*scan.files, *inputs]), rows=stack.order)

    with ExitStack() as held:
        reference = held.enter_context(_open_reference(scan, timing)) if timing.reference is not None else None
        inputs = reference.files if reference else []
        held.enter_context(job_on(scan, inputs).claimed())
        # A changing sample would pass for a flaw of the instrument, so none is fitted.
        run = run.calibrated(replace(method, no_calibrate=True), progress)
        with one_thread():
            from .calibrating import calibrated

            assert run.calibration is not None
            scan = calibrated(scan, run.calibration, method)
            reference = reference and calibrated(reference, run.calibration, method)
            outcome = _fill(run, job := job_on(scan, inputs), frames, reference, method)
        return _publish(run, job, outcome, frames, method)


def _frames(scan: Scan, method: Reconstruction, is_found: bool) -> list[np.ndarray]:
    scan.require_circle("A time series")
    refused = {"--align": method.align, "--hardening auto": scan.reading.hardening == "auto"}
    for what in (name for name, asked in (refused | {"a curved detector": scan.window.curve}).items() if asked):
        raise ValueError(
            f"A time series cannot have {what}. Leave it out, or take the frames one by one with --frames."
        )
    count, size, usable = scan.recording.projections.shape[0], scan.recording.views_per_frame, scan.inspection.usable
    assert size is not None
    if is_found and (left := count % size):
        warnings.warn(f"The last {left} views make no whole frame, and are left out.", stacklevel=1)
        count -= left
    angles = np.zeros(scan.recording.projections.shape[0])
    angles[usable] = scan.angles
    return split_views(angles[:count], size, usable[usable < count])


def _open_reference(scan: Scan, timing: Timing) -> Scan:
    assert timing.reference is not None
    options = {name: value for name, value in vars(scan.reading).items() if name not in _OF_THE_SERIES_ALONE}
    try:
        reference = open_scan(timing.reference, **options, angles=timing.reference_angles)
    except ValueError as error:
        raise ValueError(f"--reference: {error} (The reference takes its angles from --reference-angles.)") from error
    if (reference.rows, reference.columns) != (scan.rows, scan.columns) or not reference.is_circular:
        reference.close()
        raise ValueError(
            f"--reference must be a circular scan on the series' own detector, of {scan.rows} rows and {scan.columns} "
            f"columns. {timing.reference} has {reference.rows} and {reference.columns}."
        )
    return reference


def _fill(
    run: Run, job: VolumeJob, frames: list[np.ndarray], reference: Scan | None, method: Reconstruction
) -> Outcome:
    from . import preflight
    from .series_engine import SeriesEngine

    first, found = some_views(job.scan, frames[0]), run.calibration
    assert found is not None
    model_for = _models(run, method, first)
    expect_slices(first.columns)
    if reference is not None:
        reference = _if_of_the_same_sample(run, job.scan, frames, reference)
    model = model_for(first, None)
    series = {"views_per_frame": job.scan.recording.views_per_frame, "reference": reference and name_of(reference.path)}
    series["reference_digest"] = reference and reference.fingerprint()[:16]
    engine = SeriesEngine(model.settings | series, frames, model_for, reference)
    examine = partial(preflight.examine, first, run.rows, model, found, _cores(run), found.beam)
    return job.fill(engine, examine, lambda findings: preflight.tell(findings, first, method, run.say))


def _cores(run: Run) -> int:
    return min(run.options.workers or usable_cores(), usable_cores())


def _models(run: Run, method: Reconstruction, first: Scan) -> Callable[[Scan, Any], Any]:
    """Gives the model of a frame, for slices of a size. The weights are loaded once."""
    assert run.calibration is not None
    beam, rank = run.calibration.beam, run.processes.local_rank
    if method.method == "fbp":
        from .plain import PlainModel

        return lambda scan, size: PlainModel(replace(method, size=size or method.size), scan, beam)
    from .model import VolumeModel, load_model

    pipe = load_model(method, first, first.angles, None, rank).pipe
    return lambda scan, size: VolumeModel(
        pipe, replace(method, size=size or method.size), scan, scan.angles, None, rank
    )


def _if_of_the_same_sample(run: Run, scan: Scan, frames: list[np.ndarray], reference: Scan) -> Scan | None:
    """Thinned to about a view a column. It may have been taken before the series or after it."""
    from ..geometry import Geometry
    from ..recon.series import is_same_sample

    assert run.calibration is not None
    order = np.argsort(reference.angles % (2 * np.pi))
    reference = some_views(reference, np.sort(order[:: max(len(order) // scan.columns, 1)]))
    rows = [slice(row, row + 1) for row in scan.rows_by_contrast[:3]]
    for frame in (some_views(scan, frames[0]), some_views(scan, frames[-1])):
        full, own = (np.concatenate([one.line_integrals(row) for row in rows]) for one in (reference, frame))
        geometry = Geometry.circular(frame.angles, len(rows), scan.columns, run.calibration.center)
        if is_same_sample(full, reference.angles, own, geometry):
            run.say(f"The reference lends each frame {len(reference.angles)} of its {len(order)} views.")
            return reference
    warnings.warn(
        f"The reference {name_of(reference.path)} matches neither the first frame nor the last, and is not used. "
        "It shows another sample, or one that was moved, or its angles start elsewhere.",
        stacklevel=1,
    )
    return None


def _publish(
    run: Run, job: VolumeJob, outcome: Outcome, frames: list[np.ndarray], method: Reconstruction
) -> dict[str, Any]:
    """The preview and the report's cuts are of the middle frame."""
    from ..recon.steadying import steadied, with_doubt_of_change

    stack, count, load, cores = job.product, len(frames), outcome.staging.load, _cores(run)
    assert isinstance(stack, SliceStack)
    one, shown, middle = replace(stack, frames=None), count // 2, stack.rows[len(stack.rows) // 2]

    def staged(frame: int, row: int, role: str) -> np.ndarray:
        def image_of(other: int) -> np.ndarray:
            return load(stack.place(other, row), "data")

        if role == "data" and method.method != "fbp":
            return steadied(image_of, frame, count)
        values = load(stack.place(frame, row), role)
        return with_doubt_of_change(values, image_of, frame, count) if role == "std" else values

    @lru_cache(maxsize=4)
    def side_by_side(first: int, role: str) -> list[np.ndarray]:
        places = map(stack.frame_and_row, job.rows[first : first + cores])
        with ThreadPoolExecutor(cores) as pool:
            return list(pool.map(lambda at: staged(at[0], one.order[at[1] - stack.rows.start], role), places))

    def in_order(place: int, role: str) -> np.ndarray:
        index = place - job.rows.start
        return side_by_side(index - index % cores, role)[index % cores]

    outcome.details.update(rows=[stack.rows.start, stack.rows.stop], frames=count)
    outcome = replace(outcome, middle_row=middle, middle=staged(shown, middle, "data"))
    scan = some_views(job.scan, frames[shown])
    slicing = Slicing(replace(run, scan=scan), replace(one, scan=scan), job, method.method.upper(), staged, count)
    return slicing.publish(outcome, in_order)
