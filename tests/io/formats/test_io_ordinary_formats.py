"""MetaImage stacks, JPEG frames and RGB TIFFs."""

import shlex
import zlib

import numpy as np
import pytest
import tifffile
from io_scans import BEAM, OFFSET, WIDTH, assert_reads, counts, flats, integrals, open_quietly
from PIL import Image

from fcdm_diffusers.io import open_scan

HALF = {"angle_range": (0, 180)}
LEVELS = {"flats": BEAM + OFFSET, "darks": OFFSET}


def metaimage(path, data, content=None, name="LOCAL", **keys):
    keys = {"NDims": data.ndim, "DimSize": " ".join(map(str, data.shape[::-1])), "ElementType": "MET_USHORT"} | keys
    header = "".join(f"{key} = {value}\r\n" for key, value in (keys | {"ElementDataFile": name}).items()).encode()
    content = data.tobytes() if content is None else content
    path.write_bytes(header + content * (name == "LOCAL"))
    if name.endswith("raw"):
        path.with_name(name).write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (None, {}),
        (zlib.compress(counts().tobytes()), {"CompressedData": True}),
        (counts().astype(">u2").tobytes(), {"BinaryDataByteOrderMSB": True, "name": "s.raw"}),
        (b"head" + counts().astype("f4").tobytes(), {"HeaderSize": -1, "ElementType": "MET_FLOAT", "name": "s.raw"}),
    ],
    ids=["plain", "compressed", "big-endian", "behind a header"],
)
def test_metaimage(tmp_path, content, keys):
    path = metaimage(tmp_path / "s.mhd", counts(), content, ElementSpacing="0.2 0.2 1", **keys)
    assert_reads(path, flats=metaimage(tmp_path / "flat.mha", flats()[0]), darks=OFFSET, **HALF)
    with open_quietly(path, **HALF, **LEVELS) as scan:
        assert scan.instrument.pixel_size == pytest.approx(2e-4)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (b"short", {}, "truncated"),
        (zlib.compress(counts().tobytes())[:500], {"CompressedData": True}, "truncated"),
        (b"not zlib", {"CompressedData": True}, "damaged"),
        (None, {"ElementType": "MET_OTHER"}, "damaged"),
        (None, {"DimSize": "64 3 9000000"}, "the limit is"),
        (None, {"ElementNumberOfChannels": 3}, "several channels"),
        (None, {"name": "gone.bin"}, "does not lie beside it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_metaimage_that_cannot_be_read_says_why(tmp_path, content, keys, message):
    with pytest.raises((ValueError, OSError), match=message):
        open_scan(metaimage(tmp_path / "s.mha", counts(), content, **keys), **HALF)


def test_the_advice_for_a_metaimage_of_many_files_works(tmp_path):
    for number, frame in enumerate(counts()):
        frame.tofile(tmp_path / f"s_{number:03}.img")
    with pytest.raises(ValueError, match="--raw-shape") as refusal:
        open_scan(metaimage(tmp_path / "s.mhd", counts(), name="s_%03d.img 0 29 1"))
    rows, columns, _, kind = shlex.split(str(refusal.value).partition("--raw-shape")[2].rstrip("."))
    assert_reads(tmp_path, raw_shape=(int(rows), int(columns)), raw_type=kind, **HALF, **LEVELS)


@pytest.mark.parametrize(("channels", "planes"), [(3, "contig"), (4, "contig"), (3, "separate")])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_rgb_tiffs_whose_channels_agree(tmp_path, channels, planes, compression):
    stack = np.stack([counts()] * 3 + [0 * counts() + 65535] * (channels - 3), 3 if planes == "contig" else 1)
    settings = {"photometric": "rgb", "planarconfig": planes, "compression": compression}
    (folder := tmp_path / "scan").mkdir()
    for number, frame in enumerate(stack):
        tifffile.imwrite(folder / f"{number}.tif", frame, **settings)
    tifffile.imwrite(tmp_path / "s.tif", stack, **settings)
    for place in (folder, tmp_path / "s.tif"):
        assert "Warning" not in assert_reads(place, **HALF, **LEVELS)
    stack[5, 1, 1, 1] += 1
    tifffile.imwrite(tmp_path / "s.tif", stack, **settings)
    with pytest.raises(ValueError, match="colour"):
        open_scan(tmp_path / "s.tif", **HALF, **LEVELS)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_frames(tmp_path, mode):
    views = np.rint(240 * np.exp(-integrals())).astype("u1")
    for name, frame in [*enumerate(views), ("flat", np.full((3, WIDTH), 240, "u1"))]:
        Image.fromarray(frame).convert(mode).save(tmp_path / f"{name}.JPG", quality=100)
    notes = assert_reads(tmp_path, tolerance=0.04, **HALF)
    assert "JPEG keeps 8 bits" in notes and "Warning" not in notes
