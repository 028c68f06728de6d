"""`fcdm adapt`: a full scan in, and a checkpoint out if rows that were held out gain."""

import json
import pkgutil
import re
import warnings

import numpy as np
import pytest
import torch
from discs import ROOT, half_turn

from fcdm_diffusers import FCDMInpaintPipeline, adapt_model
from fcdm_diffusers.cli import main
from fcdm_diffusers.data.cache import digest
from fcdm_diffusers.data.recorded import open_all, split_by_rows
from fcdm_diffusers.geometry.angles import radii
from fcdm_diffusers.physics import ConeBeam, ConeProjector, NufftProjector
from fcdm_diffusers.recon import method
from fcdm_diffusers.training import adaptation, runs

TINY = ROOT / "tests" / "stored" / "checkpoint-v2"
READING = {"axes": "y:theta:x", "values": "line-integrals", "center": 23.5, "tilt": 0}
CONE = {"source_distance": 80, "detector_distance": 80, "pixel_size": 1, "angle_range": (0, 360)}


def full_scan(path, rows=15, cone=False):
    """Slanted layers in a cylinder."""
    z, y, x = np.ogrid[:rows, :48, :48]
    volume = torch.tensor(0.01 * (radii(48) < 19) * (2 + np.sin(0.9 * x + 0.5 * y + 0.4 * z)), dtype=torch.float32)
    beam = ConeBeam(80, 80, 1, sense=1)
    projector = ConeProjector(2 * half_turn(80), 48, beam=beam) if cone else NufftProjector(half_turn(80), 48)
    np.save(path, projector.project(volume).numpy())
    return path


@pytest.fixture(autouse=True)
def few_examples(monkeypatch):
    monkeypatch.setattr(adaptation, "_TRAINING_PIXELS", 0)
    monkeypatch.setattr(adaptation, "_HELD_PIXELS", 0)


@pytest.mark.parametrize("geometry", [{"angle_range": (0, 180)}, CONE], ids=["parallel", "cone"])
def test_a_gain_on_held_out_rows_is_reported_and_written(tmp_path, geometry):
    scan, said = full_scan(tmp_path / "full.npy", cone=geometry is CONE), []
    result = adapt_model(
        scan, tmp_path / "mine", model=TINY, steps=20, views=16, log=said.append, **READING, **geometry
    )
    printed = float(re.search(r"after, (\S+) dB", "\n".join(said))[1])
    assert result["written"] and result["gain"] > 0.05 and printed == pytest.approx(result["gain"], abs=0.006)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["full.npy", "mine"]
    before, after = (FCDMInpaintPipeline.from_pretrained(folder).prior for folder in (TINY, tmp_path / "mine"))
    assert not any(
        torch.equal(old.head.weight, new.head.weight) for old, new in zip(before.rounds, after.rounds, strict=True)
    )
    record = json.loads((tmp_path / "mine" / "training_record.json").read_text())
    assert "held out: rows from 12" in record["prior"]["data"] and "full.npy" not in json.dumps(record)
    assert not any(str(ROOT) in file.read_text() for file in tmp_path.rglob("*.json"))


def test_a_noisy_scans_noise_is_not_taken_for_the_models_error(tmp_path, monkeypatch):
    """The default fidelity would then put the views' noise back into the slices."""
    monkeypatch.setattr(adaptation, "_LEAST_GAIN", -99)
    views = np.load(scan := full_scan(tmp_path / "full.npy"))
    np.save(scan, views := views + np.random.default_rng(0).normal(0, 0.15, views.shape).astype(np.float32))
    adapt_model(scan, tmp_path / "mine", steps=15, views=16, angle_range=(0, 180), no_calibrate=True, **READING)
    expected, compose = [], method.compose
    monkeypatch.setattr(method, "compose", lambda parts, **more: expected.append(parts.error) or compose(parts, **more))
    for model in "fcdm-small", tmp_path / "mine":
        FCDMInpaintPipeline.from_pretrained(model).reconstruct(views[7, ::5], center=23.5)
    assert expected[1].mean() < 2.4 * expected[0].mean()  # Learning it from these slices gives 3.7 times.


def test_the_starting_model_guides_the_truth_in_every_round(tmp_path, monkeypatch):
    guides, made = set(), runs.PriorExamples
    monkeypatch.setattr(runs, "PriorExamples", lambda *given: guides.add(digest(given[-1:])) or made(*given))
    adapt_model(full_scan(tmp_path / "a.npy"), tmp_path / "mine", model=TINY, steps=2, angle_range=(0, 180), **READING)
    assert guides == {digest([FCDMInpaintPipeline.from_pretrained(TINY).prior])}


def test_without_a_gain_nothing_is_written(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fcdm_diffusers.training.loop.learning_rate", lambda *_: 0.0)
    flags = ["--axes", "y:theta:x", "--values", "line-integrals", "--angle-range", "0", "180", "--steps", "1"]
    scan = str(full_scan(tmp_path / "full.npy"))
    assert main(["adapt", scan, "-o", str(tmp_path / "mine"), "--model", str(TINY), *flags]) == 0
    assert "no checkpoint was written" in capsys.readouterr().out and len(list(tmp_path.iterdir())) == 1


def test_a_full_scan_with_too_few_views_for_its_width_is_warned_of(tmp_path):
    np.save(sparse := tmp_path / "sparse.npy", np.load(full := full_scan(tmp_path / "full.npy"))[:, ::2].repeat(2, -1))
    options = {"model": TINY, "steps": 1, "angle_range": (0, 180), "overwrite": True, **READING}
    with pytest.warns(UserWarning, match="has 40 views, and for its 96 columns adapting wants 72"):
        adapt_model(sparse, tmp_path / "mine", **options | {"center": 47.5})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*adapting wants")
        adapt_model(full, tmp_path / "mine", **options)


@pytest.mark.parametrize(
    "step", ["data.cache.save_file", "training.loop._save_state", "training.adaptation.save_pipeline"]
)
def test_a_full_disk_is_said_in_words_and_leaves_nothing(tmp_path, monkeypatch, step):
    def on_a_full_disk(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            return write(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    resource, write = pytest.importorskip("resource"), pkgutil.resolve_name(step := f"fcdm_diffusers.{step}")
    limits, scan = resource.getrlimit(resource.RLIMIT_FSIZE), full_scan(tmp_path / "full.npy")
    monkeypatch.setattr(step, on_a_full_disk)
    monkeypatch.setattr(adaptation, "_LEAST_GAIN", -99)
    with pytest.raises(OSError, match="could not be written.*make room"):
        adapt_model(scan, tmp_path / "mine", model=TINY, steps=1, angle_range=(0, 180), **READING)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [scan]


def test_a_cones_examples_keep_their_height_above_the_source(tmp_path):
    parts = open_all([full_scan(tmp_path / "full.npy", 40, cone=True)], READING | CONE)
    held = split_by_rows(parts, 7, cones=True).validation[0]
    assert len(held.sinograms) == 8 and held.beam.source_row == 19.5 - 32
    assert not isinstance(split_by_rows(parts, 3, cones=False).validation[0].beam, ConeBeam)


def test_what_cannot_work_is_refused_before_the_training(tmp_path):
    scan, options = full_scan(tmp_path / "full.npy"), READING | {"angle_range": (0, 180)}
    with pytest.raises(ValueError, match="has 80 views.*at least 120"):
        adapt_model([scan], tmp_path / "mine", views=60, **options)
    with pytest.raises(FileExistsError, match="is no checkpoint"):
        adapt_model([scan], tmp_path, overwrite=True, **options)
    with pytest.raises(FileExistsError, match="--overwrite"):
        adapt_model([scan], TINY, **options)
    with pytest.raises(ValueError, match="the model to start from"):
        adapt_model([scan], TINY, model=TINY, **options)
    (other := tmp_path / "other").mkdir()
    (other / "model_index.json").write_text('{"_class_name": "DDPMPipeline"}')
    with pytest.raises(FileExistsError, match="another model's"):
        adapt_model([scan], other, overwrite=True, **options)
    with pytest.raises(ValueError, match="format 1"):
        adapt_model([scan], tmp_path / "mine", model=TINY.with_name("checkpoint-v1"), **options)
