"""Each ablation changes what it names, and is set against the right figures."""

from dataclasses import asdict

import pytest
from paper_study import FULL, PRESET, VARIANTS, print_ablations

from fcdm_diffusers import BFDCAutoencoderKL
from fcdm_diffusers.evaluation.table import ScoreLine
from fcdm_diffusers.training.settings import load_settings
from fcdm_diffusers.training.stage2 import new_pipeline


def built(variant):
    """The settings with the components' defaults filled in."""
    settings = load_settings(PRESET, variant.settings)
    pipe = new_pipeline(BFDCAutoencoderKL(**settings.vae), settings, None)
    parts = {
        "vae": pipe.vae.config,
        "mask_encoder": pipe.mask_encoder.config.to_dict(),
        "scheduler": pipe.scheduler.config,
    }
    return asdict(settings) | parts


@pytest.mark.parametrize("variant", [one for one in VARIANTS if one != FULL], ids=lambda one: one.name)
def test_a_variant_differs_from_the_full_model_and_shares_only_an_equal_autoencoder(variant):
    full, ours = built(FULL), built(variant)
    changed = {f"{part}.{key}" for part in full for key in full[part] if ours[part][key] != full[part][key]}
    assert {name for name in changed if "._" not in name} == {setting.partition("=")[0] for setting in variant.settings}
    assert variant.shares_stage1 == all(ours[part] == full[part] for part in ("data", "vae", "losses", "stage1"))


def test_the_table_gives_each_change_beside_the_papers(capsys):
    def seeds(**psnrs):
        return [
            [ScoreLine("a", "random", 0.8, name, 0, both[seed], 0, 0) for name, both in psnrs.items()]
            for seed in (0, 1)
        ]

    named = {variant.name: variant for variant in VARIANTS}
    print_ablations(
        {
            FULL: seeds(filled=(30, 32), autoencoder=(40, 42)),
            named["no-bfdc"]: seeds(filled=(29, 30), autoencoder=(42, 44)),
            named["bfdc-on-input"]: seeds(autoencoder=(39, 41)),
            named["no-feme"]: seeds(filled=(31, 33), autoencoder=(40, 42)),
        }
    )
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "| no-bfdc | 29.00, 30.00 | -1.50 | -3.3 | 42.00, 44.00 | +2.00 | -3.8 |",
        "| bfdc-on-input |  |  |  | 39.00, 41.00 | -1.00 | -0.6 |",
        "| no-feme | 31.00, 33.00 | +1.00 | -2.1 |  |  |  |",
    ]
