"""Filtered back-projection of the measured views alone, FDK for a cone: what the model's slices are compared with."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from .. import __version__
from ..calibration.axis import AxisFit
from ..geometry.angles import radii
from ..io import Scan
from ..io.scan import Slices
from ..options.volumes import Method, Reconstruction
from ..physics import ConeBeam, ConeProjector, FanBeam
from ..physics.field import FieldFBP, slice_width
from .examination import axis_of, corrected
from .job import Estimate, Findings, block_rows

_MOST_SLAB_VOXELS, _DEEPEST_SLAB = 2**26, 32
_BYTES_A_HELD_PIXEL = 60  # of the rows that a slab of FDK is made from, with their copies while they are filtered

Read = Callable[[int], np.ndarray]  # a row's line integrals, (views, columns); rows are asked for in ascending order


class PlainFBP:
    """Makes the slices of a detector of `shape` (rows, columns) whose views are at `angles`."""

    def __init__(self, angles: np.ndarray, shape: tuple[int, int], axis: AxisFit, size: int | str | None) -> None:
        self._angles, (self._rows, self._columns), self._beam = angles, shape, axis.beam
        self._centers = axis.centers(self._rows)
        self._size = slice_width(size, self._centers, self._columns, self._beam)
        self._radius = slice_width("full", self._centers, self._columns, self._beam) / 2

    def needs(self, rows: range) -> range:
        """The detector rows that these slices are made from."""
        if not isinstance(self._beam, ConeBeam):
            return range(rows[0], rows[-1] + 1)
        reached = self._cone(self._beam, self._rows).rows_reached(range(rows[0], rows[-1] + 1))
        return range(max(reached.start, 0), min(reached.stop, self._rows))

    def slices(self, read: Read, rows: range) -> Iterator[np.ndarray]:
        """Those of `rows`, which may have a step."""
        if isinstance(self._beam, ConeBeam):
            yield from self._by_slabs(self._beam, read, rows)
            return
        if self._beam and self._beam.source_column is not None:  # Only a cone's projector knows such a fan.
            cone = self._cone(ConeBeam.about(self._beam), 1)
            for row in rows:
                views = torch.tensor(read(row), dtype=torch.float32)[None]
                yield cone.about(self._centers[row]).fbp(views)[0].numpy() * (radii(self._size) <= cone.radius)
            return
        fbp = FieldFBP(self._angles, self._columns, self._size, self._beam)
        for row in rows:
            center = float(self._centers[row])
            yield fbp(torch.tensor(read(row), dtype=torch.float32), center).numpy() * fbp.seen(center)

    def _cone(self, beam: ConeBeam, rows: int) -> ConeProjector:
        center, radius = float(self._centers.mean()), min(self._radius, self._size / 2**0.5)
        return ConeProjector(self._angles, self._columns, center, self._size, beam=beam, rows=rows, radius=radius)

    def _by_slabs(self, beam: ConeBeam, read: Read, rows: range) -> Iterator[np.ndarray]:
        cone, held = self._cone(beam, self._rows), dict[int, torch.Tensor]()
        count = max(min(_MOST_SLAB_VOXELS // self._size**2, _DEEPEST_SLAB) // rows.step, 1)
        seen = radii(self._size) <= cone.radius
        for wanted in (rows[first : first + count] for first in range(0, len(rows), count)):
            needed = self.needs(wanted)
            held = {row: held[row] if row in held else torch.tensor(read(row), dtype=torch.float32) for row in needed}
            slab = cone.between(range(wanted[0], wanted[-1] + 1), needed).fbp(torch.stack(list(held.values())))
            yield from (image * seen for image in slab.numpy()[:: rows.step])


def plain_slices(scan: Scan, rows: range, findings: Findings, size: int, folder: Path) -> Iterator[np.ndarray]:
    """Those of `rows`, in this process. Frames that can only be decoded whole are first copied into `folder`."""

    def read(row: int) -> np.ndarray:
        if row not in block:
            more = range(row, min(row + (count if rows.step == 1 else 1), needed.stop))
            block.clear()
            block.update(zip(more, upright.line_integrals(slice(more.start, more.stop)), strict=True))
        return block[row]

    fbp, block = PlainFBP(scan.angles, (scan.rows, scan.columns), axis_of(findings), size), dict[int, np.ndarray]()
    needed, count = fbp.needs(rows), block_rows(len(scan.angles) * scan.columns)
    with (upright := corrected(scan, findings)).spooled(needed, count, folder):
        yield from fbp.slices(read, rows)


class PlainModel:
    """`--method fbp`, in the place of the pipeline."""

    method: Method
    fills_gaps, on_cpu = False, True

    def __init__(self, method: Reconstruction, scan: Scan, beam: FanBeam | None) -> None:
        self.method, self._angles, self._shape = method, scan.angles, (scan.rows, scan.columns)
        self._size = method.size
        self.settings = asdict(method) | {"device": "cpu", "version": __version__}
        # The axis is not known yet. One at the detector's edge has the widest field, whose rays cross the most rows.
        widest = PlainFBP(scan.angles, self._shape, AxisFit(0.0, 0.0, beam, ()), method.size)
        needed = (widest.needs(range(row, row + 1)) for row in range(scan.rows))
        self.reach = max(max(row - rows.start, rows.stop - 1 - row) for row, rows in enumerate(needed))
        self.held_bytes = _BYTES_A_HELD_PIXEL * min(self.reach, scan.rows) * len(scan.angles) * scan.columns

    def check(self, measured: np.ndarray, centers: np.ndarray, beam: FanBeam | None) -> None:
        """There is no model to check. The rows are reconstructed all the same, since their time gives the forecast."""
        axis = AxisFit(float(centers.mean()), 0.0, beam, ())
        fbp = PlainFBP(self._angles, (len(measured), self._shape[1]), axis, self._size)
        list(fbp.slices(measured.__getitem__, range(len(measured))))

    def stream(self, read: Callable[[int], Slices], rows: range, findings: Findings) -> Generator[Estimate, None, None]:
        fbp = PlainFBP(self._angles, self._shape, axis_of(findings), self._size)
        yield from ((image, None) for image in fbp.slices(lambda row: read(row).line_integrals[0], rows))
