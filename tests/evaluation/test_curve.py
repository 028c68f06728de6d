"""`fcdm evaluate` tells how many views the next scan needs."""

import numpy as np
import pytest
from discs import disc_image, disc_sinogram, half_turn

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.cli import main
from fcdm_diffusers.evaluation.curve import Point, score_within, views_for
from fcdm_diffusers.evaluation.figures import is_sheet
from fcdm_diffusers.evaluation.metrics import Score
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.volumes.thinning import plan_counts


def saved(folder, angles):
    np.savez(folder / "scan.npz", sinogram=disc_sinogram(angles, 48, noise=0.002), angles_rad=angles, center=23.5)
    return folder / "scan.npz"


def test_the_curve_scores_the_slices_that_reconstruct_gives(tmp_path, capsys):
    scan = saved(tmp_path, half_turn(48))
    words = ["evaluate", str(scan), "--csv", str(tmp_path / "t.csv"), "--ratios", "0.5", "--views"]
    assert main([*words, "40"]) == 1 and "two thirds" in capsys.readouterr().err
    assert main([*words, "12"]) == 0 and is_sheet(tmp_path / "t-views.png")
    table = np.genfromtxt(tmp_path / "t-views.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert table[["views", "method"]].tolist() == [(12, "FCDM"), (12, "FBP"), (48, "FBP")]
    for name, frames in [("few", "0:48:4"), ("all", None)]:
        reconstruct_scan(scan, tmp_path / f"{name}.npy", frames=frames, progress=False)
    expected = score_within(np.load(tmp_path / "few.npy"), np.load(tmp_path / "all.npy"))
    assert table["psnr"][0] == pytest.approx(expected.psnr, abs=1e-3) and expected.psnr > table["psnr"][1] + 3


@pytest.mark.parametrize(
    ("angles", "frames", "plan"),
    [
        (half_turn(48), None, {12: slice(0, 45, 4), 16: slice(0, 46, 3), 24: slice(0, 47, 2)}),
        (2 * half_turn(27), None, {14: slice(0, 27, 2)}),
        (half_turn(60), "6:54:2", {12: slice(6, 51, 4)}),
        (np.arange(26) * np.pi * (np.sqrt(5) - 1) / 2, None, {13: slice(0, 13, 1)}),
        (half_turn(20), None, {}),
    ],
)
def test_the_fewer_views_are_spread_evenly(tmp_path, angles, frames, plan):
    with open_scan(saved(tmp_path, angles), frames=frames) as scan:
        assert plan_counts(scan) == plan


def test_the_air_around_a_sample_is_not_scored():
    truth = disc_image(64)
    noisy = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    wide = score_within([np.pad(noisy, 16, constant_values=9)], [np.pad(truth, 16)])
    assert wide.psnr == pytest.approx(score_within([noisy], [truth]).psnr, abs=0.1)


def test_a_count_is_enough_only_if_all_greater_ones_are():
    points = [Point(views, {"FBP": Score(psnr, 0)}, {}) for views, psnr in [(10, 31), (20, 20), (80, 40)]]
    assert [views_for(points, "FBP", least) for least in (10, 30, 50)] == [10, 40, None]
