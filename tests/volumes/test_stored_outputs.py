"""Outputs of format 2, as release a61517e wrote them, open whole; and today's have all that they had."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from discs import ROOT
from io_scans import counts, integrals, write_dxchange

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.io import open_scan

STORED, DEGREES = ROOT / "tests/stored/output-v2", np.arange(16) * 11.25
AS_STORED = {"center": 31.5, "tilt": 0, "workers": 1}


@pytest.mark.parametrize("suffix", ["h5", "nx", "tif", "npy", "fits", "mrc"])
def test_filled_scans_open(suffix):
    if library := {"fits": "astropy", "mrc": "mrcfile"}.get(suffix):
        pytest.importorskip(library)
    with open_scan(STORED / f"out.{suffix}") as scan:
        np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)
        np.testing.assert_allclose(
            scan.line_integrals().swapaxes(0, 1)[::2], integrals(DEGREES[::2], rows=2), atol=1e-3
        )
        measured = np.isin(scan.frames.positions, scan.recording.origin.measured)
    assert measured.tolist() == [True, False] * 8


def test_slices_are_known_as_such():
    with pytest.raises(ValueError, match="holds reconstructed slices"):
        open_scan(STORED / "slices.tif")


def paths_and_keys(path):
    with h5py.File(path) as file:
        record = json.loads(file["process/fcdm/record"][()])
        found = {f"{group}/{name}" for group in ("exchange", "process/fcdm") for name in file[group]}
        found |= {f"@{name}" for name in file["exchange/data"].attrs}
    inner = {f"{key}.{name}" for key in ("settings", "self_check") for name in record[key]}
    return found | record.keys() | inner | {record["values"], record["format_version"]}


def test_todays_outputs_have_all_their_paths_and_keys(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5", DEGREES[::2], data=counts(DEGREES[::2], rows=2))
    inpaint_scan(scan, tmp_path / "out.h5", factor=2, std=True, **AS_STORED)
    reconstruct_scan(scan, tmp_path / "slices.h5", rows=":1", **AS_STORED)
    for name in ("out.h5", "slices.h5"):
        assert not paths_and_keys(STORED / name) - paths_and_keys(tmp_path / name)
    with h5py.File(tmp_path / "slices.h5") as file:
        assert np.corrcoef(file["exchange/data"][0].ravel(), tifffile.imread(STORED / "slices.tif").ravel())[0, 1] > 0.9
