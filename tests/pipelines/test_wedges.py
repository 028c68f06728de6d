import numpy as np
import pytest
from discs import decibels, disc_image, disc_sinogram

from fcdm_diffusers.physics import solver


@pytest.mark.filterwarnings("ignore:No view covers")
def test_the_start_settles_in_a_missing_wedge(pipe, monkeypatch):
    angles = np.deg2rad(np.linspace(0, 100, 50))
    views, truth = disc_sinogram(angles, 64, noise=0.003), disc_image(64) / 64
    settled = decibels(pipe.reconstruct(views, angles=angles, center=31.5).images, truth)
    monkeypatch.setattr(solver, "_IN_A_WEDGE", solver._USUAL)
    assert settled > 1 + decibels(pipe.reconstruct(views, angles=angles, center=31.5).images, truth)
