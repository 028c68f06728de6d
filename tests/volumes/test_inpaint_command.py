"""`fcdm inpaint` with the bundled model."""

import json
import socket
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest
from io_scans import WIDTH, counts, integrals, write_dxchange
from PIL import Image

from fcdm_diffusers.cli import main
from fcdm_diffusers.volumes.staging import Staging

SPARSE, FINE = np.arange(20) * 9.0, np.arange(60) * 3.0


def inpaint(scan, output, *flags):
    return main(["inpaint", str(scan), "-o", str(output), *map(str, flags)])


def read(path):
    with h5py.File(path) as file:
        return {name: data[()] for name, data in file["exchange"].items()}, json.loads(file["process/fcdm/record"][()])


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def linear(measured, degrees, wanted):
    return np.apply_along_axis(lambda column: np.interp(wanted, degrees, column), 0, measured)


def test_an_off_centre_scan_is_filled_checked_drawn_and_reconstructed(tmp_path, capsys):
    scan = write_dxchange(tmp_path / "scan.h5", SPARSE, data=counts(SPARSE, rows=2, center=34.5))
    assert inpaint(scan, tmp_path / "out.h5", "--preview", tmp_path / "p.png") == 0
    exchange, record = read(tmp_path / "out.h5")
    dark, flat = exchange["data_dark"].mean(0), exchange["data_white"].mean(0)
    filled = -np.log((exchange["data"] - dark) / (flat - dark))
    truth = integrals(FINE, rows=2, center=34.5)
    np.testing.assert_array_equal(exchange["theta"], FINE)
    assert error(filled[:-2], truth[:-2]) < error(linear(truth[::3], SPARSE, FINE[:-2]), truth[:-2])
    assert record["center"] == pytest.approx(34.5, abs=0.5) and "std" not in exchange
    assert f"Self-check: {record['self_check']['psnr']:.1f} dB" in capsys.readouterr().out
    with Image.open(tmp_path / "p.png") as picture:
        assert np.ptp(np.asarray(picture)) > 100

    algotom = pytest.importorskip("algotom.rec.reconstruction")
    slices = [
        algotom.dfi_reconstruction(sinogram, 34.5, angles=np.deg2rad(degrees), apply_log=True)
        for sinogram, degrees in [
            (np.exp(-truth[:, 0]), FINE),
            (exchange["data"][:, 0], exchange["theta"]),
            (np.exp(-truth[::3, 0]), SPARSE),
        ]
    ]
    assert error(slices[1], slices[0]) < 0.7 * error(slices[2], slices[0])


@pytest.mark.parametrize(
    ("degrees", "geometry"),
    [(SPARSE, {"zoom": 1.7}), (np.arange(40) * 9.0, {"center": 53.0, "zoom": 1.7})],
    ids=["wider than the detector", "full turn with the axis near the edge"],
)
def test_truncated_scans_are_filled(tmp_path, degrees, geometry):
    scan = write_dxchange(tmp_path / "scan.h5", degrees, data=counts(degrees, rows=1, **geometry))
    assert inpaint(scan, tmp_path / "out.h5", "--views", 3 * len(degrees)) == 0
    exchange, record = read(tmp_path / "out.h5")
    wanted = exchange["theta"][:-2]
    truth = integrals(wanted, rows=1, **geometry)
    assert record["center"] == pytest.approx(geometry.get("center", (WIDTH - 1) / 2), abs=1)
    assert error(-np.log(exchange["data"][:-2]), truth) < error(linear(truth[::3], degrees, wanted), truth)


def test_a_limited_angle_scan_is_warned_of_once(tmp_path, capsys):
    scan = write_dxchange(tmp_path / "scan.h5", SPARSE[:12], data=counts(SPARSE[:12], rows=1))
    assert inpaint(scan, tmp_path / "out.h5", "--center", 31.5, "--steps", 1) == 0
    assert "".join(capsys.readouterr()).count("limited-angle") == 1
    assert any("limited" in warning for warning in read(tmp_path / "out.h5")[1]["self_check"]["warnings"])


SAMPLED = ["--rows", "7:9", "--views", "40", "--samples", "2", "--steps", "2", "--center", "31.5", "--device", "cpu"]


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    """A scan whose selected rows lie in two blocks, and the output of one undisturbed run."""
    folder = tmp_path_factory.mktemp("sampled")
    scan = write_dxchange(folder / "scan.h5", SPARSE, data=counts(SPARSE, rows=10))
    assert inpaint(scan, folder / "out.h5", *SAMPLED) == 0
    return scan, read(folder / "out.h5")[0]


def test_samples_give_a_std_that_follows_the_seed(sampled, tmp_path):
    scan, exchange = sampled
    assert exchange["std"].shape == exchange["data"].shape == (40, 2, WIDTH)
    assert not exchange["std"][exchange["measured"]].any() and exchange["std"][~exchange["measured"]].mean() > 0
    assert inpaint(scan, tmp_path / "out.h5", *SAMPLED, "--seed", 1) == 0
    other, record = read(tmp_path / "out.h5")
    assert record["settings"]["seed"] == 1 and not np.array_equal(other["std"], exchange["std"])


def test_the_same_command_resumes_to_the_same_result(sampled, tmp_path, monkeypatch, capsys):
    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    scan, exchange, save = *sampled, Staging.save
    with monkeypatch.context() as patch:
        patch.setattr(Staging, "save", save_and_stop)
        assert inpaint(scan, tmp_path / "out.h5", *SAMPLED, "--workers", 1) == 130
    assert inpaint(scan, tmp_path / "out.h5", *SAMPLED) == 0
    assert "Resuming: 1 of 2 rows" in capsys.readouterr().out
    np.testing.assert_equal(read(tmp_path / "out.h5")[0], exchange)


def test_two_processes_give_the_same_output(sampled, tmp_path):
    scan, exchange = sampled
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["accelerate.commands.launch", "--multi_gpu", "--num_processes", "2", "--main_process_port", str(port)]
    command = [sys.executable, "-m", *launch, "-m", "fcdm_diffusers", "inpaint", scan, "-o", tmp_path / "out.h5"]
    done = subprocess.run([*command, *SAMPLED], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "process 1 of 2" in done.stderr and done.stdout.count("Wrote") == 1
    for name, data in read(tmp_path / "out.h5")[0].items():
        np.testing.assert_array_equal(data, exchange[name])
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("out.mat", [], "end out.mat in ."),
        ("nowhere/out.h5", [], "nowhere does not exist"),
        ("scan.h5", ["--overwrite"], "part of the input"),
        ("out.h5", ["--rows", "2:9"], "within the scan's 0:3"),
        ("out.h5", ["--views", 10**9], "200,000"),
        ("out.h5", ["--preview", "p.jpg"], "PNG"),
        ("out.h5", ["--device", "abacus"], "--device abacus"),
        ("out.h5", ["--flats", "absent.tif"], "absent.tif does not exist"),
    ],
)
def test_mistakes_are_refused_and_leave_nothing(tmp_path, capsys, output, flags, message):
    assert inpaint(write_dxchange(tmp_path / "scan.h5"), tmp_path / output, *flags) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_a_slice_beyond_the_memory_is_refused(tmp_path, capsys, monkeypatch):
    small = psutil.virtual_memory()._replace(total=10**9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    assert inpaint(write_dxchange(tmp_path / "scan.h5"), tmp_path / "out.h5", "--views", 200_000) == 1
    assert "limit of 1.0 GB" in capsys.readouterr().err
