"""A volume's job with the true sinogram in the place of the pipeline."""

import os
import signal
from dataclasses import dataclass, field

import h5py
import numpy as np
import torch
from io_scans import integrals

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.options.volumes import Running
from fcdm_diffusers.volumes.grid import plan_views
from fcdm_diffusers.volumes.inpainting import FilledScan
from fcdm_diffusers.volumes.job import VolumeJob
from fcdm_diffusers.volumes.rows import RowEngine

FINE = np.arange(60) * 3.0


@dataclass
class TrueModel:
    """Reads as the pipeline does, notes the rows that it fills, and stops with `failure` on reaching row `until`."""

    until: int | None = None
    failure: object = KeyboardInterrupt
    settings: dict = field(default_factory=lambda: {"seed": 0})
    reach: int = 2
    fills_gaps: bool = True
    device: object = torch.device("cpu")
    angles: object = None
    held_bytes: int = 0
    has_std: bool = False
    height: int = 0
    filled: list = field(default_factory=list)
    gaps: dict = field(default_factory=dict)

    def stream(self, read, rows, geometry, findings):
        unread = max(rows.start - self.reach, 0)
        for row in rows:
            for other in range(unread, unread := min(row + self.reach + 1, self.height)):
                self.gaps[other] = int(np.isnan(read(other).line_integrals).sum())
            if row == self.until:
                self.fail()
            self.filled.append(row)
            truth = integrals(FINE, rows=1)[:, 0] * np.linspace(1, 0.6, self.height)[row]
            yield truth, 0.1 * truth if self.has_std else None

    def fail(self):
        if self.failure is signal.SIGTERM:
            os.kill(os.getpid(), self.failure)
        raise self.failure


class Run:
    def __init__(self, path, output, model=None, *, reading=None, rows=None, std=False, denoise=False, **options):
        self.model, self.said = model or TrueModel(), []
        with open_scan(path, **reading or {}) as scan:
            self.model.height, self.model.has_std, rows = scan.rows, std, rows or range(scan.rows)
            self.model.angles = scan.angles
            grid = plan_views(scan.angles, scan.planned_angles, scan.columns, len(FINE))
            product = FilledScan(scan, rows, grid, output, std, denoise)
            job = VolumeJob(scan, rows, product, output, Running(**{"workers": 1} | options), say=self.said.append)
            findings = {"center": 31.5, "tilt": 0.0, "turned": False, "beam": None, "seconds_a_row": 100.0}
            with job.claimed():
                self.outcome = job.fill(RowEngine(self.model), lambda: findings, lambda _: None)
                job.publish(self.outcome)
        self.filled = self.model.filled


def pixels(path):
    with h5py.File(path) as file:
        return file["exchange/data"][:]


def names(folder):
    return sorted(path.name for path in folder.iterdir())
