from dataclasses import replace

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from discs import decibels, disc_image, disc_sinogram, half_turn
from PIL import Image
from skimage.filters import gaussian

from fcdm_diffusers import SlicePriorModel
from fcdm_diffusers.data.cache import kept
from fcdm_diffusers.data.examples import Examples
from fcdm_diffusers.data.fields import Slab
from fcdm_diffusers.data.lodopab import lodopab_split
from fcdm_diffusers.data.masks import draw_mask, make_mask, wedge_mask
from fcdm_diffusers.data.natural import natural_phantom
from fcdm_diffusers.data.objects import Objects
from fcdm_diffusers.data.patients import patient_split
from fcdm_diffusers.data.phantoms import random_phantom
from fcdm_diffusers.data.preparation import Resized, tomobank_split
from fcdm_diffusers.data.prior_examples import PriorExamples, slices_of, start_of
from fcdm_diffusers.data.recorded import recorded_split
from fcdm_diffusers.data.scans import FullScan, FullVolume
from fcdm_diffusers.data.simulation import SimulatedScans
from fcdm_diffusers.data.slices import SliceFolder, VolumeFolder
from fcdm_diffusers.data.sparse import remove_views
from fcdm_diffusers.geometry.angles import disc, radii
from fcdm_diffusers.physics import ConeProjector, NufftProjector, TrajectoryProjector
from fcdm_diffusers.physics.resampling import on_grid

ANGLES = half_turn(60)


def test_simulated_scans_are_finite_varied_and_repeatable():
    scans = [volume.middle() for volume in SimulatedScans(40, (3,), (32, 64))]
    assert all(np.isfinite(scan.sinogram).all() and np.ptp(scan.sinogram) > 0 for scan in scans)
    assert {np.ptp(scan.angles) > 4 for scan in scans} == {True, False}
    noise = [np.std(scan.sinogram - scan.expected) / np.ptp(scan.expected) for scan in scans]
    assert max(noise) > 20 * min(noise) and np.array_equal(
        scans[5].sinogram, SimulatedScans(9, (3,), (32, 64))[5].sinograms[0]
    )


def test_masks():
    rng = np.random.default_rng(0)
    assert np.flatnonzero(~make_mask(20, 0.8, "periodic", rng)).tolist() == [0, 5, 10, 15]
    ratios = [draw_mask(100, (0.1, 0.9), rng).mean() for _ in range(300)]
    assert 0.1 <= min(ratios) < 0.25 and 0.85 < max(ratios) <= 0.9


def test_an_example_holds_what_the_fill_leaves_and_is_computed_once(tmp_path):
    full = disc_sinogram(ANGLES, 50)
    examples = Examples([FullScan(full, ANGLES, 24.5)], True, (0.7, 0.8), tmp_path)
    example = examples.whole(0, 1)
    assert decibels((example.base + example.residual)[0] / example.peak * np.ptp(full), full) > 55
    assert example.residual[0, ~example.mask].abs().max() < 0.1 < example.residual[0, example.mask].std()
    examples.scans = None
    assert torch.equal(examples.whole(0, 16).condition[:, :60, :50], example.condition)
    assert examples.crop(0, (96, 16), np.random.default_rng(0)).condition.shape == (15, 96, 16)


def test_lodopab_keeps_its_splits_and_geometry(tmp_path):
    for part, number, count in (("train", 0, 128), ("train", 1, 3), ("validation", 0, 2), ("test", 0, 1)):
        with h5py.File(tmp_path / f"observation_{part}_{number:03d}.hdf5", "w") as file:
            file.create_dataset("data", (count, 1000, 513), "f4", chunks=(1, 1000, 513))[-1] = number + count
    split = lodopab_split(tmp_path)
    assert (len(split.train), len(split.validation), len(split.test)) == (131, 2, 1)
    assert [split.train[index].sinogram[0, 0] for index in (0, 127, 130)] == [0, 128, 4]
    assert split.test[0].center == 256 and split.test[0].angles[0] == pytest.approx(np.pi / 2000)
    (tmp_path / "observation_train_000.hdf5").unlink()
    with pytest.raises(FileNotFoundError, match="observation_train_000"):
        lodopab_split(tmp_path)


def dxchange(path, rows=2):
    transmission = np.exp(-disc_sinogram(ANGLES, 96, 51.0, noise=0.002))
    transmission[:, 30] *= 0.9
    with h5py.File(path, "w") as file:
        file["exchange/data"] = (100 + 3e4 * np.stack([transmission] * rows, 1)).astype("u2")
        file["exchange/data_white"], file["exchange/data_dark"] = (
            np.full((1, rows, 96), v, "u2") for v in (30100, 100)
        )
        file["exchange/theta"] = np.rad2deg(ANGLES)
    return path


def test_tomobank_scans_are_prepared_and_each_stays_on_one_side(tmp_path):
    split = tomobank_split([dxchange(tmp_path / f"tomo_{n:05d}.h5") for n in range(10)], {"center": 51.0})
    sides = [{scan.path for scan, _ in side.parts} for side in (split.train, split.validation, split.test)]
    assert [len(side) for side in sides] == [8, 1, 1] and len(set.union(*sides)) == 10
    scan, centred = split.train[0], disc_sinogram(ANGLES, 96)
    assert (scan.sinogram.min(), scan.sinogram.max(), scan.center) == (0, 1, 47.5)
    error = scan.sinogram - centred / centred.max()
    assert error.std() < 0.02 and np.abs(error.mean(0)[24:30] - error.mean()).max() < 0.02  # The stripe was 0.07.


def test_a_single_scan_holds_out_rows_beyond_a_gap(tmp_path):
    split = recorded_split([dxchange(tmp_path / "a.h5", 20)], {})
    assert (split.train.parts[0][1], split.validation.parts[0][1]) == (range(14), range(16, 20))
    assert split.train[0].center == pytest.approx(51, abs=0.5)
    with pytest.raises(ValueError, match="one slice"):
        recorded_split([dxchange(tmp_path / "b.h5", 1)], {})
    with pytest.raises(ValueError, match="given twice"):
        recorded_split([tmp_path / "a.h5"] * 2, {})


@pytest.mark.parametrize("name", ["p{patient}_{number}.png", "p{patient}/series/{number}.png"])
def test_each_patient_stays_on_one_side(tmp_path, name):
    for patient in range(5):
        for number in range(2):
            (file := tmp_path / name.format(patient=patient, number=number)).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray((1e4 * disc_image(96).clip(0)).astype("u2")).save(file)
    split = patient_split([tmp_path], 48, 20)
    sides = [{index // 2 for index in side.members} for side in (split.train, split.validation, split.test)]
    assert [len(side) for side in sides] == [3, 1, 1] and len(set.union(*sides)) == 5
    assert (len(split.train), len(split.test)) == (20, 2)
    scan, exact = split.test[0], disc_sinogram(half_turn(48), 48)
    assert decibels(scan.sinogram, 3 * exact / exact.max()) > 35
    assert decibels(split.train[0].sinogram, split.train[6].sinogram) < 25
    with pytest.raises(ValueError, match="--slices"):
        patient_split([], 48, 20)


def test_resizing_keeps_the_geometry():
    scan = Resized([FullScan(disc_sinogram(half_turn(100), 129, 70), half_turn(100), 70)], 64)[0]
    assert decibels(scan.sinogram, disc_sinogram(scan.angles, 64, scan.center)) > 48 and len(scan.angles) == 64


def test_slices_are_read_from_dicom_png_and_tiff_and_scanned(tmp_path):
    image = (1000 * disc_image(32)).astype("u2")
    record = pydicom.Dataset()
    record.SOPClassUID, record.RescaleSlope, record.RescaleIntercept = pydicom.uid.CTImageStorage, 1, -1024
    record.set_pixel_data(image + 24, "MONOCHROME2", 16)
    record.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    Image.fromarray(image).save(tmp_path / "b.png")
    tifffile.imwrite(tmp_path / "c.TIF", image)
    folder = SliceFolder([tmp_path])
    assert len(folder) == 3 and all(np.array_equal(read, image) for read in folder)
    ours, phantom = (
        SimulatedScans(1, columns=(48, 48), objects=Objects(given, (), 1))[0].middle() for given in (folder, ())
    )
    assert np.isfinite(ours.sinogram).all() and not np.array_equal(ours.sinogram, phantom.sinogram)
    with pytest.raises(ValueError, match="holds no slices"):
        SliceFolder([tmp_path / "elsewhere"])


def test_simulated_rows_are_alike_but_not_the_same_and_have_every_geometry():
    volumes = list(SimulatedScans(24, (4,), (64, 64), 24, rows=4, fan_share=0.4, gap_share=0.3, single_share=0))
    steps = np.array([[np.std(one.flawless[0][n] - one.flawless[0][0]) for n in (1, 3)] for one in volumes])
    steps /= np.array([one.flawless[0].std() for one in volumes])[:, None]
    assert 0 < np.median(steps[:, 0]) < 0.2 and np.median(steps[:, 1] / steps[:, 0].clip(1e-9)) > 1.5
    assert {one.beam and one.beam.sense for one in volumes} == {None, 1, -1}
    assert {one.gaps is None for one in volumes} == {True, False}


def test_volumes_are_read_and_scanned(tmp_path):
    volume = np.stack([disc_image(24) * (1 + n) for n in range(10)])
    np.save(tmp_path / "a.npy", volume)
    np.savez(tmp_path / "b.npz", volume=volume, spacing=np.ones(3))
    tifffile.imwrite(tmp_path / "c.tif", volume)
    folder = VolumeFolder([tmp_path])
    assert len(folder) == 3 and all(np.array_equal(read, volume) for read in folder)
    ours, phantom = (
        SimulatedScans(1, columns=(48, 48), objects=Objects((), given, 1), rows=3)[0] for given in (folder, ())
    )
    assert np.isfinite(ours.sinograms).all() and not np.array_equal(ours.sinograms, phantom.sinograms)
    np.save(tmp_path / "d.npy", volume[0])
    with pytest.raises(ValueError, match=r"d.npy must hold one volume.*\(24, 24\)"):
        VolumeFolder([tmp_path])[3]


def test_the_priors_truth_is_the_full_scans_slice(tmp_path):
    examples = PriorExamples(
        [FullScan(disc_sinogram(half_turn(128), 64), half_turn(128), 31.5)], (0.8, 0.8), tmp_path, SlicePriorModel(), 0
    )
    example = examples.whole(0)
    truth = kept(examples._slices[0], 0, None)["truth0"].numpy()
    wanted = disc_image(64)[(margin := (64 - len(truth)) // 2) : 64 - margin, margin : 64 - margin]
    assert decibels(truth * wanted.sum() / truth.sum(), wanted) > 35 and 0.1 < example.energy < 10
    assert examples.crop(0, (16, 80), np.random.default_rng(0)).planes.shape == (16, 80, 18)


def test_a_guide_brings_a_recorded_scans_truth_closer_to_the_object(pipe, tmp_path):
    grains = gaussian(np.random.default_rng(0).standard_normal((5, 96, 96)), 1.5) > 0
    volume = gaussian(grains * (radii(96) < 36), 0.6).astype(np.float32)
    scan = FullVolume(NufftProjector(half_turn(120), 96).project(torch.tensor(volume)).numpy(), half_turn(120), 47.5)
    scores = []
    for guide in (None, pipe.prior):
        examples = PriorExamples([scan], (0.8, 0.8), tmp_path, pipe.prior, 0, guide)
        examples.prepare(0)
        truth = on_grid(kept(examples._slices[0], 0, None)["truth2"], 96).numpy()
        scores.append(decibels(truth * volume[2].sum() / truth.sum(), volume[2]))
    assert scores[0] + 3 < scores[1]


def test_a_simulated_cones_truth_fits_its_views():
    for scan in SimulatedScans(3, (2,), (96, 96), cone_share=1):
        (values, slices), (rows, _, columns) = scan.slices, scan.sinograms.shape
        geometry = scan.angles, columns, scan.center, values.shape[-1]
        seen = ConeProjector(*geometry, beam=scan.beam, rows=rows, slices=slices).project(torch.tensor(values))
        assert decibels(seen.numpy(), scan.expected) > 30


def test_the_truth_of_other_paths_fits_their_views_and_lies_on_the_solvers_grid(monkeypatch):
    monkeypatch.setattr("fcdm_diffusers.data.volumes._WIDE_PLATE_SHARE", 0)  # Most of such a plate is never seen.
    monkeypatch.setattr("fcdm_diffusers.data.volumes._FLAWED_SHARE", 0)
    scans, missing_cones = SimulatedScans(5, (3,), (96, 96), path_share=1), set()
    for number, scan in enumerate(scans):
        whole = TrajectoryProjector(replace(scan.path, grid=scan.slices[0].shape))
        assert decibels(whole.project(torch.tensor(scan.slices[0])).numpy(), scan.expected) > 22
        parts = start_of(scans, (0.5, 0.9), None, torch.device("cpu"), number)
        start, truth = (torch.stack(slices_of(parts, name)) for name in ("image", "truth"))
        start, truth = (one[len(one) // 2 - 1 : len(one) // 2 + 2] for one in (start, truth))
        assert parts["views"].shape == scan.sinograms.shape and (start - truth).norm() < 0.45 * truth.norm()
        missing_cones.add(not scan.path.looks_level)
    assert missing_cones == {False, True}


def test_a_scan_at_low_dose_keeps_all_its_views():
    for share in 0, 1:
        scans = SimulatedScans(3, (1,), (64, 64), low_dose_share=share)
        assert {remove_views(scan, (0.5, 0.9), 0).missing.any() for scan in scans} == {not share}


@pytest.mark.parametrize("heights", [(0.0,), (-1.5, 0.0, 1.5), (-9.0, 0.0, 9.0)])
def test_natural_phantoms_are_sound_and_softer_along_the_axis_than_the_others(heights):
    slab = Slab(72, heights)
    soft = [natural_phantom(np.random.default_rng(seed), slab, 1.5) for seed in range(25)]
    assert all(one.shape == slab.shape and one.dtype == np.float32 and one.min() >= 0 < one.max() for one in soft)
    assert not any(one[:, ~disc(72)].any() for one in soft)
    if 1.5 in heights:
        hard = [random_phantom(np.random.default_rng(seed), slab) for seed in range(25)]
        ours, theirs = (
            np.median([np.abs(np.diff(one, 2, 0)).max() / one.max() for one in kind]) for kind in (soft, hard)
        )
        assert ours < 0.8 * theirs


@pytest.mark.parametrize("seed", range(8))
def test_a_wedges_mask_keeps_even_steps_of_one_arc_though_the_angles_wrap_around(seed):
    kept = np.flatnonzero(~wedge_mask(np.deg2rad((300 + np.arange(180)) % 360), np.random.default_rng(seed)))
    assert 25 <= np.ptp(kept) <= 150 and len(kept) >= 16 and set(np.diff(kept)) in ({1}, {2}, {3})
