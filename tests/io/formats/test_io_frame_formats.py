"""FITS, EDF and MRC, and what TIFF, FITS and MRC outputs keep of their input."""

import sys

import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fabio.edfimage import EdfImage
from io_outputs import FINE, write_aps, write_output
from io_scans import DEGREES, assert_reads, counts, darks, flats, integrals, open_quietly, write_dxchange, write_tiffs

from fcdm_diffusers.io import formats, open_scan

HALF = {"angle_range": (0, 180)}
GOLDEN = np.round(np.arange(30) * 111.24611797 % 180, 3)


def write_fits(folder, name="rock_{n:03}", cards=lambda n, a: {}, degrees=DEGREES, suffix=".fits"):
    files = {f"ob/OB_{n}": (frame, {}) for n, frame in enumerate(flats())} | {"df/DF_0": (darks()[0], {})}
    for n, (angle, frame) in enumerate(zip(degrees, counts(degrees), strict=True)):
        files[f"ct/{name.format(n=n, a=angle, ornl=f'{angle:07.3f}'.replace('.', '_'))}"] = frame, cards(n, angle)
    for stem, (frame, header) in files.items():
        (path := folder / f"{stem}{suffix}").parent.mkdir(exist_ok=True)
        fits.writeto(
            path, frame, fits.Header([(key, *np.atleast_1d(np.array(value, object))) for key, value in header.items()])
        )
    return folder


def write_edf(folder, degrees=DEGREES, motors="sx srot sz", climb=0.0, suffix=".edf"):
    for n, (angle, frame) in enumerate(zip(degrees, counts(degrees), strict=True)):
        header = {"motor_mne": motors, "motor_pos": f"0.1 {angle} {2 + climb * n}"}
        EdfImage(frame, header).write(str(folder / f"rock_{n:04}{suffix}"))
    references = {"ref0000_0000": flats()[0], "refHST0000": flats()[0].astype("f4"), "dark": darks()[0]}
    for name, frame in (references | {"darkend0000": 20 * darks()[0]}).items():
        EdfImage(frame).write(str(folder / f"{name}{suffix}"))
    return folder


@pytest.mark.parametrize(
    "name", ["20240101_rock_0030_{ornl}_{n:04}", "rock_{n}_{a:.3f}deg", "angle{a:.3f}", "r_{a:07.3f}"]
)
def test_angles_in_the_names(tmp_path, name):
    degrees = GOLDEN if "{n" in name else DEGREES
    assert "the files' names" in assert_reads(write_fits(tmp_path, name, degrees=degrees), degrees)
    assert_reads(tmp_path / "ct", degrees)


@pytest.mark.parametrize("name", ["rock_{n:03}", "rock_001_000_{n:04}", "t_{a:.1f}s", "rot_{n}"])
def test_other_numbers_in_the_names_are_no_angles(tmp_path, name):
    with pytest.raises(ValueError, match="no angles.*--angle-range"):
        open_scan(write_fits(tmp_path, name))


@pytest.mark.parametrize(
    "cards",
    [
        lambda n, a: {"ANGLE": a, "TILT": 0.01 * (n % 5), "FRAME": n},
        lambda n, a: {"ROT_POS": (np.deg2rad(a), "[rad]"), "ROTSTEP": 6, "ROT_IDX": n},
        lambda n, a: {"HIERARCH sry/value": f"{a} deg"},
    ],
)
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_angles_in_the_headers(tmp_path, cards, suffix):
    assert_reads(write_fits(tmp_path, cards=cards, degrees=GOLDEN, suffix=suffix), GOLDEN)


def test_the_user_names_the_key_where_it_is_unclear(tmp_path):
    write_fits(tmp_path, cards=lambda n, a: {"THETA": a, "OMEGA": 2 * a, "M3": a})
    with pytest.raises(ValueError, match="THETA, OMEGA.*--angle-key"):
        open_scan(tmp_path)
    with pytest.raises(ValueError, match="no M4.*M3"):
        open_scan(tmp_path, angle_key="M4")
    assert_reads(tmp_path, angle_key="m3")


def test_angles_in_the_private_tags_of_tiff_files(tmp_path):
    write_tiffs(tmp_path)
    for n, (angle, frame) in enumerate(zip(GOLDEN, counts(GOLDEN), strict=True)):
        tifffile.imwrite(
            tmp_path / f"proj_{n}.tif", frame, extratags=[(65039, "s", 0, f"RotationActual:{angle}", True)]
        )
    assert_reads(tmp_path, GOLDEN)


@pytest.mark.parametrize("write", [lambda folder: write_fits(folder, cards=lambda n, a: {"ANGLE": a}), write_edf])
def test_lost_and_truncated_files_are_missing_views(tmp_path, write):
    files = sorted(write(tmp_path).rglob("rock_*"))
    files[3].unlink()
    files[9].write_bytes(files[9].read_bytes()[: (2880 if files[9].suffix == ".fits" else 512) + 200])
    files[12].write_bytes(b"")
    assert_reads(tmp_path, np.delete(DEGREES, [3, 9, 12]))


@pytest.mark.parametrize("kind", ["counts", "floats", "extension", "compressed"])
def test_a_fits_cube(tmp_path, kind):
    data = integrals().astype("f4") if kind == "floats" else counts() - 300
    table = fits.BinTableHDU.from_columns([fits.Column("ANGLE", "D", "deg", array=DEGREES)])
    image = {"extension": fits.ImageHDU, "compressed": fits.CompImageHDU}.get(kind)
    parts = [fits.PrimaryHDU(), image(data)] if image else [fits.PrimaryHDU(data)]
    fits.HDUList([*parts, table]).writeto(path := tmp_path / "s.fits")
    assert_reads(path)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(OSError, match="incomplete|truncated"):
        open_scan(path, **HALF)


@pytest.mark.parametrize("suffix", [".edf", ".edf.gz"])
def test_an_edf_folder_uses_the_mean_dark_and_not_the_sum(tmp_path, suffix):
    assert "2 flats and 1 darks" in assert_reads(write_edf(tmp_path, suffix=suffix))


def test_an_edf_folder_with_its_info_file_and_frames_on_the_way_back(tmp_path):
    write_edf(tmp_path, np.r_[DEGREES, 180, 90, 0], motors="sx sy sz")
    (tmp_path / "rock_.info").write_text("Energy=  19\nDistance= 50\nTOMO_N=  30\nScanRange= 180\nPixelSize= 0.7\n")
    assert_reads(tmp_path)
    with open_quietly(tmp_path) as scan:
        assert (scan.instrument.energy, scan.instrument.voxel_size, scan.fan) == (19, pytest.approx(0.7e-6), None)


def test_a_helical_edf_scan_is_refused(tmp_path):
    with pytest.raises(ValueError, match="helical"):
        open_scan(write_edf(tmp_path, climb=0.01))


def test_an_edf_file_of_many_frames(tmp_path):
    first, *others = integrals().astype("f4")
    image = EdfImage(first)
    for frame in others:
        image.append_frame(data=frame)
    image.write(str(tmp_path / "s.edf"))
    assert_reads(tmp_path / "s.edf", **HALF)


@pytest.mark.parametrize(
    ("dtype", "tilts"), [("f2", "s.rawtlt"), ("f4", "s.tlt"), (">f4", "s.mrc.mdoc"), ("f4", "s.mdoc")]
)
def test_mrc_with_its_tilt_file(tmp_path, dtype, tilts):
    degrees = GOLDEN / 1.5 - 60
    mrcfile.write(path := tmp_path / "s.mrc", integrals(degrees).astype(dtype), voxel_size=2.5)
    with pytest.raises(ValueError, match="no angles.*rawtlt"):
        open_scan(path)
    sections = [f"[ZValue = {n}]\nTiltAngle = {a}\nRotationAngle = 175\n" for n, a in enumerate(degrees)]
    mdoc = "PixelSpacing = 2.5\n[T = Tilt axis angle = 178.3]\n\n" + "\n".join(sections[::-1])
    (tmp_path / tilts).write_text(mdoc if "mdoc" in tilts else "".join(f"{a:10.4f}\n" for a in degrees))
    for place, options in [(path, {}), (tmp_path, {}), (path, {"angles": tmp_path / tilts})]:
        assert "Warning" not in assert_reads(place, degrees, tolerance=2e-3, **options)


def test_mrc_without_stamps_with_a_leaning_axis_and_cut_short(tmp_path):
    mrcfile.write(path := tmp_path / "s.st", integrals().astype("f4"))
    path.write_bytes(path.read_bytes()[:208] + bytes(8) + path.read_bytes()[216:])
    (tmp_path / "s.st.mdoc").write_text("[T = Tilt axis angle = 85.3, binning = 1]\n")
    assert "Warning: s.st.mdoc puts the tilt axis at 85.3°" in assert_reads(path, **HALF)
    for size in (5000, 500):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(OSError, match="truncated|incomplete"):
            open_scan(path, **HALF)


def test_a_missing_library_is_named_with_the_format_and_the_extra(tmp_path, monkeypatch):
    for name in ("fits", "edf"):
        (tmp_path / name).mkdir()
    mrcfile.write(tmp_path / "s.mrc", integrals().astype("f4"))
    (tmp_path / "s.txrm").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1"))
    places = {"FITS": write_fits(tmp_path / "fits"), "EDF": write_edf(tmp_path / "edf")}
    for module in ("astropy.io.fits", "fabio.edfimage", "mrcfile", "olefile"):
        monkeypatch.setitem(sys.modules, module, None)
    for name, place in (places | {"MRC": tmp_path / "s.mrc", "Xradia": tmp_path / "s.txrm"}).items():
        with pytest.raises(ValueError, match=f"{name} files need.*extra 'formats'"):
            open_scan(place, **HALF)
    for name in ("FITS", "MRC"):
        with pytest.raises(ValueError, match=f"{name} files need.*extra 'formats'"):
            formats.files_of(tmp_path / f"out.{name.lower()}")


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".mrc"])
@pytest.mark.parametrize("rows", [range(3), range(1, 2), None], ids=["volume", "one row", "sinogram"])
def test_what_is_written_is_read_again(tmp_path, suffix, rows):
    np.savez(tmp_path / "s.npz", sinogram=integrals()[:, 0], angles=DEGREES)
    path = write_dxchange(tmp_path / "s.h5") if rows else tmp_path / "s.npz"
    output = write_output(path, tmp_path / f"out{suffix}", rows=rows, has_std=True)
    truth = integrals(FINE)[:, rows or [0]]
    assert "Warning" not in assert_reads(output, FINE, truth)
    read = {".tif": tifffile.imread, ".fits": fits.getdata, ".mrc": mrcfile.read}[suffix]
    np.testing.assert_allclose(read(tmp_path / f"out.std{suffix}").reshape(truth.shape), 0.1 * truth, atol=1e-6)
    (tmp_path / f"out{suffix}.json").unlink()
    assert_reads(output, FINE, truth, **HALF if suffix == ".tif" else {})


def test_other_formats_get_the_voxel_size(tmp_path):
    path = write_aps(tmp_path / "s.h5")
    with tifffile.TiffFile(write_output(path, tmp_path / "o.tif")) as file:
        assert file.pages.first.get_resolution("micrometer")[0] == pytest.approx(1 / 0.69)
    header = fits.getheader(write_output(path, tmp_path / "o.fits"))
    assert (header["VOXEL"], header["ENERGY"]) == pytest.approx((0.69e-6, 25))
    with mrcfile.open(write_output(path, tmp_path / "o.mrc")) as file:
        assert file.voxel_size.x == pytest.approx(6900)


def test_fits_keeps_the_cards_and_carries_those_of_each_frame(tmp_path):
    write_fits(
        tmp_path, cards=lambda n, a: {"ANGLE": a, "OBJECT": ("rock", "sample"), "EXPTIME": 30, "MONITOR": 100.0 + a}
    )
    with fits.open(write_output(tmp_path, tmp_path / "o.fits")) as file:
        file.verify("exception")
        header, views = file[0].header, file["VIEWS"].data
        assert (header["OBJECT"], header.comments["OBJECT"], header["EXPTIME"]) == ("rock", "sample", 30)
        assert not {"ANGLE", "BZERO", "MONITOR"} & {*header} and views["MEASURED"].sum() == 30
        np.testing.assert_allclose(views["THETA"], FINE)
        np.testing.assert_allclose(views["MONITOR"][:-1], 100 + FINE[:-1])
    again = fits.getdata(write_output(tmp_path / "o.fits", tmp_path / "again.fits"), "VIEWS")
    np.testing.assert_allclose(again["MONITOR"][:-1], 100 + FINE[:-1])


def test_mrc_keeps_its_header_and_thermo_fishers_sections(tmp_path):
    sections = np.zeros(30, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    sections["Metadata size"], sections["Alpha tilt"], sections["HT"] = sections.itemsize, DEGREES, 300e3
    with mrcfile.new(tmp_path / "s.mrc", integrals().astype("f4")) as file:
        file.set_extended_header(sections)
        file.header.exttyp, file.voxel_size, file.header.origin = b"FEI1", 2.5, (1, 2, 3)
        file.add_label("Krios")
    assert_reads(tmp_path / "s.mrc")
    output = write_output(tmp_path / "s.mrc", tmp_path / "o.mrc")
    assert mrcfile.validate(output)
    with mrcfile.open(output) as file:
        assert (file.voxel_size.x, file.header.origin.y, file.get_labels()[1]) == (2.5, 2, "Krios")
        assert (file.indexed_extended_header["HT"] == 300e3).all()
        np.testing.assert_allclose(file.indexed_extended_header["Alpha tilt"], FINE)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "o.rawtlt"), FINE)


def test_tiff_keeps_tags_description_and_scale(tmp_path):
    tags = [(271, "s", 0, "PCO", True), (65001, "s", 0, "Sample:röck".encode(), True), (65002, "d", 1, 2.5, True)]
    write_tiffs(tmp_path / "a", extratags=tags, description="beamline 7", metadata=None, resolution=(300, 300))
    with tifffile.TiffFile(write_output(tmp_path / "a", tmp_path / "a.tif", reading=HALF)) as file:
        page = file.pages.first
        assert [page.tags[code].value for code in (271, 65001, 65002)] == ["PCO", "Sample:röck", 2.5]
        assert (page.description, page.resolution, file.series[0].shape) == ("beamline 7", (300, 300), (60, 3, 64))
    metadata = {"axes": "ZYX", "unit": "um", "Info": "pine"}
    tifffile.imwrite(
        tmp_path / "b.tif", integrals().astype("f4"), imagej=True, resolution=(0.5, 0.5), metadata=metadata
    )
    with tifffile.TiffFile(write_output(tmp_path / "b.tif", tmp_path / "c.tif", reading=HALF)) as file:
        assert file.pages.first.get_resolution("micrometer")[0] == pytest.approx(0.5)
        assert file.shaped_metadata[0]["Info"] == "pine"
