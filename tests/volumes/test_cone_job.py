"""A cone-beam scan on disk, solved pass by pass."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from balls import ball_volume, cone_views
from discs import decibels
from fan_discs import scan_arc

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.cli import main
from fcdm_diffusers.io import limits
from fcdm_diffusers.physics import ConeBeam
from fcdm_diffusers.physics.volume import cone_grid, grid
from fcdm_diffusers.volumes import engine, passes

pytestmark = pytest.mark.filterwarnings("ignore:Too few rays")
ROWS, COLUMNS, BEAM = 20, 40, ConeBeam(30, 60, 1, source_row=3, sense=-1)
GEOMETRY = {"source_distance": 30, "detector_distance": 60, "pixel_size": 1, "source_row": 3}
TRUTH = ball_volume(np.arange(ROWS) - 3, COLUMNS)


def saved(folder, views):
    angles = scan_arc(views, 360)
    np.save(folder / "scan.npy", cone_views(angles, ROWS, COLUMNS, BEAM, noise=0.004).swapaxes(0, 1))
    np.savetxt(folder / "angles.txt", np.degrees(angles))
    return GEOMETRY | {"angles": folder / "angles.txt", "axes": "theta:y:x", "values": "line-integrals"}


def flags(keywords):
    return [word for name, value in keywords.items() for word in (f"--{name.replace('_', '-')}", str(value))]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cone")
    return folder / "scan.npy", saved(folder, 21) | {"center": 19.5, "tilt": 0, "rounds": 2}


def reconstructed(scan, output, **more):
    reconstruct_scan(scan[0], output, progress=False, **{"workers": 1} | scan[1] | more)
    return np.load(output)


@pytest.fixture(scope="module")
def whole(scan):
    with pytest.warns(UserWarning, match="Too few rays reach the slices"):
        return reconstructed(scan, scan[0].with_name("whole.npy"))


def test_the_volume_on_disk_is_the_one_in_memory(pipe, scan, whole):
    views = np.load(scan[0]).swapaxes(0, 1)
    held = pipe.reconstruct(views, angles=scan_arc(21, 360), center=19.5, beam=BEAM, rounds=2).images
    np.testing.assert_allclose(whole, held, rtol=0, atol=1e-3 * held.max())
    assert decibels(whole[:15], TRUTH[:15]) > 31
    assert not list(scan[0].parent.glob("*partial"))


def test_workers_change_nothing_and_slabs_next_to_nothing(scan, whole, tmp_path, monkeypatch):
    assert np.array_equal(reconstructed(scan, tmp_path / "three.npy", workers=3), whole)
    for module in (grid, cone_grid):
        monkeypatch.setattr(module, "slab_height", lambda values: 7)
    assert decibels(reconstructed(scan, tmp_path / "thin.npy"), whole) > 60


def test_a_run_that_was_stopped_skips_the_passes_that_are_done(scan, whole, tmp_path, monkeypatch):
    write, written, said = passes._DiskStack.write, [], []

    def write_until_stopped(*arguments):
        written.append(arguments[0].file(arguments[1]).name)
        if len(written) in (100, 250):
            raise KeyboardInterrupt
        write(*arguments)

    monkeypatch.setattr(passes._DiskStack, "write", write_until_stopped)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            reconstructed(scan, tmp_path / "out.npy")
    assert np.array_equal(reconstructed(scan, tmp_path / "out.npy", log=said.append), whole)
    assert len(written) - len(set(written)) <= 6 and any("passes over the volume are done" in line for line in said)


@pytest.mark.skipif(sys.platform != "linux", reason="gloo on loopback")
def test_two_processes_share_a_volume(scan, whole, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "WORLD_SIZE": "2"}
    words = ["reconstruct", str(scan[0]), "-o", str(tmp_path / "out.npy"), *flags(scan[1])]
    command = [sys.executable, "-c", "import sys; from fcdm_diffusers.cli import main; sys.exit(main())", *words]
    ranks = [{"RANK": rank, "LOCAL_RANK": rank, "GLOO_SOCKET_IFNAME": "lo"} for rank in "01"]
    processes = [subprocess.Popen(command, env=os.environ | group | rank) for rank in ranks]
    assert [process.wait(300) for process in processes] == [0, 0]
    assert np.array_equal(np.load(tmp_path / "out.npy"), whole)


def test_the_disk_that_is_checked_for_holds_the_passes(scan, tmp_path, monkeypatch):
    asked, peaks, make = [], [], passes.DiskWorkspace.make

    def make_and_measure(work, *arguments, **keywords):
        stacks = make(work, *arguments, **keywords)
        peaks.append(passes.bytes_in(stacks[0].stem.parent))
        return stacks

    monkeypatch.setattr(cone_grid.ConeGrid, "levels", ((4, [3]), (2, [3]), (1, [3])))
    monkeypatch.setattr(passes.DiskWorkspace, "make", make_and_measure)
    monkeypatch.setattr(limits, "check_disk", lambda folder, size: asked.append((len(peaks), size)))
    reconstructed(scan, tmp_path / "out.npy")
    assert max(peaks) < max(size for done, size in asked if not done) < 2.5 * max(peaks)


def test_selected_rows_are_filled_from_those_around_them(scan, tmp_path):
    inpaint_scan(scan[0], tmp_path / "out.npy", factor=2, rows="9:12", progress=False, workers=1, **scan[1])
    exact = cone_views(scan_arc(42, 360), ROWS, COLUMNS, BEAM)[9:12].swapaxes(0, 1)
    assert decibels(np.load(tmp_path / "out.npy")[1::2], exact[1::2]) > 40


def test_fans_can_still_be_asked_for(scan, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "DiskWorkspace", None)
    with pytest.warns(UserWarning, match="as a flat fan"):
        fans = reconstructed(scan, tmp_path / "out.npy", beam="fan", rows="9:14")
    assert decibels(whole[9:14], TRUTH[9:14]) > decibels(fans, TRUTH[9:14]) + 1.5


def test_a_source_far_off_the_detector_is_refused_before_any_work(scan, tmp_path):
    with pytest.raises(ValueError, match="source_row 400 lies far off"):
        reconstructed(scan, tmp_path / "out.npy", source_row=400)
    assert not list(tmp_path.iterdir())


def test_evaluate_scores_a_cone_by_fdk(tmp_path):
    keywords = saved(tmp_path, 70) | {"csv": tmp_path / "table.csv", "ratios": 0.7}
    assert not main(["evaluate", str(tmp_path / "scan.npy"), "--no-curve", *flags(keywords)])
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    ours, lines = (table[table["method"] == method] for method in ("FCDM", "linear"))
    assert (ours["psnr"] > lines["psnr"] + 4).all() and (ours["fbp_psnr"] > lines["fbp_psnr"] + 3).all()
