"""Nothing of the user's is replaced, removed or given away, and an interruption loses neither output nor work."""

import itertools
import json
import os
import pickle
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from discs import ROOT
from io_scans import counts, write_dxchange
from known_views import Run, TrueModel, names
from PIL import Image
from scanner_files import WHITE, frames, skyscan

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.cli import main
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.options.volumes import Reconstruction
from fcdm_diffusers.volumes import renaming, slicing
from fcdm_diffusers.volumes.model import load_model
from fcdm_diffusers.volumes.plain import PlainModel

PLAIN = {"method": "fbp", "center": 31.5, "tilt": 0, "workers": 1, "progress": False}


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_dxchange(tmp_path / "scan.h5")


def contents(folder=Path()):
    files = (file for file in folder.rglob("*") if file.is_file() and "fcdm-partial" not in str(file))
    return {str(file): file.read_bytes() for file in files}


def assert_refused(scan, output, message="never replaced", **options):
    before = contents()
    with pytest.raises((FileExistsError, ValueError), match=message):
        reconstruct_scan(scan, output, overwrite=True, **PLAIN | options)
    assert contents() == before


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize(
    ("output", "own"),
    [
        *((name, name) for name in ("out.tif", "out.h5", "out.npy")),
        *(("out/", name) for name in ("out.json", "out/slice_00001.tif", "out/slice_00099.tif", "out/masks/a.tif")),
        *(("out.zarr", name) for name in ("out.zarr/0/notes.txt", "out.zarr/7/.zarray", "out.zarr/0/0/0/0.txt")),
        *(("out.tif", name) for name in ("out.tif.json", "look.png", "look.html")),
    ],
)
def test_a_file_of_the_users_is_never_replaced(scan, output, own, earlier):
    if output.endswith(".zarr"):
        pytest.importorskip("zarr")
    extras = {"preview": own} if own.endswith(".png") else {"report": own} if own.endswith(".html") else {}
    for _ in range(2 * earlier):  # Our own is.
        reconstruct_scan(scan, output, overwrite=True, **PLAIN | extras)
    Path(own).parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (786, 416)).save(own) if "preview" in extras else Path(own).write_text('{"sample": "mine"}')
    assert_refused(scan, output, **extras)


def test_an_output_that_the_user_has_worked_on_is_theirs(scan):
    for name in ("out.npy", "out.h5"):
        reconstruct_scan(scan, name, **PLAIN)
    np.save("out.npy", 2 * np.load("out.npy"))
    with h5py.File("out.h5", "a") as file, h5py.File("next.h5", "w") as other:
        file["labels"] = [1]
        file.copy("process", other)
    Path("link.tif").symlink_to("absent.tif")
    for name in ("out.npy", "out.h5", "next.h5", "link.tif"):
        assert_refused(scan, name)


def test_what_lies_beside_and_among_our_files_stays(scan):
    own = [Path(name) for name in ("out.std", "out/desktop.ini", "out.fcdm-partial/my/notes.txt", "r.html.draft")]
    reconstruct_scan(scan, "out/", **PLAIN)
    for file in own:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("Mine.")
    reconstruct_scan(scan, "out/", rows=":1", report="r.html", overwrite=True, **PLAIN)
    assert all(file.read_text() == "Mine." for file in own) and names(Path("out")) == ["desktop.ini", "slice_00000.tif"]


@pytest.mark.parametrize(("version", "name"), [(1, "out.tif"), (1, "out.nx"), (2, "out.mrc"), (2, "slices.h5")])
def test_outputs_of_earlier_releases_are_ours(scan, version, name):
    if name.endswith(".mrc"):
        pytest.importorskip("mrcfile")
    shutil.copytree(ROOT / f"tests/stored/output-v{version}", ".", dirs_exist_ok=True)
    with pytest.raises(FileExistsError, match="--overwrite"):
        Run(scan, Path(name))
    assert Run(scan, Path(name), overwrite=True).filled and Path("out.std.tif").exists() == (name == "out.nx")


def test_a_record_without_checksums_covers_only_what_it_describes(scan):
    reconstruct_scan(scan, "out/", **PLAIN)
    record = json.loads(Path("out.json").read_text())
    del record["checksums"]
    Path("out.json").write_text(json.dumps(record))
    shutil.copy("out/slice_00000.tif", "out/slice_00007.tif")
    assert_refused(scan, "out/")
    Path("out/slice_00007.tif").unlink()
    shutil.copytree("out", "out.std")
    reconstruct_scan(scan, "out/", rows=":1", overwrite=True, **PLAIN)
    assert (len(names(Path("out"))), len(names(Path("out.std")))) == (1, 3)


@pytest.mark.parametrize("command", ["demo -o own.png", "simulate -o . --count 1", "evaluate scan.h5 --csv own.csv"])
def test_the_other_commands_replace_nothing_of_the_users(scan, capsys, command):
    Image.new("L", (8, 8)).save("own.png")
    Path("own.csv").write_text("angle\n0\n")
    np.savez("scan_00000.npz", sinogram=np.ones((8, 8)), angles=np.arange(8), center=3.5)
    before = contents()
    assert main([*command.split(), "--overwrite"]) == 1
    assert "never replaced" in capsys.readouterr().err and contents() == before


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("output", ["out.tif", "out/"])
def test_a_stop_at_any_rename_leaves_an_output_with_its_own_record(scan, monkeypatch, output, is_killed):
    def replace_or_stop(source, target):
        if "row_" not in source.name and "findings" not in source.name and next(turns) == last:
            if is_killed:
                patch.setattr(renaming, "settle", lambda *_: None)
            raise KeyboardInterrupt
        return replace(source, target)

    options, replace, said = PLAIN | {"report": "r.html", "overwrite": True}, Path.replace, []
    reconstruct_scan(scan, output, rows=":1", **options)
    old = contents()
    for last in range(6):  # three files leave, and three come
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            turns = itertools.count()
            patch.setattr(Path, "replace", replace_or_stop)
            reconstruct_scan(scan, output, **options)
        if is_killed:
            assert Path(output).exists() == (last == 0)
            with pytest.raises(FileExistsError):  # The next run puts the old one back before all else.
                reconstruct_scan(scan, output, **PLAIN)
        assert contents() == old
    reconstruct_scan(scan, output, log=said.append, **options)
    assert "Resuming: 3 of 3 rows are done." in said and not [*Path().glob("*partial"), *Path().glob(".*")]


def test_a_signal_waits_for_the_renames(scan, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def replace_and_signal(source, target):
        replace(source, target)
        if source.name == "out.tif":
            signal.raise_signal(signal.SIGINT)

    reconstruct_scan(scan, "out.tif", rows=":1", **PLAIN)
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", replace_and_signal)
    with pytest.raises(KeyboardInterrupt):
        reconstruct_scan(scan, "out.tif", overwrite=True, **PLAIN)
    assert (
        list(tifffile.imread("out.tif").shape) == json.loads(Path("out.tif.json").read_text())["shape"] == [3, 64, 64]
    )


def test_another_device_goes_on_with_the_work(tmp_path):
    scan = write_dxchange(tmp_path / "scan.h5", data=counts(rows=20))
    with pytest.raises(KeyboardInterrupt):
        Run(scan, tmp_path / "out.h5", TrueModel(16, settings={"device": "cuda"}))
    assert Run(scan, tmp_path / "out.h5", TrueModel(settings={"device": "cpu"})).filled == [16, 17, 18, 19]


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "parts").mkdir()
    settings = {"Reference Intensity": WHITE, "Object to Source (mm)": 1e5, "Camera to Source (mm)": 1e5}
    for number, top in enumerate((12, 6, 0)):
        settings["Scanning position"] = f"{1 + 0.3 * number} mm"
        skyscan(folder, settings, data=frames(rows=22)[:, top : top + 10], prefix=f"bone~{number:02}")
    return Path(shutil.copy(folder / "bone~00.log", folder / "bone.log"))


def test_no_frame_of_any_part_is_replaced(parts):
    for part in range(3):
        assert_refused(parts, min(parts.parent.glob(f"bone~0{part}*.tif")), "never")


def stop_at(line):
    def log(text):
        if text.startswith(line):
            raise KeyboardInterrupt

    return log


def test_a_joined_scan_starts_afresh_with_other_weights(parts, pipe):
    options, said = PLAIN | {"method": "fcdm", "model": "model", "rounds": 1, "steps": 0, "rows": "7:9"}, []
    pipe.save_pretrained("model")
    with pytest.raises(KeyboardInterrupt):
        reconstruct_scan(parts, "out.npy", log=stop_at("Part 2"), **options)
    other = type(pipe).from_pretrained("model")
    next(other.prior.parameters()).data *= 1.5
    other.save_pretrained("model")
    details = reconstruct_scan(parts, "out.npy", log=said.append, **options)
    assert "afresh" in "".join(said) and "Resuming" not in "".join(said)
    assert len(details["parts"]) == 2 and len({part["settings"]["model_digest"] for part in details["parts"]}) == 1


def test_a_worker_that_is_not_forked_takes_no_other_weights(scan, pipe):
    pipe.save_pretrained("model")
    with open_scan(scan) as opened:
        sent = pickle.dumps(load_model(Reconstruction(model="model"), opened, opened.angles, None, 0))
    next((other := pickle.loads(sent).pipe).prior.parameters()).data *= 1.5
    other.save_pretrained("model")
    with pytest.raises(ValueError, match="changed during the run"):
        assert pickle.loads(sent).pipe


@pytest.mark.parametrize("is_joined", [False, True])
def test_a_report_that_was_interrupted_is_written_without_reconstructing_again(scan, parts, monkeypatch, is_joined):
    def interrupted(*_):
        raise KeyboardInterrupt

    scan, options = parts if is_joined else scan, PLAIN | {"preview": "p.png", "report": "r.html"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(slicing, "page", interrupted)
        reconstruct_scan(scan, "out.tif", **options)
    monkeypatch.delattr(PlainModel, "stream")
    reconstruct_scan(scan, "out.tif", **options)
    assert names(Path()) == ["out.tif", "out.tif.json", "p.png", "parts", "r.html", "scan.h5"]


@pytest.mark.parametrize("form", [os.path.abspath, os.path.normpath])
def test_records_and_reports_name_no_folders(parts, pipe, form):
    (home := Path("Secret sample [1]")).mkdir()
    shutil.move(parts.parent, home / "parts")
    pipe.save_pretrained(home / "model")
    options = {"method": "fcdm", "model": form(home / "model"), "rounds": 1, "steps": 0, "rows": "7:9"}
    scan, output, report = (form(home / name) for name in ("parts/bone.log", "out.tif", "r.html"))
    assert reconstruct_scan(scan, output, report=report, **PLAIN | options)["input"] == "bone.log"
    for text in (Path(name).read_text() for name in (f"{output}.json", report)):
        assert "bone~01.log" in text and "Secret" not in text and str(parts.parent.parent) not in text


@pytest.mark.parametrize("size", [1e-42, 1e-320, 1e40])
def test_a_pixel_size_that_float32_cannot_follow_is_refused(scan, size):
    assert_refused(scan, "out.tif", "--pixel-size", pixel_size=size, units="per-mm")


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_running_out_of_memory_is_said_in_words(scan, monkeypatch, capsys, library):
    monkeypatch.setattr(PlainModel, "stream", lambda *_: __import__(library).empty(2**57))
    assert (
        main(["reconstruct", "scan.h5", "-o", "out.tif", "--method", "fbp", "--workers", "1", "--center", "31.5"]) == 1
    )
    assert "fcdm reconstruct: Out of memory" in capsys.readouterr().err
