import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d, conv2d, interpolate

from fcdm_diffusers.physics import compiled, solver
from fcdm_diffusers.physics.projectors.spectra import Spectrum, half_band
from fcdm_diffusers.recon import statistics


@pytest.fixture(params=["loops", "torch"], autouse=True)
def either_form(request, monkeypatch):
    monkeypatch.setattr(compiled, "runs_compiled", lambda tensor: request.param == "loops")


@pytest.mark.parametrize("size, length", [(1, 2), (5, 12), (16, 16), (33, 50), (32, 54), (47, 72), (64, 120), (70, 96)])
def test_a_spectrum_and_its_adjoint_are_their_sums(size, length):
    rng = np.random.default_rng(size)
    taper, images, origin = rng.random(size), rng.normal(size=(2, size, size)), rng.uniform(0, size)
    bands = np.arange(-length // 2 - 4, length // 2 + 5), half_band(length, 4)
    across, down = (taper * np.exp(-2j * np.pi / length * np.outer(k, np.arange(size) - origin)) for k in bands)
    spectrum = Spectrum(torch.tensor(taper).float(), length, *bands, origin)
    exact = across @ images.transpose(0, 2, 1) @ down.T
    np.testing.assert_allclose(spectrum.of(torch.tensor(images).float()), exact, atol=1e-5 * np.abs(exact).max())
    given = rng.normal(size=(*exact.shape, 2)).view(complex)[..., 0]
    exact = (across.conj().T @ given @ down.conj()).real.transpose(0, 2, 1)
    np.testing.assert_allclose(spectrum.adjoint(torch.tensor(given).cfloat()), exact, atol=1e-5 * np.abs(exact).max())


@pytest.mark.parametrize("size, length, rows", [(9, 8, 16), (8, 14, 16), (8, 16, 9)])
def test_what_the_loops_would_overrun_is_refused(size, length, rows):
    with pytest.raises(ValueError, match="No spectrum"):
        Spectrum(torch.ones(size), length, np.arange(length), np.arange(rows))


def test_the_small_filters_are_torchs():
    image = torch.tensor(np.random.default_rng(0).random((1, 1, 21, 38), "f"))
    taps = torch.tensor([0.25, 0.5, 0.25])
    blurred = conv2d(image, torch.outer(taps, taps)[None, None], padding=1)
    torch.testing.assert_close(statistics.binomial_blur(image[0]), blurred[0])
    torch.testing.assert_close(statistics.block_means(image[0], 2, 4), avg_pool2d(image, (2, 4))[0])
    torch.testing.assert_close(solver._doubled(image[0]), interpolate(image, scale_factor=2, mode="bicubic")[0])
