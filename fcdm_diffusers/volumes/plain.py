"""Filtered back-projection of the measured views alone, FDK for a cone: what the model's slices are compared with."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from .. import __version__
from ..geometry import Geometry
from ..geometry.angles import radii
from ..io import Scan
from ..io.scan import Slices
from ..options.volumes import Method, Reconstruction
from ..physics import ConeBeam, ConeProjector, FanBeam
from ..physics.field import FieldFBP, slice_width
from ..physics.volume.stacks import Workspace, each, read_one
from ..physics.volume.trajectory_grid import TrajectoryInverse
from .job import Findings, RowResult, block_rows
from .passes import DiskWorkspace
from .preflight import corrected, geometry_of
from .processes import ProcessGroup

_MOST_SLAB_VOXELS, _DEEPEST_SLAB = 2**26, 32
_BYTES_A_HELD_PIXEL = 60  # of the rows that a slab of FDK is made from, with their copies while they are filtered

Read = Callable[[int], np.ndarray]  # a row's line integrals, (views, columns); rows are asked for in ascending order


class PlainFBP:
    """Makes the slices of a circular scan."""

    def __init__(self, geometry: Geometry, size: int | str | None) -> None:
        self._angles, self._rows, self._columns = geometry.angles, geometry.rows, geometry.columns
        self._beam, self._centers = geometry.beam, geometry.row_centers
        self._size = slice_width(size, self._centers, self._columns, self._beam, self._angles)
        self._radius = slice_width("full", self._centers, self._columns, self._beam, self._angles) / 2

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


def _along_a_trajectory(read: Read, rows: range, geometry: Geometry, work: Workspace) -> Iterator[np.ndarray]:
    """In two passes, since every row has a part in every slice."""
    inverse = TrajectoryInverse(posed := geometry.posed(), posed, 1.0, torch.device("cpu"))
    (filtered,) = work.make(
        each(lambda row: [inverse.filter(torch.tensor(read(row)), row)]), range(geometry.rows), 8, alone=True
    )
    slices = inverse.backproject(work, filtered, range(rows[0], rows[-1] + 1))
    work.release(filtered)
    return (read_one(slices, row).numpy() for row in rows)


def plain_slices(scan: Scan, rows: range, findings: Findings, size: int, folder: Path) -> Iterator[np.ndarray]:
    """Those of `rows`, in this process. Frames that can only be decoded whole are first copied into `folder`."""

    def read(row: int) -> np.ndarray:
        if row not in block:
            more = range(row, min(row + (count if rows.step == 1 else 1), needed.stop))
            block.clear()
            block.update(zip(more, upright.line_integrals(slice(more.start, more.stop)), strict=True))
        return block[row]

    upright, block, count = (
        corrected(scan, findings),
        dict[int, np.ndarray](),
        block_rows(len(scan.angles) * scan.columns),
    )
    if not (geometry := geometry_of(scan, findings, scan.angles)).is_circular:
        with (
            TemporaryDirectory(dir=folder) as scratch,
            upright.spooled(needed := range(scan.rows), count, folder),
            closing(DiskWorkspace(Path(scratch), ProcessGroup(), 1, torch.device("cpu"), False)) as work,
        ):
            yield from _along_a_trajectory(read, rows, geometry, work)
        return
    with upright.spooled(needed := (fbp := PlainFBP(geometry, size)).needs(rows), count, folder):
        yield from fbp.slices(read, rows)


class PlainModel:
    """`--method fbp`, in the place of the pipeline."""

    method: Method
    fills_gaps, device = False, torch.device("cpu")

    def __init__(self, method: Reconstruction, scan: Scan, beam: FanBeam | None) -> None:
        self.method, self.angles = method, scan.angles
        self._size = method.size
        self.settings = asdict(method) | {"device": "cpu", "version": __version__}
        # The axis is not known yet. One at the detector's edge has the widest field, whose rays cross the most rows.
        widest = PlainFBP(Geometry(scan.angles, scan.rows, scan.columns, np.zeros(scan.rows), beam), method.size)
        needed = (widest.needs(range(row, row + 1)) for row in range(scan.rows))
        self.reach = max(max(row - rows.start, rows.stop - 1 - row) for row, rows in enumerate(needed))
        self.held_bytes = _BYTES_A_HELD_PIXEL * min(self.reach, scan.rows) * len(scan.angles) * scan.columns

    def check(self, measured: np.ndarray, geometry: Geometry) -> None:
        """There is no model to check. The rows are reconstructed all the same, since their time gives the forecast."""
        list(self._slices(measured.__getitem__, range(geometry.shape[0]), geometry, Workspace()))

    def stream(
        self,
        read: Callable[[int], Slices],
        rows: range,
        geometry: Geometry,
        findings: Findings,
        workspace: Workspace | None = None,
    ) -> Generator[RowResult, None, None]:
        slices = self._slices(lambda row: read(row).line_integrals[0], rows, geometry, workspace or Workspace())
        yield from ((image, None) for image in slices)

    def _slices(self, read: Read, rows: range, geometry: Geometry, work: Workspace) -> Iterator[np.ndarray]:
        if geometry.is_circular:
            return PlainFBP(geometry, self._size).slices(read, rows)
        return _along_a_trajectory(read, rows, geometry, work)
