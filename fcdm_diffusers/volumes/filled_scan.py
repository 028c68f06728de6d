"""The product of `inpaint_scan`: the model's views, with the measured ones put back among them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Scan, formats
from ..io.pixels.values import LINE_INTEGRALS, TRANSMISSION
from ..io.scan import Slices
from ..io.writing import Volume
from .grid import ViewGrid
from .job import WriteBlock
from .rows import Estimate, Finish


@dataclass(frozen=True)
class FilledScan:
    scan: Scan
    rows: range
    grid: ViewGrid
    output: Path
    has_std: bool = False
    denoise: bool = False
    counts: bool = False

    @property
    def row_shape(self) -> tuple[int, int]:
        return len(self.grid.degrees), self.scan.columns

    @property
    def roles(self) -> list[str]:
        return ["data", "std"] if self.has_std else ["data"]

    @property
    def angles(self) -> np.ndarray:
        return self.grid.angles

    @property
    def values(self) -> str:
        return LINE_INTEGRALS if self.scan.values == LINE_INTEGRALS else TRANSMISSION

    @property
    def finish(self) -> Finish:
        return partial(_merge, {} if self.denoise else self.grid.sources, self.values)

    @contextmanager
    def create(self, drafts: Mapping[str, Path], details: dict[str, Any]) -> Iterator[WriteBlock]:
        details["denoised"] = self.denoise
        details["warnings"] = [*filter(None, [self.grid.warning]), *details.get("warnings", [])]
        volume = Volume(
            shape=(len(self.grid.degrees), len(self.rows), self.scan.columns),
            degrees=self.grid.degrees,
            measured=self.grid.measured,
            values=self.values,
            has_std=self.has_std,
            is_sinogram=self.scan.is_sinogram,
            details=details,
            scan=self.scan,
            rows=self.rows,
            counts=self.counts,
        )
        with formats.create(self.output, dict(drafts), volume) as arrays:
            yield lambda role, first, block: arrays[role].write(0, first, block.swapaxes(0, 1))


def _merge(sources: dict[int, np.ndarray], kind: str, measured: Slices, estimate: Estimate) -> dict[str, np.ndarray]:
    """The model's values stay only where no view of `sources` has measured the pixel."""
    filled, std = estimate
    data = np.array(filled if kind == LINE_INTEGRALS else np.exp(-np.clip(filled, -80, 80)), np.float32)
    present = np.isfinite(measured.line_integrals[0]) & ~measured.lost[0, :, None]
    for view, repeats in sources.items():
        count = present[repeats].sum(0, dtype=np.float32)
        np.divide(np.where(present[repeats], measured.values[0, repeats], 0).sum(0), count, data[view], where=count > 0)
    return {"data": data} | ({} if std is None else {"std": np.asarray(std, np.float32)})
