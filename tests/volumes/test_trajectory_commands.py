import h5py
import numpy as np
import pytest
import zarr
from discs import decibels
from trajectories import exact_views, exact_volume, kinds

from fcdm_diffusers import inpaint_scan, reconstruct_scan
from fcdm_diffusers.io import open_scan
from fcdm_diffusers.io.vectors import read_vectors
from fcdm_diffusers.physics import ConeBeam, Geometry
from fcdm_diffusers.physics.volume import trajectory_grid
from fcdm_diffusers.volumes import passes

pytestmark = pytest.mark.filterwarnings("ignore:Too few rays")
QUIET = {"values": "line-integrals", "axes": "theta:y:x", "progress": False, "workers": 1}
TRUTH, HELIX = exact_volume((30, 32, 32)), kinds(15)["helix"]
DEGREES, LENGTHS = np.arange(46) * 23.5, {"source_distance": 9, "detector_distance": 18, "pixel_size": 0.2}


def saved(folder, geometry, unit=1.0):
    np.save(folder / "scan.npy", exact_views(geometry, noise=0.003).swapaxes(0, 1))
    np.savetxt(folder / "vectors.txt", unit * geometry.vectors)
    return folder / "scan.npy"


def test_a_helix_in_a_nexus_file_needs_no_flag_and_its_signs_are_found(tmp_path):
    geometry = Geometry.helical(np.deg2rad(DEGREES), 16, 38, -1.3, 19.4, ConeBeam(9, 18, 0.2, sense=-1))
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        entry = file.create_group("entry")
        entry["definition"], entry["sample/rotation_angle"] = "NXtomo", DEGREES % 360
        entry["instrument/detector/data"] = np.exp(-exact_views(geometry, noise=0.003)).swapaxes(0, 1)
        entry["instrument/detector/image_key"], entry["sample/y_translation"] = [0] * 46, -DEGREES / 360 * 1.3
        entry["sample/y_translation"].attrs["units"] = "mm"
    said, flags = [], LENGTHS | {"progress": False, "workers": 1, "shape": (30, 32, 32), "units": "per-mm"}
    record = reconstruct_scan(tmp_path / "scan.nx", tmp_path / "out.npy", log=said.append, **flags)
    assert decibels(np.load(tmp_path / "out.npy"), 10 * TRUTH) > 32
    assert record["center"] == pytest.approx(19.4, abs=0.1) and record["beam"]["sense"] == -1
    assert (
        "the rise goes the other way" in "".join(said)
        and record["self_check"]["psnr"] > record["self_check"]["linear_psnr"]
    )


def test_a_laminography_from_flags_with_its_report_and_oblong_slices(tmp_path):
    scan = saved(tmp_path, Geometry.laminography(np.arange(15) * 2 * np.pi / 15, 36, 38, np.deg2rad(30), 17.8))
    flags = {"laminography": 30, "angle_range": (0, 360), "shape": (30, 28, 32), "rows": "4:26", "std": True}
    reconstruct_scan(scan, tmp_path / "out.ome.zarr", report=tmp_path / "out.html", **flags, **QUIET)
    assert decibels(zarr.open(tmp_path / "out.ome.zarr")["0"][:], TRUTH[4:26, 2:30]) > 28
    assert "FBP of the measured views" in (tmp_path / "out.html").read_text()


def test_a_filled_scan_carries_its_poses_and_gives_the_volume_by_plain_fbp(tmp_path):
    scan, flags = saved(tmp_path, HELIX, 0.1), {"vectors": tmp_path / "vectors.txt", "shape": (30, 32, 32)}
    inpaint_scan(scan, tmp_path / "filled.npy", factor=4, preview=tmp_path / "look.png", **flags, **QUIET)
    assert np.array_equal(np.load(tmp_path / "filled.npy")[::4], np.load(scan))
    record = reconstruct_scan(tmp_path / "filled.npy", tmp_path / "full.npy", method="fbp", progress=False)
    reconstruct_scan(scan, tmp_path / "sparse.npy", method="fbp", **flags, **QUIET)
    full, sparse = (decibels(np.load(tmp_path / f"{name}.npy"), TRUTH) for name in ("full", "sparse"))
    assert full > max(28, sparse + 4) and record["voxel_size_um"] == pytest.approx([100] * 3)


def test_an_interrupted_run_resumes_to_the_same_volume(tmp_path, monkeypatch):
    monkeypatch.setattr(trajectory_grid, "_LEVELS", ((4, [2]), (2, [2]), (1, [2])))
    scan, flags = saved(tmp_path, HELIX), QUIET | {"vectors": tmp_path / "vectors.txt", "rounds": 1}
    reconstruct_scan(scan, tmp_path / "whole.npy", **flags)
    make, said = passes.DiskWorkspace.make, []

    def until_stopped(work, *given, **more):
        if work._passes == work.done + 45:
            raise KeyboardInterrupt
        return make(work, *given, **more)

    monkeypatch.setattr(passes.DiskWorkspace, "make", until_stopped)
    while not (tmp_path / "out.npy").exists():
        try:
            reconstruct_scan(scan, tmp_path / "out.npy", log=said.append, **flags | {"workers": 2})
        except KeyboardInterrupt:
            continue
    assert "Resuming: 90 passes" in "".join(said)
    assert np.array_equal(np.load(tmp_path / "out.npy"), np.load(tmp_path / "whole.npy"))


def test_vectors_follow_the_frames_the_columns_and_the_bins_that_are_taken(tmp_path):
    flags = {"vectors": tmp_path / "vectors.txt", "frames": "3:40:2", "columns": "4:36", "bin": 2}
    with open_scan(saved(tmp_path, HELIX), values="line-integrals", axes="theta:y:x", **flags) as scan:
        geometry = Geometry.from_vectors(scan.geometry.vectors, scan.rows, scan.columns, voxel_size=1.0)
        assert decibels(scan.line_integrals(), exact_views(geometry)) > 38 and scan.voxel_size == pytest.approx(
            2e-3, rel=1e-3
        )


@pytest.mark.parametrize(
    "form",
    [
        lambda lines: "\ufeff" + "\r\n".join(";".join(line).replace(".", ",") for line in lines),
        lambda lines: (
            "Scan 12\nsx,sy,sz,dx,dy,dz,ux,uy,uz,vx,vy,vz\n\n" + "\n".join(",".join(line) + "," for line in lines)
        ),
        lambda lines: "# poses\n" + "\n".join("\t".join(line) for line in lines) + "\n\n",
    ],
)
def test_vectors_are_read_as_spreadsheets_save_them(tmp_path, form):
    scan = saved(tmp_path, HELIX)
    (tmp_path / "v.csv").write_text(form([[f"{one:.9f}" for one in line] for line in HELIX.vectors]), "utf-8")
    with open_scan(scan, vectors=tmp_path / "v.csv", values="line-integrals", axes="theta:y:x") as opened:
        np.testing.assert_allclose(opened.geometry.vectors, HELIX.vectors, atol=1e-8)


@pytest.mark.parametrize("gap", ["", "  ", "," * 11])
def test_an_empty_line_among_the_vectors_loses_none(tmp_path, gap):
    first, *others = (",".join(map(str, view)) for view in HELIX.vectors)
    (tmp_path / "v.csv").write_text("\n".join(["sx,sy,sz,dx,dy,dz,ux,uy,uz,vx,vy,vz", first, gap, *others]))
    np.testing.assert_array_equal(read_vectors(tmp_path / "v.csv"), HELIX.vectors)


def test_a_spoilt_first_vector_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "v.csv").write_text("n/a" + ",1.5" * 11 + ("\n1.5" + ",1.5" * 11) * 5)
    with pytest.raises(ValueError, match=r"Line 1 .* has not 12 numbers but 'n/a 1\.5"):
        read_vectors(tmp_path / "v.csv")


@pytest.mark.parametrize(
    ("vectors", "flags", "message"),
    [
        (HELIX.vectors[:-1], {}, "46 projections, but vectors for 45"),
        (HELIX.vectors[:, :11], {}, "Line 1 .* has not 12 numbers"),
        (HELIX.vectors + np.where(np.arange(46) == 7, np.inf, 0)[:, None], {}, "view 7 are not all finite"),
        (HELIX.vectors * np.repeat([1, 1, 1, -1], 3), {}, "No object gives these views.*--force"),
        (HELIX.vectors, {"center": 3}, "leave out --center"),
        (HELIX.vectors, {"size": 20}, "give --shape"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_wrong_vectors_are_refused_and_nothing_is_written(tmp_path, vectors, flags, message):
    scan = saved(tmp_path, HELIX)
    np.savetxt(tmp_path / "vectors.txt", vectors)
    with pytest.raises(ValueError, match=message):
        reconstruct_scan(scan, tmp_path / "out.npy", vectors=tmp_path / "vectors.txt", **flags, **QUIET)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["scan.npy", "vectors.txt"]
