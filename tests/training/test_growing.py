"""A trained prior in a later format."""

import json

import pytest
import torch
from discs import ROOT

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.cli.train import main
from fcdm_diffusers.training.growing import grown

STORED = ROOT / "tests" / "stored"


def prior_of(version):
    return FCDMInpaintPipeline.from_pretrained(STORED / f"checkpoint-v{version}").prior


@torch.no_grad()
def test_a_grown_prior_answers_as_before():
    old, random = prior_of(4), torch.Generator().manual_seed(0)
    new = grown(old, 5)
    planes, constants = torch.randn(1, 18, 16, 16, generator=random), torch.randn(1, 28, generator=random)
    torch.testing.assert_close(new(planes, constants, 1), old(planes, constants[:, :25], 1))
    torch.testing.assert_close(new.wedge.state_dict(), old.wedge.state_dict())
    assert grown(new, 4).config.format_version == 5
    with pytest.raises(ValueError, match="format 2"):
        grown(prior_of(2), 5)


def test_a_preset_of_a_later_format_trains_the_new_constants(tmp_path):
    flags = ["--preset", str(ROOT / "tests" / "tiny.toml"), "--from", str(STORED / "checkpoint-v3")]
    more = ["prior.format_version=5", "data.cone_share=0", "data.path_share=1", "data.prior_columns=[72,72]"]
    assert main("prior", ROOT / "training" / "presets", [*flags, "--output", str(tmp_path), "--set", *more]) == 0
    assert json.loads((tmp_path / "model_index.json").read_text())["format_version"] == 5
    assert FCDMInpaintPipeline.from_pretrained(tmp_path).prior.rounds[0].code[0].weight[:, 26].any()
