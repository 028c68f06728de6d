"""TESCAN's, North Star's and Rigaku's folders, and Waygate's air."""

import numpy as np
import pytest
import tifffile
from balls import cone_views
from io_scans import BEAM, OFFSET, WIDTH, assert_reads, counts, darks, flats, integrals, open_quietly, write_tiffs
from scanner_files import FAN, TURN, frames, waygate

from fcdm_diffusers.io import open_scan
from fcdm_diffusers.physics import ConeBeam

CLOSED = np.linspace(0, 360, 31)
XRE = {"SOD": 100, "SDD": 400, "Pixel size": 0.2, "COR": 32.5, "HC": 31, "VC": 0.5, "Start angle": 0, "Last angle": 360}
MNRI = {"ImageFormat": "Raw16", "ImageFileExt": "img", "FrameWidth": WIDTH, "FrameHeight": 3, "FrameCount": 30}
MNRI |= {"FrameLengthWidth": 12.8, "FrameLengthHeight": 0.6, "FrameFolder": "Frame", "FrameBaseName": "image_"}
MNRI |= {"BrightFrameName": "air_0", "DarkFrameName": "dark_0", "XSrcObjectDist": 100, "XSrcDetectDist": 400}
MNRI |= {"TotalAngle": 360, "TomoTheta": 90}


def opened(path):
    with open_quietly(path) as scan:
        return scan


def tescan(folder, every=1, **more):
    names = [None if number % every else f"scan_{number:06}.tif" for number in range(31)]
    write_tiffs(folder, names, "io{:06}.tif", "di{:06}.tif", counts(-CLOSED))
    write_tiffs(folder / "recon", [f"recon_{number}.tif" for number in range(31)], None, None, counts(CLOSED))
    lines = [f'{key.replace("_", " ")} = "{value}"' for key, value in (XRE | more).items()]
    for name in ("data settings XRE.txt", "Acquisition settings XRE.txt"):
        (folder / name).write_text("\r\n".join(["[CT-parameters IN]", *lines]))
    return folder / name


def test_tescan_by_its_file_its_folder_or_a_pattern(tmp_path):
    file = tescan(folder := tmp_path / "sweets [2020-11-06]")
    for place in (file, folder, folder / "scan_*.tif"):
        assert "Warning" not in assert_reads(place, -CLOSED)
    found = opened(folder).instrument
    assert opened(folder).fan == pytest.approx(FAN)
    assert (found.axis_column, found.source_column, found.source_row) == (32.5, 31, 0.5)
    assert_reads(tescan(tmp_path / "sparse", 4, total_projections=31), -CLOSED[::4])
    with pytest.raises(ValueError, match="Vertical mode=Stacked"):
        open_scan(tescan(folder, Vertical_mode="Stacked"))


def north_star(folder, upright, turns=0, flip=False, clockwise=True, source="0 0 -100", axis="0 1 0"):
    """Seen from the source, x is to the left and y is up."""
    _, rows, columns = upright.shape
    gains = np.random.default_rng(0).uniform(0.8, 1, (rows, columns))
    images = {f"Radiographs-part/part-radio{at:04}.tif": frame for at, frame in enumerate(upright * gains + OFFSET)}
    images |= {"Corrections/gain0.tif": BEAM * gains + OFFSET, "Corrections/gain1.tif": BEAM / 2 * gains + OFFSET}
    for name, image in (images | {"Corrections/offset.tif": 0 * gains + OFFSET}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, stored := np.rint(np.rot90(image, turns)[:: -1 if flip else 1]).astype("u2"))
    (file := folder / "part.nsipro").write_text(f"""<NSI Reconstruction Project>
        <Object Radiograph>\n<number>{len(upright)}\n<pitch>4 4\n<angleStep>{360 / len(upright)}\n</Object Radiograph>
        <Detector>\n<width pixels>{stored.shape[1]}\n<height pixels>{stored.shape[0]}\n</Detector>
        <Correction>\n<rotate>{90 * turns}\n<flipH>False\n<flipV>{flip}\n</Correction>
        <Processed>\n<clockwise>{str(clockwise).lower()}\n</Processed>
        <Result>\n<source>{source}\n<reference>{2 * (columns - 1)} {2 * (rows - 1)} 300\n<axis>{axis}
        <normal>0 0 1\n<horizontal>-1 0 0\n</Result>\n</NSI Reconstruction Project>""")
    return file


@pytest.mark.parametrize(("turns", "flip", "way"), [(0, False, 1), (1, True, -1), (2, False, 1), (3, False, 1)])
def test_north_stars_frames_are_set_upright(tmp_path, turns, flip, way):
    file = north_star(tmp_path, BEAM * np.exp(-integrals(way * TURN)), turns, flip, way > 0)
    for place in (file, tmp_path, tmp_path / "Radiographs-part"):
        assert "Warning" not in assert_reads(place, way * TURN)
    assert opened(file).fan == pytest.approx(FAN | {"pixel_size": 4})


def test_north_stars_vectors(tmp_path):
    views = cone_views(np.deg2rad(TURN), 9, WIDTH, ConeBeam(100, 400, 4, sense=-1)).swapaxes(0, 1)
    found = opened(north_star(tmp_path, BEAM * np.exp(-views), source="2 4 -100", axis="0.01 1 0")).instrument
    assert (found.source_row, found.source_column) == (3, 31)
    assert (found.axis_column, found.axis_tilt) == pytest.approx((32.96, np.rad2deg(0.01)), abs=1e-3)
    (file := tmp_path / "part.nsipro").write_text(file.read_text().replace("<pitch>4 4", "<pitch>4"))
    with pytest.raises(ValueError, match="<pitch> in <Object Radiograph> is '4'"):
        open_scan(tmp_path)


def rigaku(folder, data, **changes):
    (folder / "Frame").mkdir(exist_ok=True)
    names = [f"Frame/image_{number:03}" for number in range(30)]
    for name, frame in zip([*names, "air_0", "dark_0"], data, strict=True):
        (folder / f"{name}.img").write_bytes(b"header" + frame.tobytes())
    lines = [f"{key}={value}" for key, value in (MNRI | changes).items()]
    (folder / "Recon.mnri").write_text("\r\n".join(["[Frame]", *lines]), "utf-16")
    return folder / "Recon.mnri"


def test_rigaku(tmp_path):
    data = np.concatenate([counts(TURN), flats()[:1], darks()[:1]])
    for place in (rigaku(tmp_path, data), tmp_path):
        assert "Warning" not in assert_reads(place, TURN) and opened(place).fan == pytest.approx(FAN)
    np.savetxt(tmp_path / "Angle.prm", np.deg2rad(TURN + 1), "%.6f")
    (tmp_path / "Recon.prm").write_text(f"DET_NU = {WIDTH}   # [pixel]\n")
    sizes = {"FrameWidth": 3, "FrameHeight": WIDTH, "FrameLengthWidth": 0.6, "FrameLengthHeight": 12.8}
    assert_reads(rigaku(tmp_path, np.rot90(data, 1, (1, 2)), AntiClkRotDir=1, **sizes), -TURN - 1, integrals(TURN))
    for changes, message in [({"TomoTheta": 60}, "TomoTheta=60"), ({"FrameHeight": 30}, "a frame of the scan has")]:
        with pytest.raises((ValueError, OSError), match=message):
            open_scan(rigaku(tmp_path, data, **changes))


def test_waygates_air_of_each_view(tmp_path):
    file, fading = waygate(tmp_path), np.linspace(1, 0.9, 31)

    def noted(shares):
        rows = [f"{at + 1}\t{CLOSED[at]}\t{60_000 * share}" for at, share in enumerate(shares)]
        (tmp_path / "plug.pcp").write_text("\n".join(["ImgNr\tRotPos\tMeanGV", *rows]))
        return file

    assert "not used" in assert_reads(noted(fading**4), CLOSED)  # the sample came into the scanner's window
    for at, frame in enumerate(frames(CLOSED) * fading[:, None, None]):
        tifffile.imwrite(tmp_path / f"plug{at + 1:05}.tif", np.rint(frame).astype("u2"))
    assert "Warning" not in assert_reads(noted(fading), CLOSED)
    (tmp_path / "plug00008.tif").unlink()
    assert_reads(file, np.delete(CLOSED, 7))
    (tmp_path / "plug.pcr").write_text("UseFreeRayFromPCP=0")
    assert_reads(file, np.delete(CLOSED, 7), np.delete(integrals(CLOSED) - np.log(fading)[:, None, None], 7, 0))
