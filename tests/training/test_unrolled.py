"""Training with gradients through all rounds."""

import json
import multiprocessing
import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch
from accelerate.state import AcceleratorState
from discs import ROOT
from safetensors.torch import load_file

from fcdm_diffusers.cli.train import main
from fcdm_diffusers.data.prior_examples import WholeScans
from fcdm_diffusers.data.simulation import SimulatedScans
from fcdm_diffusers.recon import precision
from fcdm_diffusers.training import loop
from fcdm_diffusers.training.settings import load_settings
from fcdm_diffusers.training.unrolled import UnrolledStage

PRESETS = ROOT / "training" / "presets"


def train(output, *settings, stage="prior"):
    AcceleratorState._reset_state(reset_partial_state=True)
    flags = ["--preset", str(ROOT / "tests" / "tiny.toml"), "--output", str(output), "--max-steps", "2", "--set"]
    return main(stage, PRESETS, [*flags, "data.validation_examples=1", "data.cone_share=0", *settings])


def weights(folder, part="prior"):
    return torch.cat([one.flatten() for one in load_file(next((folder / part).glob("*.safetensors"))).values()])


@pytest.mark.parametrize("cone_share, columns", [(0.0, 64), (1.0, 72)])
def test_the_gradient_of_a_later_round_reaches_the_first(pipe, monkeypatch, cone_share, columns):
    monkeypatch.setattr(precision, "has_fast_bfloat16", lambda device: False)
    scans = SimulatedScans(1, (1,), (columns, columns), rows=3, single_share=0, cone_share=cone_share)
    scan = WholeScans(scans, (0.8, 0.8), None, torch.device("cpu")).whole(0)
    stage = UnrolledStage(deepcopy(pipe.prior).requires_grad_())
    stage.prior.rounds = stage.prior.rounds[:2]
    first = stage.prior.rounds[0].head.weight

    def error():
        return list(stage._rounds(scan))[-1][0].log()

    (slope,) = torch.autograd.grad(error(), first)
    with torch.no_grad():
        step = 0.003 * slope / slope.square().sum()
        first += step
        above = error()
        first -= 2 * step
        assert float(above - error()) == pytest.approx(0.006, rel=0.3)


def test_pieces_add_up_to_an_unbroken_run(tmp_path, capsys):
    assert train(tmp_path / "whole", "rounds.together=true") == 0
    pieces = tmp_path / "pieces", "rounds.together=true", "rounds.minutes=1e-9"
    assert train(*pieces) == 0 and not (tmp_path / "pieces" / "prior").exists()
    assert "paused at step 1 of 2" in capsys.readouterr().out
    assert train(*pieces) == 0 and torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "pieces"))
    facts = json.loads((tmp_path / "whole" / "training_record.json").read_text())["prior"]["rounds"]
    assert facts["validation_psnr"] > facts["validation_input_psnr"]


def test_a_spawned_worker_gives_the_same_examples(tmp_path, monkeypatch):
    assert train(tmp_path / "alone", "prior.num_rounds=1") == 0
    monkeypatch.setattr(loop, "start_context", lambda on_cpu: multiprocessing.get_context("spawn"))
    assert train(tmp_path / "spawned", "prior.num_rounds=1", "data.workers=1") == 0
    assert torch.equal(weights(tmp_path / "alone"), weights(tmp_path / "spawned"))


@pytest.mark.parametrize("stage, settings", [("prior", ["rounds.together=true"]), (1, ["data.cached_examples=2"])])
def test_the_other_stages_examples_can_be_sent_to_one(tmp_path, monkeypatch, stage, settings):
    loader = loop.DataLoader
    monkeypatch.setattr(loop, "DataLoader", lambda stream, **more: loader(pickle.loads(pickle.dumps(stream)), **more))
    assert train(tmp_path, *settings, stage=stage) == 0


def test_the_gpu_preset_has_the_bundled_architecture(pipe):
    settings = load_settings(PRESETS / "fcdm-gpu.toml")
    ours = type(pipe.prior)(**settings.prior).rounds.state_dict()
    assert settings.rounds.together and np.all(
        [ours[name].shape == one.shape for name, one in pipe.prior.rounds.state_dict().items()]
    )
