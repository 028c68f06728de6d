"""The whole field of a scan whose axis lies near an edge, and the plain FBP and FDK."""

import numpy as np
import pytest
import torch
from balls import ball_volume, cone_of, cone_views
from discs import decibels, disc_image, disc_sinogram, half_turn
from fan_discs import fan_of, fan_sinogram, scan_arc
from io_scans import write_without_flats

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.geometry import Geometry
from fcdm_diffusers.physics import fbp
from fcdm_diffusers.physics.field import cut_off_warning, slice_width
from fcdm_diffusers.volumes import plain

TURN, COLUMNS = scan_arc(90, 360), 48


@pytest.mark.filterwarnings("error:.*cut off")
@pytest.mark.parametrize(("method", "least"), [("fbp", 27), ("fcdm", 32)])
@pytest.mark.parametrize(("beam", "center"), [(None, 7.5), (fan_of(15, COLUMNS), 39.5)], ids=["parallel", "fan"])
def test_an_offset_scans_slice_holds_an_object_wider_than_the_detector(tmp_path, beam, center, method, least):
    views = fan_sinogram(TURN, COLUMNS, center, beam, 2) if beam else disc_sinogram(TURN, COLUMNS, center, 2)
    scan = write_without_flats(tmp_path / "scan.h5", views[:, None], np.rad2deg(TURN))
    options = {"center": center, "method": method, "values": "line-integrals"}
    options |= {name: getattr(beam, name) for name in ("source_distance", "detector_distance", "pixel_size") if beam}
    reconstruct_scan(scan, tmp_path / "full.npy", **options)
    (full,) = np.load(tmp_path / "full.npy")
    margin = (96 - len(full)) // 2
    assert len(full) in (78, 80) and decibels(full, disc_image(96)[margin:-margin, margin:-margin] / 96) > least
    with pytest.warns(UserWarning, match=f"cut off.*--size full.* {len(full)} voxels"):
        reconstruct_scan(scan, tmp_path / "cut.npy", size=COLUMNS, **options)
    margin = (len(full) - COLUMNS) // 2
    assert decibels(np.load(tmp_path / "cut.npy")[0], full[margin:-margin, margin:-margin]) > 45


@pytest.mark.parametrize(
    ("center", "zoom", "size", "warned"),
    [(31.5, 1, None, False), (31.5, 2, None, False), (26, 1, None, False), (31.5, 1, 32, True), (8, 2, "full", False)],
    ids=["in view", "wider than any ray", "in view off the middle", "a small size", "the full size"],
)
def test_only_what_a_size_would_show_counts_as_cut_off(center, zoom, size, warned):
    views = disc_sinogram(half_turn(40), 64, center, zoom, noise=0.03)[None]
    assert bool(cut_off_warning(views, half_turn(40), np.array([center]), size, None)) == warned


def test_the_pipeline_takes_a_size(pipe):
    views = disc_sinogram(half_turn(24), COLUMNS)
    whole, part = (pipe.reconstruct(views, center=23.5, rounds=1, size=size).images for size in (None, 20))
    assert (
        decibels(part, whole[14:34, 14:34]) > 50 and slice_width("full", 23.7, COLUMNS, None, half_turn(9)) == COLUMNS
    )
    with pytest.raises(ValueError, match="size must be"):
        pipe.reconstruct(views, center=23.5, size=0)


@pytest.mark.parametrize("rows", [range(32), range(3, 30, 4)])
def test_fdk_by_slabs_is_that_of_the_whole_volume(monkeypatch, rows):
    monkeypatch.setattr(plain, "_DEEPEST_SLAB", 5)
    beam, read = cone_of(30, 32), []
    views = cone_views(TURN, 32, 32, beam)
    maker = plain.PlainFBP(Geometry.circular(TURN, 32, 32, 15.5, beam), None)
    slices = np.stack(list(maker.slices(lambda row: read.append(row) or views[row], rows)))
    whole = fbp(torch.tensor(views), TURN, 15.5, beam).numpy()[rows] * (slices != 0)
    assert decibels(slices, whole) > 70 and read == sorted(set(read))
    assert decibels(slices, ball_volume(np.array(rows) - 15.5, 32)) > 27


def test_fdk_of_a_file_is_the_same_for_any_workers_or_rows_and_a_cone_takes_a_size(tmp_path):
    beam, center = cone_of(24, 32), 7.0
    views = cone_views(TURN[::2], 20, 32, beam, center, width=56)
    scan = write_without_flats(tmp_path / "scan.h5", views.swapaxes(0, 1), np.rad2deg(TURN[::2]))
    options = {"center": center, "tilt": 0, "size": "full", "values": "line-integrals", "rounds": 2}
    options |= {name: getattr(beam, name) for name in ("source_distance", "detector_distance", "pixel_size")}
    reconstruct_scan(scan, tmp_path / "all.npy", method="fbp", workers=2, **options)
    reconstruct_scan(scan, tmp_path / "some.npy", method="fbp", workers=1, rows="3:8", **options)
    reconstruct_scan(scan, tmp_path / "ours.npy", workers=1, report=tmp_path / "r.html", **options)
    whole, some, ours = (np.load(tmp_path / f"{name}.npy") for name in ("all", "some", "ours"))
    np.testing.assert_allclose(some, whole[3:8], atol=1e-6)
    truth = ball_volume(np.arange(20) - 9.5, whole.shape[1], 56)
    assert whole.shape[1] >= 46 and decibels(ours, truth) > decibels(whole, truth) > 24


def test_plain_fbp_follows_a_fan_whose_table_was_moved_sideways():
    beam = cone_of(40, 48, source_column=23.5)
    views = cone_views(TURN, 1, 48, beam, 8.0, width=80)
    (image,) = plain.PlainFBP(Geometry.circular(TURN, 1, 48, 8.0, beam.fan), 64).slices(views.__getitem__, range(1))
    assert decibels(image, ball_volume([0], 64, 80)[0]) > 30
