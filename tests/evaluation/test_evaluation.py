import csv
import subprocess
import sys

import h5py
import numpy as np
import pytest
from discs import decibels, disc_image, disc_sinogram, half_turn
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from fcdm_diffusers.cli import main
from fcdm_diffusers.data.masks import make_mask
from fcdm_diffusers.data.preparation import tomobank_split
from fcdm_diffusers.evaluation import self_check
from fcdm_diffusers.evaluation.baselines import cubic, linear, total_variation
from fcdm_diffusers.evaluation.metrics import psnr
from fcdm_diffusers.physics.threads import loops_alone
from fcdm_diffusers.recon.conditioning import Condition

ANGLES = half_turn(60)
FULL = disc_sinogram(ANGLES, 64, noise=0.002)


@pytest.mark.parametrize("angles", [ANGLES, np.linspace(0, np.pi, 61), np.linspace(-1, 2 * np.pi - 1, 121)[::-1]])
@pytest.mark.parametrize("interpolate", [linear, cubic])
def test_the_baselines_wrap_around_the_scan(interpolate, angles):
    targets = np.array([-0.02, 1.0, 3.12, 5.27])
    estimate = interpolate(disc_sinogram(angles, 64, 33), angles, targets, 33)
    assert decibels(estimate, disc_sinogram(targets, 64, 33)) > 46


def test_the_self_check_passes_a_good_fill_and_warns_of_a_bad_one(pipe, monkeypatch):
    good = self_check(pipe, FULL[None, ::2], ANGLES[::2], 31.5)
    assert good.psnr > good.linear_psnr + 3 and good.hidden_views == 4 and not good.warnings
    with monkeypatch.context() as patch:
        exact = Condition.sinogram
        patch.setattr(Condition, "sinogram", lambda *given: exact(*given) + 0.2)
        assert "worse than linear" in self_check(pipe, FULL[None, ::2], ANGLES[::2], 31.5).warnings[0]
    assert "limited-angle" in self_check(pipe, FULL[None, :40], ANGLES[:40], 31.5).warnings[0]
    assert self_check(pipe, FULL[None, ::15], ANGLES[::15], 31.5).psnr is None


def test_evaluate_writes_the_papers_table(pipe, tmp_path, capsys):
    scan, table = tmp_path / "=1+1, a scan.npz", tmp_path / "table.csv"
    np.savez(scan, sinogram=FULL, angles=ANGLES, center=31.5)
    assert main(["evaluate", str(scan), "--csv", str(table), "--no-curve"]) == 0
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 3 * 4 and {row["scan"] for row in rows} == {"'=1+1, a scan.npz"}
    (row,) = [row for row in rows if (row["mask"], row["ratio"], row["method"]) == ("periodic", "0.8", "FCDM")]
    filled = pipe(FULL, make_mask(60, 0.8, "periodic", None), ANGLES, 31.5).sinograms
    assert float(row["psnr"]) == pytest.approx(decibels(filled, FULL), abs=0.02)
    assert (
        f"{float(row['psnr']):.1f}"[:-1] in capsys.readouterr().out and Image.open(tmp_path / "table.png").width > 2000
    )
    assert main(["evaluate", str(scan), "--csv", str(table)]) == 1 and "--overwrite" in capsys.readouterr().err


def scored(table):
    with table.open(newline="") as file:
        return list(dict.fromkeys(row["scan"] for row in csv.DictReader(file)))


def test_evaluate_takes_the_test_split_of_lodopab(tmp_path, capsys):
    angles = half_turn(100) + np.pi / 200
    for part, count in (("train", 1), ("test", 4)):
        with h5py.File(tmp_path / f"observation_{part}_000.hdf5", "w") as file:
            file["data"] = [disc_sinogram(angles + turn, 65, noise=0.002) for turn in range(count)]
    words = ["evaluate", str(tmp_path), "--csv", str(tmp_path / "t.csv"), "--ratios", "0.6", "--overwrite"]
    assert main([*words, "--resize", "48"]) == 0 and scored(tmp_path / "t.csv") == [f"LoDoPaB-CT:{n}" for n in range(4)]
    assert main([*words, "--resize", "0", "--slices", "2"]) == 0
    assert scored(tmp_path / "t.csv") == ["LoDoPaB-CT:1", "LoDoPaB-CT:3"]
    assert main([*words, "--tomobank"]) == 1 and "that folder alone" in capsys.readouterr().err
    (tmp_path / "observation_test_000.hdf5").unlink()
    assert main(words) == 1 and "no observation_test_000" in capsys.readouterr().err


def test_evaluate_scores_only_the_scans_that_tomobanks_split_holds_out(tmp_path, capsys):
    pytest.importorskip("algotom")
    scans = [tmp_path / f"tomo_{rows}.npz" for rows in (1, 2, 3)]
    for rows, scan in enumerate(scans, 1):
        np.savez(scan, sinogram=np.stack([FULL] * rows), angles=ANGLES, center=31.5)
    flags = ["--csv", str(tmp_path / "t.csv"), "--ratios", "0.6", "--resize", "48", "--overwrite"]
    assert main(["evaluate", *map(str, scans), "--tomobank", *flags]) == 0
    assert len(scored(tmp_path / "t.csv")) == len(tomobank_split(scans, {}).test) < 6
    assert main(["evaluate", str(scans[0]), "--tomobank", *flags]) == 1 and "at least 3" in capsys.readouterr().err
    assert main(["evaluate", str(scans[0]), *flags]) == 1 and "--resize is for" in capsys.readouterr().err


def test_total_variation_converges_under_the_strong_weights_that_noise_needs():
    views, truth = disc_sinogram(half_turn(32), 128, noise=0.05), disc_image(128) / 128
    weak, best, strong = (decibels(total_variation(views, half_turn(32), 63.5, s), truth) for s in (0.25, 2, 8))
    assert best > weak + 4 and strong > best - 6


def test_the_demo_beats_interpolation_and_draws_it(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    lines = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    assert float(lines["FCDM"][1]) > float(lines["linear"][1]) + 5
    assert np.asarray(Image.open(tmp_path / "demo.png")).std() > 30


def test_help_and_mistakes_in_arguments_import_nothing_heavy():
    code = (
        "import contextlib, sys; from fcdm_diffusers.cli import main\n"
        "for words in (['--help'], ['inpaint'], ['demo', '--ratio', '8']):\n"
        "    with contextlib.suppress(SystemExit): main(words)\n"
        "sys.exit(len({'torch', 'numpy', 'h5py'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_self_check_is_the_same_with_its_slices_side_by_side(pipe):
    given = pipe, np.stack([FULL[::2], FULL[::2] ** 2, 0 * FULL[::2]]), ANGLES[::2], 31.5
    with loops_alone(1):
        in_turn = self_check(*given)
    with loops_alone(2):
        assert self_check(*given) == in_turn


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_psnr_is_scikit_images(dtype):
    estimate, truth = np.random.default_rng(0).uniform(3, 200, (2, 9, 9)).astype(dtype)
    assert psnr(estimate, truth) == pytest.approx(peak_signal_noise_ratio(truth, estimate, data_range=np.ptp(truth)))
