import itertools
import json
import shutil
import socket
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from accelerate.state import AcceleratorState
from diffusers import AutoencoderKL
from discs import ROOT, all_but_every, disc_sinogram, half_turn
from hub_server import TOKEN
from safetensors.torch import load_file

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.cli import main as fcdm
from fcdm_diffusers.cli.train import main
from fcdm_diffusers.pipelines.hub import upload_files
from fcdm_diffusers.training import loop
from fcdm_diffusers.training.settings import load_settings
from fcdm_diffusers.training.stage1 import autoencoder_from

PRESETS, TINY = ROOT / "training" / "presets", ["--preset", str(ROOT / "tests" / "tiny.toml")]
WEIGHTS = "diffusion_pytorch_model.safetensors"


def train(stage, output, *flags):
    AcceleratorState._reset_state(reset_partial_state=True)
    return main(stage, PRESETS, [*TINY, "--output", str(output), *map(str, flags)])


def same_weights(one, other, part):
    first, second = (load_file(folder / part / WEIGHTS) for folder in (one, other))
    return all(torch.equal(first[name], second[name]) for name in first)


def record(folder):
    return json.loads((folder / "training_record.json").read_text())


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train(1, folder) == 0 and train(2, folder, "--report-to", "tensorboard") == 0
    return folder


def test_both_stages_leave_a_pipeline_a_record_and_logs(trained):
    pipe, full = FCDMInpaintPipeline.from_pretrained(trained), disc_sinogram(half_turn(40), 40)
    ours, fill = (pipe(full, all_but_every(3, 40), num_inference_steps=steps).sinograms for steps in (1, 0))
    assert 0 < np.abs(ours - fill).max() < 0.1
    assert record(trained)["stage1"]["validation_psnr"] > record(trained)["stage1"]["validation_physics_fill_psnr"]
    assert record(trained)["stage2"]["steps"] == 6 and list((trained / "logs").rglob("events.*"))


def test_the_error_of_the_slice_reaches_the_denoiser(trained, tmp_path):
    assert train(1, tmp_path) == 0 and train(2, tmp_path, "--set", "stage2.slice_weight=1") == 0
    assert same_weights(trained, tmp_path, "vae") and not same_weights(trained, tmp_path, "unet")


def test_a_resumed_run_matches_an_unbroken_one(trained, tmp_path, monkeypatch, capsys):
    rate = loop.learning_rate

    def die_at_step_3(settings, step, steps):
        if step == 3:
            raise KeyboardInterrupt
        return rate(settings, step, steps)

    flags = "--cache", trained / "cache", "--set", "stage1.save_every=2"
    for stage, part in ((1, "vae"), (2, "unet")):
        with monkeypatch.context() as patch:
            patch.setattr(loop, "learning_rate", die_at_step_3)
            assert train(stage, tmp_path, *flags) == 130
        assert train(stage, tmp_path, *flags, "--seed", 5) == 1 and "differs in seed" in capsys.readouterr().err
        assert train(stage, tmp_path, *flags) == 0 and "Resuming at step 2" in capsys.readouterr().out
        assert same_weights(tmp_path, trained, part)


def test_the_scripts_train_on_two_processes_as_on_one_in_two_parts(trained, tmp_path):
    flags = ["--cache", str(trained / "cache"), "--mixed-precision", "no"]
    for stage in (1, 2):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = str(probe.getsockname()[1])
        launch = ["accelerate.commands.launch", "--multi_gpu", "--num_processes", "2", "--main_process_port", port]
        script = [ROOT / "training" / f"train_stage{stage}.py", *TINY, "--output", tmp_path / "two", *flags]
        done = subprocess.run([sys.executable, "-m", *launch, *script], capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        assert train(stage, tmp_path / "one", *flags, "--set", f"stage{stage}.accumulation=2") == 0
    assert record(tmp_path / "two")["stage2"]["hardware"].startswith("2 ×")
    one, two = (load_file(tmp_path / name / "unet" / WEIGHTS)["head.weight"] for name in ("one", "two"))
    assert one.norm() > 0 and (one - two).norm() < 0.05 * one.norm()


@pytest.fixture(scope="module")
def with_prior(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prior")
    assert [train(stage, folder) for stage in ("prior", 1, 2)] == [0, 0, 0]
    return folder


def test_with_a_prior_the_three_scripts_leave_format_3(with_prior, trained):
    pipe, facts = FCDMInpaintPipeline.from_pretrained(with_prior), record(with_prior)["prior"]
    assert (pipe.config.format_version, FCDMInpaintPipeline.from_pretrained(trained).config.format_version) == (3, 1)
    assert facts["round2"]["validation_input_psnr"] == pytest.approx(facts["round1"]["validation_psnr"], abs=0.02)
    one, two = (pipe.reconstruct(disc_sinogram(half_turn(12), 40), center=19.5, rounds=n).images for n in (1, 2))
    assert not np.array_equal(one, two)


def test_the_prior_resumes_within_a_later_round(with_prior, tmp_path, monkeypatch, capsys):
    rate, calls = loop.learning_rate, itertools.count()

    def die_in_round_2(settings, step, steps):
        if step == 3 and next(calls) == 2:  # It is asked once for each of the optimizer's two groups.
            raise KeyboardInterrupt
        return rate(settings, step, steps)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "learning_rate", die_in_round_2)
        assert train("prior", tmp_path) == 130
    assert train("prior", tmp_path) == 0 and "Resuming at step 2" in capsys.readouterr().out
    assert same_weights(tmp_path, with_prior, "prior")


def test_a_prior_without_its_pipeline_is_trained_on_and_hands_its_rounds_on(tmp_path):
    assert train("prior", tmp_path / "first") == 0
    again = "--from", tmp_path / "first", "--set", "rounds.inherit=true", "rounds.finetune_factor=0", "data.seed=1"
    assert train("prior", tmp_path / "second", *again) == 0
    first, second = (load_file(tmp_path / name / "prior" / WEIGHTS) for name in ("first", "second"))
    assert not torch.equal(first["rounds.0.fold.weight"], first["rounds.1.fold.weight"])
    assert all(torch.equal(second[f"rounds.{n}.fold.weight"], first["rounds.1.fold.weight"]) for n in (0, 1))
    assert train(1, tmp_path / "second") == 0 and train(2, tmp_path / "second") == 0
    assert record(tmp_path / "second")["base"]["prior"] == record(tmp_path / "first")["prior"]


def test_a_mirrored_prior_is_validated_as_it_is_stored(tmp_path, monkeypatch):
    # A real mirroring changes a barely trained prior by less than the record's rounding.
    monkeypatch.setattr("fcdm_diffusers.training.runs.mirror_rounds", lambda p: p.rounds[-1].head.bias.data.add_(1))
    assert train("prior", tmp_path / "first", "--set", "pipeline.mirror_rounds=true") == 0
    assert train("prior", tmp_path / "second", "--from", tmp_path / "first") == 0
    first, second = (record(tmp_path / name)["prior"] for name in ("first", "second"))
    assert second["validation_psnr_before"] == first["validation_psnr"] != first["round2"]["validation_psnr"]


def test_both_networks_are_fine_tuned_on_recorded_volumes(with_prior, trained, tmp_path, capsys):
    assert (
        fcdm(["simulate", "-o", str(tmp_path), "--count", "2", "--columns", "48", "--views", "48", "--rows", "4"]) == 0
    )
    data = "--data", *sorted(tmp_path.glob("*.npz")), "--max-steps", 2
    assert train("prior", tmp_path / "a", "--from", with_prior, *data) == 0
    assert train(2, tmp_path / "b", "--from", tmp_path / "a", *data) == 0
    assert capsys.readouterr().out.count("dB before") == 2
    assert not same_weights(tmp_path / "a", with_prior, "prior") and same_weights(tmp_path / "a", with_prior, "unet")
    assert same_weights(tmp_path / "b", tmp_path / "a", "prior") and not same_weights(
        tmp_path / "b", with_prior, "unet"
    )
    assert train("prior", tmp_path / "c", "--from", trained) == 1 and "format 1" in capsys.readouterr().err


def test_the_launchers_mixed_precision_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr("fcdm_diffusers.training.jobs.has_fast_bfloat16", lambda device: False)
    for told in ("bf16", "no"):
        monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", told)
        assert train(1, tmp_path / told, "--max-steps", 1, "--cache", tmp_path / "cache") == 0
        assert record(tmp_path / told)["stage1"]["mixed_precision"] == told


def test_the_papers_form_trains_without_the_fill_or_a_cache(tmp_path):
    literal = "--set", "data.physics_fill=false", "data.cached_examples=0", "data.resize=32", "stage2.crop=[0,0]"
    assert train(1, tmp_path, *literal) == 0 and train(2, tmp_path, *literal) == 0
    pipe, full = FCDMInpaintPipeline.from_pretrained(tmp_path), disc_sinogram(half_turn(40), 40)
    assert pipe.unet.config.condition_planes == 2
    assert np.array_equal(pipe(full, all_but_every(2, 40)).sinograms[::2], full[::2])


def test_fine_tuning_reports_before_and_after_and_uploads(trained, tmp_path, hub, capsys, monkeypatch):
    assert fcdm(["simulate", "-o", str(tmp_path), "--count", "3", "--columns", "48", "--views", "48"]) == 0
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    scans = sorted(tmp_path.glob("*.npz"))
    flags = "--from", trained, "--data", *scans, "--max-steps", 3, "--set", "stage2.learning_rate=1.0"
    assert train(2, tmp_path / "tuned", *flags, "--push-to-hub", "lab/tuned") == 0
    facts, said = record(tmp_path / "tuned")["stage2"], capsys.readouterr().out
    assert f"{facts['validation_psnr_before']:.2f} dB before, {facts['validation_psnr']:.2f} dB after" in said
    assert "is worse" in said and "held out: scan_00002.npz" in said
    assert same_weights(tmp_path / "tuned", trained, "vae") and not same_weights(tmp_path / "tuned", trained, "unet")
    files = hub.repositories["lab/tuned"].at("main")[1]
    assert b"recorded scan(s)" in files["README.md"] and not any(b"scan_0000" in file for file in files.values())
    assert fcdm(["inpaint", str(scans[0]), "-o", str(tmp_path / "o.h5"), "--model", str(tmp_path / "tuned")]) == 0


def test_a_pipeline_is_not_overwritten(trained, tmp_path, capsys):
    folder = shutil.copytree(trained, tmp_path / "kept", ignore=shutil.ignore_patterns("state", "cache"))
    assert train(1, folder) == train(2, folder) == 1 and capsys.readouterr().err.count("would be lost") == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Run train_stage1.py"),
        (("--set", "stage2.step=3"), "no setting stage2.step"),
        (("--set", "stage2.steps=many"), "'many'"),
        (("--set", "steps"), "section.name=value"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, flags, message):
    assert train(2, tmp_path, *flags) == 1 and message in capsys.readouterr().err


def test_stage_1_starts_from_a_colour_autoencoder_on_the_hub(tmp_path, hub, monkeypatch):
    torch.manual_seed(0)
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 2, "up_block_types": ("UpDecoderBlock2D",) * 2}
    colour = AutoencoderKL(block_out_channels=(8, 8), norm_num_groups=4, **blocks)
    colour.save_pretrained(tmp_path / "model" / "vae")
    grey, x = autoencoder_from(str(tmp_path / "model"), {"bfdc_branches": ("spatial",)}), torch.randn(1, 1, 16, 16)
    torch.testing.assert_close(grey(x).sample, colour(x.expand(1, 3, 16, 16)).sample.mean(1, True), atol=1e-4, rtol=0)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    upload_files(tmp_path / "model", "lab/colour", private=False)
    assert train(1, tmp_path / "run", "--init-from", "lab/colour", "--max-steps", 1, "--push-to-hub", "lab/grey") == 0
    files = hub.repositories["lab/grey"].at("main")[1]
    assert hub.repositories["lab/grey"].private
    assert json.loads(files["vae/config.json"])["block_out_channels"] == [8, 8] and f"vae/{WEIGHTS}" in files


def test_the_paper_preset_has_the_papers_figures():
    paper = load_settings(PRESETS / "paper.toml")
    assert (paper.data.resize, paper.data.physics_fill, paper.pipeline.default_steps) == (512, False, 50)
    for stage in (paper.stage1, paper.stage2):
        assert (stage.epochs, stage.batch_size, stage.optimizer) == (100, 32, "adamw")
        assert loop.learning_rate(stage, 5000, 10000) == pytest.approx(32 * 2e-5)


def test_the_presets_are_those_that_made_the_bundled_checkpoint():
    made = record(ROOT / "fcdm_diffusers" / "checkpoints" / "fcdm-small")
    now = json.loads(json.dumps(asdict(load_settings(PRESETS / "fcdm-small-paths.toml"))))
    assert {name: {key: now[name][key] for key in part} for name, part in made["settings"].items()} == made["settings"]
    assert made["base"]["base"]["wedge"]["steps"] == load_settings(PRESETS / "fcdm-small-wedge.toml").wedge.steps
    for preset in ("fcdm-small-paths", "fcdm-small-last", "fcdm-small", "fcdm-small-base", "small"):
        settings = load_settings(PRESETS / f"{preset}.toml")
        while made.get("prior", {}).get("preset") != preset:
            if made.get("stage2", {}).get("preset") == preset:
                assert made["stage2"]["steps"] == settings.stage2.steps
            made = made["base"]
        prior, rounds = made["prior"], settings.rounds
        assert prior["data"].startswith(f"{settings.data.prior_examples} simulated")
        assert (prior["round5"]["steps"], prior["round5"]["batch_size"]) == (rounds.steps, rounds.batch_size)


def test_accelerate_reads_its_configs():
    files = sorted((ROOT / "training" / "accelerate").glob("*.yaml"))
    assert [load_config_from_file(str(file)).num_processes for file in files] == [4, 1, 8]
