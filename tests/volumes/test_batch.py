"""Several scans in one command."""

import h5py
import numpy as np
import pytest
import tifffile
from discs import disc_sinogram, half_turn

from fcdm_diffusers import reconstruct_scan, run_batch
from fcdm_diffusers.cli import main

QUICK = ["--method=fbp", "--workers=1", "--no-calibrate", "--center=15.5"]


def write_scan(path, scale=1.0):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = np.exp(-scale * disc_sinogram(half_turn(24), 32)[:, None])
        file["exchange/theta"] = np.rad2deg(half_turn(24))


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, scale in [("a", 1), ("b", 1), ("c", 2)]:
        write_scan(tmp_path / "scans" / f"{name}.h5", scale)
    return tmp_path / "scans"


def test_a_bad_scan_stops_no_other_and_the_same_command_goes_on(scans, tmp_path, capsys):
    (scans / "b.h5").write_bytes(b"half copied")
    command = ["reconstruct", "scans/*.h5", "-o", "out", "--report=report.html", *QUICK]
    assert main(command) == 1
    said = capsys.readouterr()
    assert "2 written, 0 done before, 1 failed" in said.out and "b.h5 is damaged" in said.err
    assert np.allclose(tifffile.imread("out/c.tif"), 2 * tifffile.imread("out/a.tif"), atol=1e-4)
    assert (tmp_path / "out/c.report.html").exists()

    write_scan(scans / "b.h5")
    written = (tmp_path / "out/a.tif").stat().st_mtime_ns
    assert main(command) == 0
    assert "1 written, 2 done before, 0 failed" in capsys.readouterr().out
    assert (tmp_path / "out/a.tif").stat().st_mtime_ns == written


def test_an_output_of_another_scan_or_other_flags_does_not_count_as_done(scans, capsys):
    command = ["reconstruct", "scans/a.h5", "scans/b.h5", "-o", "out", "--format=npy", *QUICK]
    assert main(command) == 0
    write_scan(scans / "a.h5", 3)
    assert main(command) == 1 and "a.npy exists. Give --overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0 and "1 written, 1 done before" in capsys.readouterr().out
    assert np.allclose(np.load("out/a.npy"), 3 * np.load("out/b.npy"), atol=1e-4)
    assert main([*command, "--size=16"]) == 1 and "2 of 2 scans failed" in capsys.readouterr().err


def test_scans_of_one_name_get_their_folders_names(tmp_path):
    for run in ("dry", "wet"):
        write_scan(tmp_path / run / "scan.h5")
    options = {"method": "fbp", "no_calibrate": True, "workers": 1}
    items = run_batch(reconstruct_scan, tmp_path / "*/scan.h5", tmp_path / "out", "/", **options)
    assert [(item.output.name, item.error) for item in items] == [("dry_scan", None), ("wet_scan", None)]
    assert (tmp_path / "out/wet_scan/slice_00000.tif").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scans/a.h5 scans/b.h5 -o out.tif", "need a folder"),
        ("scans/a.h5 scans/a.nx -o out", "would get the same output"),
        ("none/*.h5 -o out --format .tif", "No scan matches"),
        ("p0.tif p1.tif -o out", "put the pattern in quotes"),
    ],
)
def test_a_batch_that_cannot_be_meant_is_refused(scans, tmp_path, capsys, words, message):
    for name in ("p0.tif", "p1.tif"):
        tifffile.imwrite(name, np.ones((8, 16), "u2"))
    assert main(["reconstruct", *words.split()]) == 1 and message in capsys.readouterr().err
    assert not list(tmp_path.glob("out*"))
