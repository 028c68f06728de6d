"""Streaming, resuming and writing, with the true sinogram in the place of the model."""

import errno
import json
import shutil
import tracemalloc
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from io_scans import DEGREES, WIDTH, assert_reads, counts, integrals, write_dxchange, write_tiffs, write_without_flats
from known_views import FINE, Run, TrueModel, names, pixels

from fcdm_diffusers.io import open_scan


@pytest.fixture
def tall(tmp_path):
    return write_dxchange(tmp_path / "scan.h5", data=counts(rows=20))


@pytest.mark.parametrize("suffix", [".h5", ".nx", ".tif", ".npy"])
@pytest.mark.parametrize("values", ["transmission", "line-integrals"])
def test_every_output_reads_back_with_its_measured_views_bit_for_bit(tmp_path, suffix, values):
    data = (np.exp(-integrals()) if values == "transmission" else integrals()).astype("f4")
    Run(write_without_flats(tmp_path / "scan.h5", data), output := tmp_path / f"out{suffix}", std=True)
    assert_reads(output, FINE)
    with open_scan(output) as scan:
        np.testing.assert_array_equal(scan.read(slice(None)).values.swapaxes(0, 1)[::2], data)
        assert (scan.values == "line-integrals") == (values == "line-integrals")


@pytest.mark.parametrize(("suffix", "load"), [(".npy", np.load), (".tif", tifffile.imread)])
def test_a_sinogram_stays_2d_and_has_its_record_and_std_beside_it(tmp_path, suffix, load):
    np.savez(scan := tmp_path / "scan.npz", sinogram=integrals()[:, 0], angles=DEGREES)
    Run(scan, output := tmp_path / f"out{suffix}", std=True)
    np.testing.assert_allclose(load(output), integrals(FINE)[:, 0], atol=1e-6)
    np.testing.assert_allclose(load(tmp_path / f"out.std{suffix}"), 0.1 * load(output), atol=1e-6)
    record = json.loads(Path(f"{output}.json").read_text())
    assert (record["theta"], record["measured"]) == (FINE.tolist(), [True, False] * 30)
    Run(scan, output, overwrite=True)
    assert names(tmp_path) == [output.name, f"{output.name}.json", "scan.npz"]


def test_selected_rows_are_those_of_the_whole(tmp_path, tall):
    Run(tall, tmp_path / "all.h5")
    assert Run(tall, tmp_path / "some.h5", rows=range(5, 11)).filled == list(range(5, 11))
    np.testing.assert_array_equal(pixels(tmp_path / "some.h5"), pixels(tmp_path / "all.h5")[:, 5:11])


def test_a_view_lost_in_one_row_is_filled_in_that_row(tmp_path):
    data = counts(rows=20)
    data[7, 9] = 0
    run = Run(write_dxchange(tmp_path / "scan.h5", data=data), tmp_path / "out.h5")
    assert (run.model.gaps[8], run.model.gaps[9], run.outcome.details["repaired_pixels"]) == (0, WIDTH, WIDTH)
    assert_reads(tmp_path / "out.h5", FINE, integrals(FINE, rows=20))


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_run_leaves_no_output_and_resumes(tmp_path, tall, failure):
    before = tall.read_bytes()
    with pytest.raises((KeyboardInterrupt, OSError)):
        Run(tall, tmp_path / "out.h5", TrueModel(16, failure))
    assert not (tmp_path / "out.h5").exists()
    resumed = Run(tall, tmp_path / "out.h5")
    assert (resumed.filled, resumed.said[0]) == ([16, 17, 18, 19], "Resuming: 16 of 20 rows are done.")
    Run(tall, tmp_path / "straight.h5")
    np.testing.assert_array_equal(pixels(tmp_path / "out.h5"), pixels(tmp_path / "straight.h5"))
    assert names(tmp_path) == ["out.h5", "scan.h5", "straight.h5"] and tall.read_bytes() == before


@pytest.mark.parametrize("suffix", [".h5", ".nx", ".tif", ".npy"])
def test_a_disk_that_fills_while_writing_keeps_the_old_output_and_the_work(tmp_path, tall, suffix):
    resource = pytest.importorskip("resource")
    Run(tall, output := tmp_path / f"out{suffix}", rows=range(1))
    old = output.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))  # room for a row, not for the output
    try:
        with pytest.raises(OSError, match="same command goes on"):
            Run(tall, output, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert output.read_bytes() == old
    assert Run(tall, output, overwrite=True).filled == []
    assert_reads(output, FINE, integrals(FINE, rows=20))


@pytest.mark.parametrize("change", ["settings", "pixels", "linked pixels", "reading"])
def test_work_is_not_resumed_after_a_change(tmp_path, tall, change):
    with h5py.File(scan := shutil.copy(tall, tmp_path / "linked.h5"), "a") as file:
        if change == "linked pixels":
            del file["exchange/data"]
            file["exchange/data"] = h5py.ExternalLink(tall.name, "exchange/data")
    with pytest.raises(KeyboardInterrupt):
        Run(scan, tmp_path / "out.h5", TrueModel(16))
    if change.endswith("pixels"):
        with h5py.File(tall if change == "linked pixels" else scan, "a") as file:
            file["exchange/data"][3, 0, 30] += 1
    changes = {"settings": {"model": TrueModel(settings={"seed": 1})}, "reading": {"reading": {"center": 30}}}.get(
        change, {}
    )
    again = Run(scan, tmp_path / "out.h5", **changes)
    assert again.filled == list(range(20)) and "afresh" in again.said[0]
    assert names(tmp_path) == ["linked.h5", "out.h5", "scan.h5"]


def test_a_row_cut_short_is_made_again(tmp_path, tall):
    with pytest.raises(KeyboardInterrupt):
        Run(tall, tmp_path / "out.h5", TrueModel(16))
    (block,) = tmp_path.glob("out.h5.fcdm-partial/*/row_00008.npz")
    block.write_bytes(block.read_bytes()[:999])
    assert Run(tall, tmp_path / "out.h5").filled == [8, 16, 17, 18, 19]


def test_two_runs_do_not_share_an_output(tmp_path, tall):
    class Interfering(TrueModel):
        def stream(self, *arguments):
            with pytest.raises(OSError, match="Another run"):
                Run(tall, tmp_path / "out.h5")
            return super().stream(*arguments)

    assert len(Run(tall, tmp_path / "out.h5", Interfering()).filled) == 20


def test_neither_a_file_of_the_users_nor_the_input_is_replaced(tmp_path, tall):
    (tmp_path / "out.h5").write_text("old")
    (tmp_path / "out.npy.json").write_text("old")
    (tmp_path / "alias.h5").symlink_to(tall)
    for name in ("out.h5", "out.npy"):
        with pytest.raises(FileExistsError, match="never replaced"):
            Run(tall, tmp_path / name, overwrite=True)
    for name in ("scan.h5", "alias.h5"):
        with pytest.raises(ValueError, match="part of the input"):
            Run(tall, tmp_path / name, overwrite=True)
    assert names(tmp_path) == ["alias.h5", "out.h5", "out.npy.json", "scan.h5"]
    assert (tmp_path / "out.h5").read_text() == (tmp_path / "out.npy.json").read_text() == "old"


def test_too_little_disk_is_refused_before_the_work(tmp_path, tall, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=400_000))
    with pytest.raises(OSError, match="0.4 MB of free disk space.*0.6 MB"):
        Run(tall, tmp_path / "out.h5", TrueModel(0))


def test_each_projection_file_is_decoded_twice_whatever_the_rows(tmp_path, monkeypatch):
    folder, decoded, decode = write_tiffs(tmp_path / "scan", data=counts(rows=40)), Counter(), tifffile.TiffPage.asarray

    def counting(page, **options):
        decoded[page.parent.filename] += 1
        return decode(page, **options)

    monkeypatch.setattr(tifffile.TiffPage, "asarray", counting)
    Run(folder, tmp_path / "out.h5", reading={"angle_range": (0, 180)}, rows=range(3, 40))
    assert {count for name, count in decoded.items() if name.startswith("proj")} == {2}
    assert_reads(tmp_path / "out.h5", FINE, integrals(FINE, rows=40)[:, 3:])


@pytest.mark.parametrize("storage", [None, {"chunks": True, "compression": "gzip"}], ids=["plain", "compressed"])
def test_peak_memory_does_not_grow_with_the_rows(tmp_path, storage):
    peaks = []
    for rows in (32, 32, 160):  # the first run also pays for imports and caches
        path = write_dxchange(tmp_path / "scan.h5", data=counts(rows=rows), storage=storage)
        tracemalloc.start()
        Run(path, tmp_path / "out.h5", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_a_gap_in_measured_views_takes_the_models_values_and_the_rest_stays(tmp_path):
    data = integrals().astype("f4") + np.float32(0.01)
    data[..., 40:45] = np.nan
    run = Run(write_without_flats(tmp_path / "scan.h5", data), tmp_path / "out.h5")
    assert run.model.gaps == dict.fromkeys(range(3), 5 * len(DEGREES))
    expected = np.where(np.isnan(data), integrals().astype("f4"), data)
    np.testing.assert_array_equal(pixels(tmp_path / "out.h5")[::2], expected)


def test_denoising_replaces_the_measured_views_and_says_so(tmp_path):
    scan = write_without_flats(tmp_path / "scan.h5", integrals().astype("f4") + 0.01)
    Run(scan, tmp_path / "out.h5", denoise=True)
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_allclose(file["exchange/data"], integrals(FINE), atol=1e-6)
        np.testing.assert_array_equal(file["exchange/measured"], FINE % 6 == 0)
        assert json.loads(file["process/fcdm/record"][()])["denoised"] is True


def test_the_bar_moves_by_rows_and_has_a_time_left_from_the_start(tmp_path, tall, capsys):
    Run(tall, tmp_path / "out.h5")
    bars = capsys.readouterr().err
    assert " 0/20 [00:00<33:20" in bars and all(f" {row}/20 " in bars for row in range(21))


def test_the_time_memory_and_disk_are_told_before_the_work(tmp_path, tall):
    """The findings put a row at 100 s, and the rows and the output are each 20 × 60 × 64 floats."""
    (said,) = Run(tall, tmp_path / "out.h5").said
    assert said.startswith("Expected: about 33 min, with up to ") and said.endswith("memory and 0.6 MB of disk.")
