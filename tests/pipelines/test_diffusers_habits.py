"""What users of other diffusers pipelines do without thinking."""

from concurrent.futures import ThreadPoolExecutor

import diffusers
import numpy as np
import pytest
import torch
from discs import all_but_every, decibels, disc_sinogram, half_turn

from fcdm_diffusers import FCDMInpaintPipeline, FCDMUNet2DModel

FULL, MISSING = disc_sinogram(half_turn(48), 48, noise=0.01), all_but_every(3, 48)


def fill(pipeline, **options):
    return pipeline(FULL, MISSING, center=23.5, **options).sinograms


def with_scheduler(pipe, name):
    scheduler = getattr(diffusers, name).from_config(pipe.scheduler.config)
    return FCDMInpaintPipeline(**{**pipe.components, "scheduler": scheduler})


@pytest.mark.parametrize("name", ["DDIM", "DDPM", "DPMSolverMultistep", "EulerDiscrete", "UniPCMultistep"])
def test_other_schedulers_work_and_are_saved(pipe, name, tmp_path):
    other = with_scheduler(pipe, f"{name}Scheduler")
    assert decibels(fill(other), fill(pipe)) > 65
    assert (
        decibels(fill(other, num_inference_steps=4, generator=torch.manual_seed(0)), FULL)
        > decibels(fill(pipe), FULL) - 1.5
    )
    other.save_pretrained(tmp_path)
    assert type(FCDMInpaintPipeline.from_pretrained(tmp_path).scheduler) is type(other.scheduler)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("EulerDiscreteScheduler", {"eta": 0.5}, "has no eta"),
        ("PNDMScheduler", {}, "zero SNR"),
        ("FlowMatchEulerDiscreteScheduler", {}, "schedule of betas"),
    ],
)
def test_a_scheduler_that_cannot_work_says_why(pipe, name, options, message):
    with pytest.raises(ValueError, match=message):
        fill(with_scheduler(pipe, name), **options)


def test_the_callback_gets_the_tensors_that_it_names(pipe):
    seen = []
    options = {"callback_on_step_end": lambda _, step, timestep, tensors: seen.append(sorted(tensors))}
    fill(pipe, callback_on_step_end_tensor_inputs=["prediction", "latents"], **options)
    assert seen == [["latents", "prediction"]]
    with pytest.raises(ValueError, match="prompt_embeds"):
        fill(pipe, callback_on_step_end_tensor_inputs=["prompt_embeds"], **options)


def test_components_make_the_same_pipeline(pipe):
    assert np.array_equal(fill(FCDMInpaintPipeline(**pipe.components)), fill(pipe))
    literal = FCDMUNet2DModel(condition_planes=2, gated_planes=1, block_out_channels=[8])
    assert not FCDMInpaintPipeline(**{**pipe.components, "unet": literal, "prior": None}).config.physics_fill
    with pytest.raises(ValueError, match="trained on top of a slice prior"):
        FCDMInpaintPipeline(**{**pipe.components, "prior": None})


def test_threads_can_share_a_pipeline(pipe):
    def run(steps):
        return fill(pipe, num_inference_steps=steps)

    steps = [2, 7, 3, 5]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(run, steps)), list(map(run, steps)))
