import pytest
import torch
from diffusers import DDIMScheduler

from fcdm_diffusers import FANSScheduler


def draw(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def power(samples):
    return torch.fft.rfft2(samples, norm="ortho").abs().square().mean(0)


@pytest.mark.parametrize(("steps", "eta"), [(1, 0), (7, 0), (10, 0.5), (4, 1)])
@pytest.mark.parametrize("prediction", ["v_prediction", "epsilon", "sample"])
def test_equals_ddim_without_its_weighting_and_row_term(prediction, steps, eta):
    shared = {"prediction_type": prediction, "rescale_betas_zero_snr": prediction != "epsilon"}
    fans = FANSScheduler(frequency_weighting=False, absorption_weight=0, **shared)
    ddim = DDIMScheduler.from_config(fans.config, clip_sample=False)
    x, other, at = draw(0, 2, 3, 6, 7), draw(1, 2, 3, 6, 7), torch.tensor([20, 999])
    assert torch.equal(fans.betas, ddim.betas)
    torch.testing.assert_close(fans.add_noise(x, other, at), ddim.add_noise(x, other, at))
    torch.testing.assert_close(fans.get_velocity(x, other, at), ddim.get_velocity(x, other, at))
    fans.set_timesteps(steps)
    ddim.set_timesteps(steps)
    assert torch.equal(fans.timesteps, ddim.timesteps)
    for t in fans.timesteps:
        ours, theirs = (s.step(other, t, x, eta=eta, generator=torch.Generator().manual_seed(2)) for s in (fans, ddim))
        torch.testing.assert_close(ours.prev_sample, theirs.prev_sample, atol=5e-4, rtol=1e-4)


@pytest.mark.parametrize("weighting", [True, False])
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_add_noise_matches_the_papers_chain_taken_step_by_step(share, weighting):
    scheduler = FANSScheduler(20, 0.02, 0.3, frequency_weighting=weighting, absorption_weight=share)
    u, v = torch.meshgrid(torch.fft.fftfreq(6) * 6, torch.fft.fftfreq(6) * 6, indexing="ij")
    distance = torch.hypot(u, v) / (3**2 + 3**2) ** 0.5
    x = torch.zeros(6000, 6, 6)
    for step, beta in enumerate(scheduler.betas, 1):
        gain = 1 + (1 - step / 20) * distance + step / 20 * (1 - distance) if weighting else 1
        noise = torch.fft.ifft2(gain * torch.fft.fft2(draw(step, *x.shape))).real
        x = (1 - beta).sqrt() * x + beta.sqrt() * (noise - share * noise.mean(-1, keepdim=True))
        if step in (1, 9, 20):
            direct = scheduler.add_noise(torch.zeros_like(x), draw(0, *x.shape), torch.tensor([step - 1]))
            torch.testing.assert_close(power(direct), power(x), rtol=0.1, atol=1e-6)


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize("eta", [0, 0.6, 1])
def test_a_true_prediction_steps_to_the_earlier_marginal(eta, share):
    scheduler, t = FANSScheduler(absorption_weight=share), torch.tensor([749])
    scheduler.set_timesteps(4)
    clean, noise = draw(0, 1, 6, 8).expand(8000, 6, 8), draw(1, 8000, 6, 8)
    noisy, velocity = scheduler.add_noise(clean, noise, t), scheduler.get_velocity(clean, noise, t)
    out = scheduler.step(velocity, 749, noisy, eta=eta, generator=torch.Generator().manual_seed(2))
    torch.testing.assert_close(out.pred_original_sample, clean, atol=1e-4, rtol=0)
    mean, wanted = (scheduler.add_noise(clean, scale * noise, t - 250) for scale in (0, 1))
    torch.testing.assert_close(power(out.prev_sample - mean), power(wanted - mean), rtol=0.08, atol=1e-6)


def test_config_round_trip(tmp_path):
    scheduler = FANSScheduler(100, absorption_weight=0.3, frequency_weighting=False)
    scheduler.save_pretrained(tmp_path)
    x, at = draw(0, 1, 1, 4, 4), torch.tensor([50])
    assert torch.equal(FANSScheduler.from_pretrained(tmp_path).add_noise(x, x, at), scheduler.add_noise(x, x, at))
    assert scheduler.scale_model_input(x, 3) is x


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="1.5"):
        FANSScheduler(absorption_weight=1.5)
    with pytest.raises(ValueError, match="zero SNR"):
        FANSScheduler(prediction_type="epsilon")
