"""A time series: its frames, what they borrow, and the files that they go into."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
import tifffile
import torch
from balls import ball_volume, cone_of, cone_views
from discs import ROOT, decibels, disc_image, disc_sinogram, half_turn

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.cli import main
from fcdm_diffusers.geometry.frames import split_views
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.physics import Geometry
from fcdm_diffusers.physics.changes import Changes
from fcdm_diffusers.recon.steadying import steadied
from fcdm_diffusers.volumes.staging import Staging

WIDTH, GOLDEN = 48, np.pi * (np.sqrt(5) - 1) / 2
PORE = 0.1, -0.15, 0.06  # x, y and the radius, in detector widths
PLAIN = {"method": "fbp", "workers": 1, "progress": False, "center": 23.5, "tilt": 0}
AT = (np.arange(WIDTH) - (WIDTH - 1) / 2) / WIDTH
IN_PORE = np.hypot(AT - PORE[0], -AT[:, None] - PORE[1]) < 0.8 * PORE[2]


def views_of(angles, opened=0.0, noise=0.005):
    offsets = AT - (PORE[0] * np.cos(angles) + PORE[1] * np.sin(angles))[:, None]
    pore = 2 * np.sqrt(np.maximum(PORE[2] ** 2 - offsets**2, 0))
    return disc_sinogram(angles, WIDTH, noise=noise) - np.reshape(opened, (-1, 1)) * pore


def write(path, angles, views):
    """`views` are (views, rows, columns)."""
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.exp(-views).astype("f4"), np.rad2deg(angles)
    return path


def growing(path, frames=3, views=20, rows=3):
    """Half turns. Frame t's row r is (1 + t)(1 + r / 10) times the discs."""
    angles, factors = np.arange(frames * views) * np.pi / views, np.repeat(1 + np.arange(frames), views) / 4
    return write(
        path, angles, (views_of(angles, noise=0) * factors[:, None])[:, None] * (1 + np.arange(rows) / 10)[:, None]
    )


@pytest.mark.parametrize("step", [GOLDEN, np.pi / 12], ids=["golden", "repeated"])
def test_a_pore_does_not_show_before_it_opens(tmp_path, pipe, step):
    angles = np.arange(4 * 12) * step
    views = views_of(angles, np.arange(48) >= 24)
    options = {"views_per_frame": 12, "std": True, "workers": 1}
    details = reconstruct_scan(write(tmp_path / "s.h5", angles, views[:, None]), tmp_path / "o.npy", **options)
    frames, std = (np.load(tmp_path / name)[:, 0] * WIDTH for name in ("o.npy", "o.std.npy"))
    contrast = 1 - frames[:, IN_PORE].mean(1)
    assert abs(contrast[1]) < 0.1 and contrast[2] > 0.75 and abs(details["center"] - 23.5) < 0.2
    assert std[2, IN_PORE].mean() > 1.5 * std[0, IN_PORE].mean()
    alone = pipe.reconstruct(views[12:24], angles=angles[12:24] % (2 * np.pi), center=23.5).images * WIDTH
    assert decibels(frames[1], disc_image(WIDTH)) > decibels(alone, disc_image(WIDTH)) + (step == GOLDEN)


@pytest.mark.parametrize("beam", ["cone", "fan"])
def test_the_frames_of_a_divergent_beam_gain_from_each_other(tmp_path, beam):
    rows, cone, angles = 8 if beam == "cone" else 1, cone_of(30, 32), np.arange(24) * 2 * GOLDEN
    rods = [(0.36, 0.6), (0.36, 0.6), (0.36, 1.2)]
    views = [
        cone_views(own, rows, 32, cone, noise=0.005, rod=rod)
        for own, rod in zip(np.split(angles, 3), rods, strict=True)
    ]
    path = write(tmp_path / "s.h5", angles, np.concatenate(views, 1).swapaxes(0, 1))
    options = {"source_distance": 100, "detector_distance": 250, "pixel_size": cone.pixel_size, "beam": beam}
    options |= {"center": 15.5, "sense": 1, "tilt": 0, "no_calibrate": True, "workers": 1}
    reconstruct_scan(path, tmp_path / "o.npy", views_per_frame=8, **options)
    reconstruct_scan(path, tmp_path / "alone.npy", frames="8:16", **options)
    frames, (before, after) = (
        np.load(tmp_path / "o.npy"),
        (ball_volume(np.arange(rows) - (rows - 1) / 2, 32, rod=rod) for rod in rods[1:]),
    )
    assert decibels(frames[1], before) > decibels(np.load(tmp_path / "alone.npy"), before) + 0.5
    assert decibels(frames[2], after) > decibels(frames[2], before) + 5


def test_a_reference_helps_and_that_of_another_sample_is_left_out(tmp_path):
    angles, full = np.arange(18) * np.pi / 6, half_turn(64)
    path = write(tmp_path / "s.h5", angles, views_of(angles)[:, None])
    options = {"views_per_frame": 6, "center": 23.5, "workers": 1}
    same, other = (write(tmp_path / f"{turn}.h5", full, views_of(full + turn)[:, None]) for turn in (0, 2))
    reconstruct_scan(path, tmp_path / "none.npy", **options)
    reconstruct_scan(path, tmp_path / "same.npy", reference=same, **options)
    with pytest.warns(UserWarning, match="2.h5 matches neither"):
        reconstruct_scan(path, tmp_path / "other.npy", reference=other, **options)
    none, same, other = (np.load(tmp_path / f"{name}.npy") * WIDTH for name in ("none", "same", "other"))
    assert decibels(same, disc_image(WIDTH)) > decibels(none, disc_image(WIDTH)) + 0.4 and np.array_equal(other, none)


def test_arrays_give_what_the_command_gives(tmp_path, pipe):
    angles = np.arange(14 * 6) * GOLDEN % (2 * np.pi)  # More frames than are solved at once.
    views = views_of(angles, np.arange(84) >= 48)
    path = write(tmp_path / "s.h5", angles, views[:, None])
    reconstruct_scan(path, tmp_path / "o.npy", views_per_frame=6, center=23.5, no_calibrate=True, rounds=1, workers=1)
    frames = pipe.reconstruct(views, angles=angles, center=23.5, views_per_frame=6, rounds=1).images
    contrast = 1 - WIDTH * frames[:, IN_PORE].mean(1)
    assert decibels(frames, np.load(tmp_path / "o.npy")[:, 0]) > 60 and contrast[:8].max() < 0.3 < contrast[8:].min()


def test_a_zinger_does_not_pass_for_a_change():
    angles = np.split(np.arange(36) * GOLDEN, 3)
    views = [torch.tensor(disc_sinogram(own, WIDTH, noise=0.005))[None] for own in angles]
    views[1][0, 4, 20] += 3
    changes = Changes(views, [Geometry.circular(own, 1, WIDTH, 23.5) for own in angles], 1.0)
    assert changes.seen(0, 1).abs().max() < 0.05


def test_a_sample_that_darkens_as_a_whole_keeps_each_frames_level():
    frames = np.linspace(1, 1.2, 5)[:, None, None] + np.random.default_rng(0).normal(0, 0.005, (5, 32, 32))
    assert abs(steadied(frames.__getitem__, 0, 5).mean() - 1) < 0.001
    still = frames - frames.mean((1, 2), keepdims=True)
    assert steadied(still.__getitem__, 0, 5).std() < 0.7 * still[0].std()


def test_a_sample_that_creeps_is_averaged_where_each_frame_has_it():
    x = np.arange(64) + 0.2 * np.arange(7)[:, None, None]
    truth = np.sin(x / 2) * np.sin(np.arange(64) / 2)[:, None]
    frames = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    assert decibels(steadied(frames.__getitem__, 0, 7), truth[0]) > decibels(frames[0], truth[0]) + 4


def read_tiff(path):
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == "TZYX" and file.imagej_metadata["frames"] == 3
        return file.asarray()


def read_zarr(path):
    group = pytest.importorskip("zarr").open_group(path, mode="r")
    assert [axis["type"] for axis in group.attrs["multiscales"][0]["axes"]] == ["time", "space", "space", "space"]
    assert np.allclose(group["1"][2, 1].mean(), group["0"][2, 2].mean(), rtol=0.01)
    return group["0"][:]


def read_hdf5(path):
    with h5py.File(path) as file:
        plot = file["entry/data"]
        assert [len(plot[axis]) for axis in plot.attrs["axes"]] == list(plot["data"].shape)
        return file["exchange/data"][:]


def read_folder(path):
    return np.array([tifffile.imread(sorted(frame.iterdir())) for frame in sorted(path.iterdir())])


READERS = {"o.tif": read_tiff, "o.ome.zarr": read_zarr, "o.h5": read_hdf5, "o.npy": np.load, "o": read_folder}


@pytest.mark.parametrize("name", READERS)
def test_half_turns_that_differ_get_a_time_axis_and_one_window(tmp_path, name):
    if name.endswith("zarr"):
        pytest.importorskip("zarr")
    path = growing(tmp_path / "s.h5")
    for _ in range(2):  # The second run knows the output for its own.
        details = reconstruct_scan(path, tmp_path / name, dtype="uint16", overwrite=True, **PLAIN)
    (low, high), stored = details["window"], READERS[name](tmp_path / name)
    means = (low + stored * ((high - low) / 65535))[..., 16:32, 16:32].mean((2, 3))
    assert np.allclose(means / means[0, 0], np.outer([1, 2, 3], [1, 1.1, 1.2]), rtol=0.02)


@pytest.mark.parametrize("suffix", ["npy", "h5", "tif"])
def test_a_4d_file_is_a_series(tmp_path, suffix):
    path, views = tmp_path / f"s.{suffix}", disc_sinogram(half_turn(20), WIDTH)[:, None].repeat(2, 1)
    views = np.stack([views, 2 * views, 3 * views])
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file["exchange/data"], file["exchange/theta"] = views, np.rad2deg(half_turn(20))
    elif suffix == "tif":
        tifffile.imwrite(path, views, imagej=True, metadata={"axes": "TZYX"})
    else:
        np.save(path, views)
    options = {"values": "line-integrals"} | ({} if suffix == "h5" else {"angle_range": (0, 180)})
    reconstruct_scan(path, tmp_path / "o.npy", rows="1:2", **options, **PLAIN)
    frames = np.load(tmp_path / "o.npy")
    assert frames.shape == (3, 1, WIDTH, WIDTH) and np.allclose(frames[2], 3 * frames[0], atol=1e-4)
    with pytest.raises(ValueError, match="not one scan"):
        open_scan(path, **options)


def test_a_killed_series_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, said, save = growing(tmp_path / "s.h5", rows=2), [], Staging.save
    options = {"views_per_frame": 20, "center": 23.5, "tilt": 0, "workers": 1, "rounds": 1}
    reconstruct_scan(path, tmp_path / "whole.npy", **options)

    def killing(staging, row, arrays):
        if row == 3:
            raise KeyboardInterrupt
        save(staging, row, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Staging, "save", killing)
        reconstruct_scan(path, tmp_path / "o.npy", **options)
    reconstruct_scan(path, tmp_path / "o.npy", log=said.append, **options)
    assert "Resuming: 3 of 6 rows are done." in said and not list(tmp_path.glob("*partial"))
    assert np.array_equal(np.load(tmp_path / "o.npy"), np.load(tmp_path / "whole.npy"))


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (25, "10 would be left over.*--frames 0:50.*20 or 30"),
        (5, "needs 6"),
        (10, "cover 90° .* such as 20"),
        (61, "more than"),
    ],
)
def test_frames_that_cannot_be_used_are_refused(count, message):
    with pytest.raises(ValueError, match=message):
        split_views(np.arange(60) * np.pi / 20, count)


def test_a_lost_view_does_not_move_the_later_frames():
    frames = split_views(np.arange(24) * GOLDEN, 8, np.delete(np.arange(24), 3))
    assert [len(views) for views in frames] == [7, 8, 8]


def test_the_walk_leads_from_an_in_situ_scan_to_a_movie(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.chdir(tmp_path)
    angles = np.arange(3 * 24) * GOLDEN
    write("in_situ.h5", angles, views_of(angles, np.arange(72) >= 48)[:, None].repeat(2, 1))
    write("dry.h5", half_turn(64), views_of(half_turn(64))[:, None].repeat(2, 1))
    lines = re.findall(r"^fcdm (.*)", (ROOT / "docs/series.md").read_text("utf-8"), re.M)
    assert len(lines) == 2 and all(main([*shlex.split(line), "--workers=1"]) == 0 for line in lines)
    assert json.loads((tmp_path / "look.tif.json").read_text())["shape"] == [3, 1, WIDTH // 2, WIDTH // 2]
    movie = zarr.open_group("movie.ome.zarr", mode="r")["0"][:, 0][:, IN_PORE].mean(1)
    assert movie[0] - movie[2] > 10 * abs(movie[0] - movie[1])
    assert "Change over time" in (tmp_path / "movie.html").read_text("utf-8")
