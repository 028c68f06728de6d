"""Training the network for wedges, and `fcdm adapt --arc`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from discs import ROOT, half_turn
from scipy.ndimage import gaussian_filter

from fcdm_diffusers import FCDMInpaintPipeline, adapt_model
from fcdm_diffusers.cli import main, train
from fcdm_diffusers.data.cache import digest
from fcdm_diffusers.data.recorded import RecordedSlices, open_all
from fcdm_diffusers.data.recorded_wedges import CutWedges, RemixedWedges
from fcdm_diffusers.data.remixing import Specimen, remix
from fcdm_diffusers.options.adapting import Adapting
from fcdm_diffusers.physics import NufftProjector

STORED = ROOT / "tests" / "stored"
READING = {"axes": "y:theta:x", "values": "line-integrals", "center": 23.5, "tilt": 0, "angle_range": (0, 180)}
TINY_NET = ["prior.wedge_channels=[8,8]", "prior.wedge_layers=[1,1]", "data.wedge_columns=[40,48]"]


def brick(seed, size=48):
    """A square with square holes."""
    image, rng = np.zeros((size, size), np.float32), np.random.default_rng(seed)
    image[size // 5 : -size // 5, size // 5 : -size // 5] = 0.04
    for top, left in rng.integers(size // 4 + 1, size * 5 // 8, (3, 2)):
        image[top : top + size // 10, left : left + size // 10] = 0
    return gaussian_filter(image, 0.6)


def full_scan(path, hardening=0.0, angles=None):
    angles = half_turn(90) if angles is None else angles
    views = NufftProjector(angles, 48).project(torch.from_numpy(np.stack([brick(n) for n in range(5)]))).numpy()
    np.save(path, 2 * views / (1 + np.sqrt(1 + 4 * hardening * views.clip(0))))
    return path


def rows_of(path):
    return RecordedSlices(open_all([path], READING))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, sizes = tmp_path_factory.mktemp("wedge") / "out", ["data.wedge_examples=12", "data.validation_examples=3"]
    flags = ["--from", str(STORED / "checkpoint-v3"), "--output", str(folder), "--max-steps", "40"]
    assert train.main("wedge", ROOT / "training" / "presets", [*flags, "--set", *TINY_NET, *sizes]) == 0
    return folder


def test_the_network_is_added_and_the_rounds_stay(trained):
    before, after = (FCDMInpaintPipeline.from_pretrained(one) for one in (STORED / "checkpoint-v3", trained))
    assert before.prior.wedge is None and after.config.format_version == after.prior.config.format_version == 4
    assert after.prior.wedge.net.head.weight.any()
    for old, new in zip(before.prior.rounds.parameters(), after.prior.rounds.parameters(), strict=True):
        torch.testing.assert_close(old, new, atol=1e-3, rtol=1e-3)
    assert json.loads((trained / "training_record.json").read_text())["wedge"]["steps"] == 40


def test_new_samples_keep_the_outline_and_the_material_and_differ_inside():
    specimens, rng = [Specimen.of(brick(seed, 96)) for seed in range(3)], np.random.default_rng(0)
    made = [remix(rng, specimens, np.full(3, 1 / 3), 96, 1.0) for _ in range(8)]
    for image in made:
        again = Specimen.of(image)
        assert again.usual == pytest.approx(0.04, rel=0.05) and image.min() > -0.004
        assert np.mean(again.depth > 0) == pytest.approx(np.mean(specimens[0].depth > 0), rel=0.2)
        assert again.depth.max() < 0.53 * np.sqrt(np.mean(again.depth > 0))  # Of a disc it would be 0.56.
    assert np.std([np.mean(image[Specimen.of(image).depth > 0.03] < 0.02) for image in made]) > 0.01


def test_simulated_scans_are_hardened_as_the_users_is(tmp_path):
    def unevenness(hardening):
        """Without hardening, all views of a parallel beam have the same sum."""
        scans = RemixedWedges(rows_of(full_scan(tmp_path / f"{hardening}.npy", hardening)), (2.0, 2.0), 6)
        sums = np.array(
            [scans[n].flawless[0][0].sum(-1).std() / scans[n].flawless[0][0].sum(-1).mean() for n in range(6)]
        )
        return np.median(sums)

    assert unevenness(0.3) > 5 * unevenness(0.0)


def test_a_cut_scan_holds_the_measured_views_of_its_arc(tmp_path):
    cut = CutWedges(rows_of(full_scan(tmp_path / "full.npy")), np.deg2rad([40, 100]), 2)
    for scan, degrees in zip((cut[0], cut[1]), (40, 100), strict=True):
        assert np.rad2deg(scan.angles[[0, -1]]) == pytest.approx([-degrees / 2, degrees / 2], abs=3)
        places = [np.abs(scan.flawless[1] - angle).argmin() for angle in scan.angles]
        assert np.array_equal(scan.sinograms, scan.flawless[0][:, places])


def test_adapting_to_an_arc_tunes_that_network_alone(trained, tmp_path):
    result = adapt_model(full_scan(tmp_path / "a.npy"), tmp_path / "mine", model=trained, arc=70, steps=60, **READING)
    before, after = (FCDMInpaintPipeline.from_pretrained(one).prior for one in (trained, tmp_path / "mine"))
    assert result["written"] and result["gain"] > 0.05
    assert digest(before.rounds) == digest(after.rounds) and digest([before.wedge]) != digest([after.wedge])
    assert "a.npy" not in Path(tmp_path, "mine", "training_record.json").read_text()


def test_a_loss_on_the_held_out_arcs_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("fcdm_diffusers.training.loop.learning_rate", lambda *_: 0.02)
    result = adapt_model(full_scan(tmp_path / "full.npy"), tmp_path / "mine", arc=70, steps=3, **READING)
    assert result["gain"] < 0 and not result["written"] and not (tmp_path / "mine").exists()


@pytest.mark.parametrize(("given", "arcs"), [(60, (60, 60)), ("90:40", (40, 90)), ((30, 47.5), (30, 47.5))])
def test_an_arc_is_a_number_or_two(given, arcs):
    assert Adapting(arc=given).arc == arcs


@pytest.mark.parametrize("given", [1.2, 170, "wide", "30:", "30:60:90", float("nan")])
def test_other_arcs_are_refused(given):
    with pytest.raises(ValueError, match="--arc takes 20 to 150 degrees"):
        Adapting(arc=given)


def test_what_cannot_teach_a_wedge_is_refused(tmp_path, capsys):
    limited = full_scan(tmp_path / "limited.npy", angles=np.deg2rad(np.arange(100.0)))
    with pytest.raises(ValueError, match="covers only 99°.*takes full scans"):
        adapt_model(limited, tmp_path / "mine", arc=60, **READING | {"angle_range": (0, 100)})
    flags = ["--axes", "y:theta:x", "--values", "line-integrals", "--angle-range", "0", "180", "--arc", "40:90"]
    scan, old = str(full_scan(tmp_path / "full.npy")), str(STORED / "checkpoint-v3")
    assert main(["adapt", scan, "-o", str(tmp_path / "mine"), "--model", old, *flags]) != 0
    assert "no network for missing wedges" in capsys.readouterr().err
