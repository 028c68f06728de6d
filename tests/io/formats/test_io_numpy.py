import numpy as np
import pytest
from io_scans import DEGREES, assert_reads, counts, darks, flats, integrals

from fcdm_diffusers.io import open_scan

HALF = {"angle_range": (0, 180)}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [1, 20])
def test_npy_in_any_memory_order(tmp_path, order, rows):
    truth = integrals(rows=rows)
    np.save(tmp_path / "s.npy", np.array(truth.squeeze(), ">f8", order=order))
    assert_reads(tmp_path / "s.npy", truth=truth, **HALF)
    with open_scan(tmp_path / "s.npy", **HALF) as scan:
        np.testing.assert_allclose(scan.line_integrals(slice(0, None, 3)), truth.swapaxes(0, 1)[::3], atol=1e-6)


@pytest.mark.parametrize(
    ("truth", "stored", "axes"),
    [
        (integrals(rows=6), integrals(rows=6).swapaxes(0, 1), "y:theta:x"),
        (integrals(rows=1), integrals(rows=1)[:, 0].T, "x:theta"),
    ],
)
def test_other_axes_follow_from_the_angles_or_are_asked_for(tmp_path, truth, stored, axes):
    np.save(path := tmp_path / "s.npy", stored)
    np.savetxt(tmp_path / "a.txt", DEGREES)
    assert axes in assert_reads(path, truth=truth, angles=tmp_path / "a.txt")
    with pytest.raises(ValueError, match=f"--axes {axes}"):
        open_scan(path, **HALF)
    assert_reads(path, truth=truth, axes=axes, **HALF)


def test_npz_with_a_sinogram_its_angles_and_its_axis(tmp_path):
    truth = 900 * integrals(rows=1, zoom=2)
    np.savez(tmp_path / "s.npz", sinogram=truth[:, 0], angles=np.deg2rad(DEGREES), center=30.25)
    assert_reads(tmp_path / "s.npz", truth=truth)
    with open_scan(tmp_path / "s.npz") as scan, open_scan(tmp_path / "s.npz", center=33) as moved:
        assert (scan.center, moved.center) == (30.25, 33)


def test_compressed_npz_with_flats_and_darks(tmp_path):
    np.savez_compressed(tmp_path / "s.npz", projections=counts(), theta=DEGREES, flat=flats()[0], darks=darks())
    assert_reads(tmp_path / "s.npz")


def test_npz_with_unknown_names(tmp_path):
    np.savez(tmp_path / "s.npz", a=integrals(), b=counts())
    with pytest.raises(ValueError, match="a, b.*--entry"):
        open_scan(tmp_path / "s.npz", **HALF)
    assert_reads(tmp_path / "s.npz", entry="a", **HALF)


class Touches:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Touches(tmp_path / "unpickled")])
    np.save(tmp_path / "o.npy", objects)
    np.savez(tmp_path / "o.npz", sinogram=integrals()[:, 0], angles=objects)
    np.save(tmp_path / "s.npy", integrals())
    for name, options in [("o.npy", HALF), ("o.npz", {}), ("s.npy", {"angles": tmp_path / "o.npy"})]:
        with pytest.raises(ValueError, match="pickled"):
            open_scan(tmp_path / name, **options)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(("name", "save"), [("s.npy", np.save), ("s.npz", np.savez)])
@pytest.mark.parametrize("kept", [20, 9000])
def test_a_file_cut_short_is_refused(tmp_path, name, save, kept):
    save(path := tmp_path / name, integrals())
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(OSError, match="truncated|incomplete"):
        open_scan(path, **HALF)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(9), "shape"),
        (np.ones((9, 9), complex), "complex"),
        (np.ones((0, 9)), "empty"),
        (np.eye(5), "8 columns"),
    ],
)
def test_arrays_that_are_no_scans_are_refused(tmp_path, array, message):
    np.save(tmp_path / "s.npy", array)
    with pytest.raises(ValueError, match=message):
        open_scan(tmp_path / "s.npy", **HALF)
