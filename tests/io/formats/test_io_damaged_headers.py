"""Whatever a header claims, a small file takes little memory, and opens or is refused with a plain error."""

import re
import struct
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from io_scans import counts, open_quietly, write_without_flats
from lab_files import write_dicom, write_matlab, write_zarr
from PIL import Image
from scanner_files import xradia

DATA = counts()[::4]
TRIALS, MOST_BYTES = 30, 2**26


def edf(path):
    image = pytest.importorskip("fabio.edfimage").EdfImage(DATA[0])
    for frame in DATA[1:]:
        image.append_frame(data=frame)
    image.write(str(path))


WRITERS = {
    "s.tif": lambda path: tifffile.imwrite(path, DATA, photometric="minisblack"),
    "tiled.tif": lambda path: tifffile.imwrite(path, DATA, photometric="minisblack", compression="zlib", tile=(16, 16)),
    "s.npy": lambda path: np.save(path, DATA),
    "s.npz": lambda path: np.savez(path, data=DATA),
    "s.h5": lambda path: write_without_flats(path, DATA, None),
    "s.fits": lambda path: pytest.importorskip("astropy.io.fits").writeto(path, DATA),
    "s.edf": edf,
    "s.mrc": lambda path: pytest.importorskip("mrcfile").write(path, DATA),
    "s.txrm": lambda path: xradia(path, DATA, np.arange(8.0), **{"ReferenceData/Image": None}),
    "s.dcm": lambda path: write_dicom(path, DATA),
    "s.png": lambda path: Image.fromarray(DATA[:, 0]).save(path),
    "s.bmp": lambda path: Image.fromarray(np.uint8(DATA[:, 0] >> 8)).save(path),
    "s.mat": lambda path: write_matlab(path, 5, {"scan": {"data": DATA}}),
    "s.zarr": lambda path: write_zarr(path, {"data": DATA}),
}


def damaged(content, rng):
    """With one or two numbers made large: in text or in binary, and more often than not the frames' own sizes."""
    content = bytearray(content)
    for _ in range(rng.integers(1, 3)):
        large = int(rng.choice([30_000, 65_000, 190_000, 2**30, 2**31 - 1]))
        in_text = list(re.finditer(rb"(?<=[=(, \[]) *\d+ *(?=[;,)/\]\n])", content[:4000]))
        sizes = [found.start() for found in re.finditer(rb"[\x08\x03\x40]\0", content)]
        if in_text and rng.random() < 0.8:
            start, stop = in_text[rng.integers(len(in_text))].span()
            content[start:stop] = str(large).encode().rjust(stop - start)
        else:
            at = rng.choice(sizes) if sizes and rng.random() < 0.6 else 2 * rng.integers(min(len(content), 256) // 2)
            content[at : at + 4] = struct.pack(rng.choice(["<I", "<I", ">I"]), large)
    return content


def peak_of_opening(path):
    tracemalloc.start()
    try:
        with suppress(ValueError, OSError), open_quietly(path, angle_range=(0, 192), values="counts") as scan:
            scan.line_integrals(slice(0, 1))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_headers_take_no_memory(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    open_quietly(path, angle_range=(0, 192), values="counts").close()
    header = path / "data/zarr.json" if path.is_dir() else path
    content, rng = header.read_bytes(), np.random.default_rng(0)
    for trial in range(TRIALS):
        header.write_bytes(damaged(content, rng))
        assert peak_of_opening(path) < MOST_BYTES, trial


def test_the_claims_that_took_gigabytes_are_refused_by_name(tmp_path):
    for name in ("s.edf", "s.mrc"):
        WRITERS[name](tmp_path / name)
    first, second = (tmp_path / "s.edf").read_bytes(), (tmp_path / "s.mrc").read_bytes()
    (tmp_path / "s.edf").write_bytes(re.sub(rb"Size = 384 ", b"Size = 3500000000 ", first))
    (tmp_path / "s.mrc").write_bytes(second[:92] + struct.pack("<i", 2**31 - 1) + second[96:])
    xradia(tmp_path / "s.txrm", **{"ImageInfo/NoOfImages": np.uint32(190_000)})
    for path in tmp_path.iterdir():
        assert peak_of_opening(path) < MOST_BYTES
        with pytest.raises(OSError, match=f"{path.name} is damaged or truncated: its header announces"):
            open_quietly(path)
