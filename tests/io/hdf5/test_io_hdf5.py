import h5py
import numpy as np
import pytest
from io_scans import (
    DEGREES,
    WIDTH,
    assert_reads,
    counts,
    darks,
    flats,
    integrals,
    nxtomo_frames,
    write_dxchange,
    write_nxtomo,
)

from fcdm_diffusers.io import open_scan


@pytest.mark.parametrize("labelled", [True, False])
def test_dxchange_in_sinogram_order(tmp_path, labelled):
    turned = {"data": counts(), "data_white": flats(), "data_dark": darks()}
    path = write_dxchange(tmp_path / "s.h5", **{name: array.swapaxes(0, 1) for name, array in turned.items()})
    if labelled:
        with h5py.File(path, "a") as file:
            file["exchange/data"].attrs["axes"] = "y:theta:x"
            file["exchange/data_white"].attrs["axes"] = "y:theta_white:x"
    assert_reads(path)


def test_dxchange_with_the_rotation_in_its_acquisition_record(tmp_path):
    with h5py.File(path := write_dxchange(tmp_path / "s.h5", theta=None), "a") as file:
        for name, value in [("rotation_start", [0.0]), ("rotation_step", "6"), ("num_angles", 30)]:
            file[f"process/acquisition/rotation/{name}"] = value
    assert_reads(path)


def test_a_lone_dataset_in_another_layout(tmp_path):
    with h5py.File(path := tmp_path / "s.dat", "w") as file:
        file["entry/data/frames"] = integrals()
    assert_reads(path, angle_range=(0, 180))


@pytest.mark.parametrize("codec", ["gzip", "Blosc", "Bitshuffle", "Zstd"])
def test_compression(tmp_path, codec):
    storage = {"compression": codec} if codec == "gzip" else getattr(pytest.importorskip("hdf5plugin"), codec)()
    assert_reads(write_dxchange(tmp_path / "s.h5", storage={"chunks": (4, 2, WIDTH), **storage}))


def test_a_missing_filter_names_the_extra(tmp_path):
    storage = {"compression": 400, "allow_unknown_filter": True}
    with pytest.raises(ValueError, match=r"filter 400.*extra .compression."):
        open_scan(write_dxchange(tmp_path / "s.h5", storage=storage))


def test_a_corrupt_frame_is_a_missing_view(tmp_path):
    path = write_dxchange(tmp_path / "s.h5", storage={"chunks": (1, 3, WIDTH), "compression": "gzip"})
    with h5py.File(path, "a") as file:
        file["exchange/data"].id.write_direct_chunk((9, 0, 0), b"not gzip")
    assert_reads(path, np.delete(DEGREES, 9))


@pytest.mark.parametrize("kept", [0, 5, 900, 12_000])
def test_a_file_cut_short_is_refused(tmp_path, kept):
    path = write_dxchange(tmp_path / "s.h5")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises((OSError, ValueError), match="damaged|incomplete"):
        open_scan(path)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**6, 3, 64), "200,000 views"), ((30, 10**6, 64), "65,536 rows"), ((30, 3, 10**6), "32,768 columns")],
)
def test_sizes_beyond_the_limits_are_refused_from_the_header(tmp_path, shape, message):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 1, 64))
    with pytest.raises(ValueError, match=message):
        open_scan(tmp_path / "s.h5", angle_range=(0, 180))


def test_flats_behind_a_broken_link_are_named_and_can_be_replaced(tmp_path):
    path = write_dxchange(tmp_path / "s.h5", data_white=h5py.ExternalLink("white.h5", "/data"))
    with pytest.raises(FileNotFoundError, match="white.h5.*--flats"):
        open_scan(path)
    assert_reads(path, flats=write_dxchange(tmp_path / "other.h5"))


def test_nxtomo_leaves_out_invalid_and_alignment_frames(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    frames, degrees = np.concatenate([frames, counts(np.array([33.0, 77.0]))]), np.r_[degrees, 90, 0]
    control = np.r_[keys, 3, -1].astype(np.uint8)
    path = write_nxtomo(tmp_path / "s.nx", frames, np.r_[keys, 3, 0], degrees, "entry1/tomo_entry", control)
    assert "alignment frames left out: 2" in assert_reads(path)


def test_nxtomo_flats_follow_a_decaying_beam(tmp_path):
    truth = np.concatenate([np.zeros((1, 3, WIDTH)), integrals(), np.zeros((1, 3, WIDTH))])
    frames = np.linspace(9000, 6000, 32)[:, None, None] * np.exp(-truth)
    frames[5] = 0
    path = write_nxtomo(tmp_path / "s.nx", frames, np.r_[1, np.zeros(30), 1], np.r_[0, DEGREES, 0])
    assert "between 2 series" in assert_reads(path, np.delete(DEGREES, 4))


def test_nxtomo_with_several_entries(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    write_nxtomo(tmp_path / "s.nx", frames, keys, degrees + 1, "first")
    path = write_nxtomo(tmp_path / "s.nx", frames, keys, degrees, "second/tomo_entry")
    for entry in (None, "third"):
        with pytest.raises(ValueError, match="/first, /second/tomo_entry"):
            open_scan(path, entry=entry)
    assert_reads(path, entry="second")


def test_nxtomo_with_fewer_frames_than_keys_is_refused(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    with pytest.raises(ValueError, match="30 frames but 34 values"):
        open_scan(write_nxtomo(tmp_path / "s.nx", frames[:30], keys, degrees))


def test_links_are_followed_and_named_when_broken(tmp_path):
    frames, keys, degrees = nxtomo_frames()
    write_nxtomo(tmp_path / "s.nx", h5py.SoftLink("/raw"), keys, degrees)
    with h5py.File(tmp_path / "s.nx", "a") as file, h5py.File(tmp_path / "pco.h5", "w") as raw:
        file["raw"], raw["frames"] = h5py.ExternalLink("pco.h5", "/frames"), frames
    with h5py.File(tmp_path / "master.nx", "w") as file:
        file["scan"] = h5py.ExternalLink("s.nx", "/entry")
    assert_reads(tmp_path / "master.nx")
    for gone in ("pco.h5", "s.nx"):
        (tmp_path / gone).unlink()
        with pytest.raises(FileNotFoundError, match=f"in {gone}"):
            open_scan(tmp_path / "master.nx")


def virtual(folder, parts):
    frames, keys, degrees = nxtomo_frames()
    layout = h5py.VirtualLayout(frames.shape, frames.dtype)
    for name, region in parts.items():
        with h5py.File(folder / name, "w") as file:
            file["data"] = frames[region]
        layout[region] = h5py.VirtualSource(name, "data", frames[region].shape)
    return write_nxtomo(folder / "s.nx", layout, keys, degrees)


@pytest.mark.parametrize("damage", ["removed", "cut short"])
def test_a_virtual_dataset_with_some_frames_gone(tmp_path, damage):
    path = virtual(tmp_path, {"references.h5": np.s_[:4], "even.h5": np.s_[4::2], "odd.h5": np.s_[5::2]})
    assert_reads(path)
    content = (tmp_path / "odd.h5").read_bytes()
    (tmp_path / "odd.h5").unlink()
    if damage == "cut short":
        (tmp_path / "odd.h5").write_bytes(content[:3000])
    assert "odd.h5" in assert_reads(path, DEGREES[::2])


@pytest.mark.parametrize(
    "parts",
    [
        {"gone.h5": np.s_[:4], "rest.h5": np.s_[4:]},
        {"gone.h5": np.s_[4:], "rest.h5": np.s_[:4]},
        {"gone.h5": np.s_[:, :1], "rest.h5": np.s_[:, 1:]},
    ],
    ids=["flats", "projections", "a detector module"],
)
def test_a_virtual_dataset_with_a_vital_part_gone_is_refused(tmp_path, parts):
    path = virtual(tmp_path, parts)
    (tmp_path / "gone.h5").unlink()
    with pytest.raises((OSError, ValueError), match="gone.h5"):
        open_scan(path)


def test_nxtomo_written_by_the_esrf_package(tmp_path):
    nxtomo, pint = pytest.importorskip("nxtomo"), pytest.importorskip("pint")
    frames, keys, degrees = nxtomo_frames()
    entry = nxtomo.NXtomo()
    entry.instrument.detector.data = np.concatenate([frames, counts(np.array([45.0]))])
    entry.instrument.detector.image_key_control = np.r_[keys, -1]
    entry.sample.rotation_angle = np.r_[degrees, 90] * pint.get_application_registry().degree
    entry.save(str(tmp_path / "s.nx"), data_path="entry0000")
    assert_reads(tmp_path / "s.nx")
