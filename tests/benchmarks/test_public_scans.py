"""The comparisons' own parts. Nothing is fetched."""

import numpy as np
import pytest
import torch
from discs import decibels, disc_image, disc_sinogram, half_turn
from public_scans import FullScan, Store, best_step
from sinograms import kept_views, tv_views
from slices import summed_rays

from fcdm_diffusers.evaluation.baselines import linear
from fcdm_diffusers.physics import NufftProjector


def test_the_simulation_has_the_projectors_geometry():
    angles = half_turn(7)
    expected = NufftProjector(angles, 64).project(torch.tensor(disc_image(64))).numpy()
    assert decibels(summed_rays(disc_image(128), angles), expected) > 40


def test_the_classical_fill_beats_interpolation():
    scan, kept = FullScan(disc_sinogram(half_turn(60), 64, 33.2), half_turn(60), 33.2), kept_views(60, 0.8)[0]
    plain = linear(scan.sinogram[kept], scan.angles[kept], scan.angles, scan.center)
    assert decibels(tv_views(scan, kept, 1.0, (True, True, 60)), scan.sinogram) > decibels(plain, scan.sinogram) + 3


@pytest.mark.parametrize("peak", [-3, 0, 4])
def test_a_peer_gets_its_best_step(peak):
    assert best_step(lambda step: 5 - (step - peak) ** 2) == 5


def test_a_peers_result_is_kept_for_the_same_data_alone(tmp_path):
    results, store = iter([1.0, 2.0, 3.0]), Store((), tmp_path)
    asked = [("TV", 0), ("TV", 0), ("TV", 1), ("svmbir", 0)]
    found = [store.remembered([peer], [np.full(3, value)], results.__next__) for peer, value in asked]
    assert found == [1, 1, 2, 3]


def test_another_file_under_a_sources_name_is_refused(tmp_path):
    (tmp_path / "tooth.h5").write_text("something else")
    with pytest.raises(SystemExit, match="not the file"):
        Store((tmp_path,), tmp_path).scan("tooth")
