"""A scan on disk through the calibration, and the scan as that corrects it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..calibration import Calibration
from ..calibration.defects import mend
from ..calibration.inputs import Detector, Pose, Setup
from ..calibration.response import Response
from ..calibration.stage import run_calibration
from ..io import Scan
from ..io.fan import LENGTHS
from ..io.pixels.values import COUNTS, LINE_INTEGRALS
from ..options.volumes import Calibrating, Reconstruction


def calibrate_scan(scan: Scan, options: Calibrating, first_part: Calibration | None = None) -> Calibration:
    """With `first_part`, this is a further part of one sample, and gets the same curves, which leaves no seam."""
    if options.sense and scan.fan is None:
        raise ValueError(
            f"--sense needs a source, and {scan.path} is read as a parallel beam. Give --source-distance, "
            "--detector-distance and --pixel-size, or --reverse-angles if the slices are mirrored."
        )
    setup = _setup(scan, options)
    if setup.beam is not None:
        setup.beam.check_shape(scan.rows, scan.columns)
    # Phase retrieval moves nothing, and needs many rows.
    plain = replace(scan, processing=replace(scan.processing, paganin=None, mending=_mending(Response(), options)))
    shadowed: set[int] = set()
    detector = Detector(
        partial(_read, plain, shadowed),
        scan.rows,
        scan.columns,
        adjacent=scan.has_adjacent_rows,
        bins=(scan.window.bin, scan.window.row_bin),
        real_column=scan.window.detector_column,
        is_resampled=bool(plain.processing.reach),
        busiest=scan.rows_by_contrast,
        counts=scan.inspection.stored if scan.values == COUNTS else None,
        shadowed=shadowed,
    )
    if first_part is not None:
        setup = replace(setup, straighten="off")
    found = run_calibration(detector, setup, as_given=options.no_calibrate, force=options.force)
    if first_part is None:
        return found
    curves = first_part.response
    return replace(found, response=replace(found.response, scatter=curves.scatter, hardening=curves.hardening))


def _setup(scan: Scan, options: Calibrating) -> Setup:
    own, how, beam = scan.instrument, scan.reading, scan.beam
    monitor = own.of_views(scan.inspection.usable, scan.recording.projections.shape[0]).monitor
    straighten = "report" if scan.values == LINE_INTEGRALS else "fit"
    return Setup(
        scan.angles,
        beam and replace(beam, sense=own.sense),
        scan.center,
        options.tilt,
        options.sense,
        options.align,
        is_parallel=how.parallel,
        is_curved=scan.window.curve is not None,
        stated_axis=own.axis_column,
        level_row=own.source_row,
        monitor=np.array(monitor) if monitor and len(monitor) == len(scan.angles) else None,
        has_flats=scan.values != COUNTS or scan.inspection.correction.flat_count > 0,
        straighten="auto" if how.hardening == "auto" else "off" if how.hardening or how.paganin else straighten,
        for_slices=isinstance(options, Reconstruction) and not how.hardening_terms,
    )


def _read(scan: Scan, shadowed: set[int], rows: range, pose: Pose) -> np.ndarray:
    """With opaque shadows bridged, whose height would drown all else."""
    read = (scan.moved(*pose) if pose.moves else scan).processing.read(rows)
    shadowed.update(np.compress(read.shadowed(), rows).tolist())
    return read.integrals


def _mending(response: Response, options: Calibrating) -> partial | None:
    return None if options.no_calibrate else partial(_mend, response)


def _mend(response: Response, views: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    views, dead, off = mend(views)
    return response(views[None], np.array([row]))[0], dead, off


def calibrated(scan: Scan, found: Calibration, options: Calibrating) -> Scan:
    """The scan with the angles, the lengths and the values that were found. Its frames are not yet moved."""
    scan = replace(scan, processing=replace(scan.processing, mending=_mending(found.response, options)))
    if slant := found.slant:
        window, motion = replace(scan.window, curve=slant), replace(scan.processing.motion, curve=slant)
        scan = replace(scan, processing=replace(scan.processing, window=window, motion=motion))
    if found.factor != 1:
        first = scan.angles[0]
        scan = replace(scan, angles=found.angles, planned_angles=first + found.factor * (scan.planned_angles - first))
    if found.beam is None or (fan := {name: getattr(found.beam, name) for name in LENGTHS}) == scan.fan:
        return scan
    own = scan.instrument
    if (given := scan.beam) and own.voxel_size:
        own = replace(own, sample_pixel_size=own.voxel_size * found.beam.column_width / given.column_width)
    return replace(scan, fan=fan, recording=replace(scan.recording, instrument=own))
