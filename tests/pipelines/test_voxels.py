import numpy as np
import torch

from fcdm_diffusers.recon.voxels import mean_over_height, without_overshoot


def test_the_mean_over_a_slices_height_is_that_of_a_wave():
    three = torch.cos(0.9 * torch.arange(-1.0, 2))[:, None, None]
    assert abs(mean_over_height(three[1], three.diff(2, 0)[0]).item() - np.sinc(0.9 / 2 / np.pi)) < 0.003


def test_overshoot_beside_an_edge_is_lowered_either_way():
    edge = torch.tensor([0, 0, -0.1, 0.5, 1.1, 1, 1]).expand(4, 7)
    lowered = without_overshoot(edge)
    assert lowered.max() < 1.06 and lowered.min() > -0.06 and torch.equal(lowered[:, 3], edge[:, 3])
    assert torch.equal(without_overshoot(edge.T), lowered.T) and torch.equal(without_overshoot(edge, 0), edge)


def test_specks_cracks_and_slopes_keep_their_contrast():
    image = torch.ones(12, 12)
    image[2, 2], image[2:4, 6:8], image[8] = 1.5, 0.7, 0
    slope = torch.arange(12.0) ** 2 + torch.arange(12.0)[:, None]
    assert torch.equal(without_overshoot(image), image) and torch.equal(without_overshoot(slope), slope)
