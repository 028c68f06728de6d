"""Other people's full scans and volumes, by their sources, and a cache of what is slow to make of them.

A scan is taken from `NAME.npz` in one of the `--scans` folders, or else made from its source's file. That file is
looked for in the same folders, and otherwise fetched into `--cache`.
"""

import argparse
import hashlib
import io
import json
import shutil
import subprocess
import sys
import tarfile
import urllib.request
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from PIL import Image
from scipy.io import loadmat

from fcdm_diffusers.geometry.angles import even_angles
from fcdm_diffusers.physics import FanBeam

VOLUMES = {"bone": "bone_128x128x128", "cement": "cement_128x128x128", "nerve": "NT_128x128x128"}
VOLUMES["shell"] = "shell_225x128x128"
_WHEEL = "qim3d-1.6.0-py3-none-any.whl"
_DIGESTS = {  # SHA-256, of the files that were at hand.
    _WHEEL: "91a99f3f7fac150dd07ed4d50b43e888e487755e202b8733de7a5908488d2487",
    "tooth.h5": "ab1d9bd073b7fb1beae4defa991c2a2626605c5cf1f4be0d0203656bc47b6489",
    "sinogram_360_neutron_image.tif": "22f6b1efa88c32f7b346a76a7b8e72e96b530a9ae8a946c287d4ba08eb7b2377",
}
_LENGTHS = [field.name for field in fields(FanBeam)[:3]]

Fetch = Callable[[str], Path]
Views = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class FullScan:
    sinogram: np.ndarray
    """Line integrals, `(views, columns)`."""
    angles: np.ndarray
    center: float
    beam: FanBeam | None = None


def _github(repository: str, commit: str, path: str) -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"


def _tooth(fetch: Fetch) -> Views:
    address = _github("tomopy/tomopy", "1fbed701748a55eadaa25b26b7d405f28decf249", "tomopy/data/tooth.h5")
    with h5py.File(fetch(address)) as file:
        counts, flats, darks = (file[f"exchange/{name}"][:, 0] for name in ("data", "data_white", "data_dark"))
        dark = darks.mean(0)
        return -np.log((counts - dark) / (flats.mean(0) - dark)), np.deg2rad(file["exchange/theta"][:])


def _tubes(fetch: Fetch) -> Views:
    """There is no flat, so the first columns stand for it. The last view repeats the first."""
    path = "data/sinogram_360_neutron_image.tif"
    counts = tifffile.imread(fetch(_github("nghia-vo/sarepy", "1990f24188de02a8ba35c98f3dd92b54b1f0fb29", path)))
    return -np.log(np.maximum(counts[:-1], 200) / counts[:, :30].mean()), even_angles(len(counts) - 1, 2 * np.pi)


def _fibres(fetch: Fetch) -> Views:
    address = _github("effepivi/tomography-ART", "09a7de45b3f528976775a7564c014e7d3414d1a5", "data/ESRF/sinogram.tif")
    return (sinogram := tifffile.imread(fetch(address))), even_angles(len(sinogram))


def _dendrites(fetch: Fetch) -> Views:
    address = _github("dkazanc/ToMoBAR", "885afb46d7ce0490c38d0d5bfa9d39a7f1f81958", "data/RealDataDend.mat")
    file = loadmat(fetch(address))
    return file["sinoRD"].T, file["anglesRad"].ravel()


def _basalt(fetch: Fetch) -> Views:
    repository = "TomographicImaging/CCPi-Regularisation-Toolkit"
    file = loadmat(fetch(_github(repository, "b325933591cd1d0d534a90ad5a417c2d03a0c6f3", "data/sino_basalt.mat")))
    return file["sino_basalt"].T, file["angles"].ravel()


def _cell(fetch: Fetch) -> Views:
    """The middle row of a series of phase images, in qpimage's layout."""
    path = "examples/data/qlsi_3d_hl60-cell_A140.tar.lzma"
    with tarfile.open(fetch(_github("RI-imaging/ODTbrain", "1b95e2108c98204b4a67f1578ba894af57640eca", path))) as tar:
        series, angles = (io.BytesIO(tar.extractfile(name).read()) for name in ("series.h5", "angles.txt"))  # type: ignore[union-attr]
    with h5py.File(series) as file:
        phases = [file[f"qpi_{view}/phase"] for view in range(len(file))]
        images = np.stack([one["raw"][:] - sum(part[:] for part in one["bg_data"].values()) for one in phases])
    return images[:, images.shape[1] // 2], (turned := np.loadtxt(angles)) - turned[0]


def _walnut(fetch: Fetch) -> Views:
    address = _github("kbredies/gratopy", "5b9ad0ea4530bfe882ad8fb708c7478be7ca1a0a", "tests/walnut_sinogram.png")
    return np.asarray(Image.open(fetch(address)))[::-1].T / 65535, even_angles(120, 2 * np.pi)


def _disc(fetch: Fetch) -> Views:
    file = loadmat(fetch("https://zenodo.org/records/8041800/files/htc2022_solid_disc_full.mat"))
    return file["CtDataFull"][0, 0]["sinogram"][:720], even_angles(720, 2 * np.pi)


def _molar(fetch: Fetch) -> Views:
    """The middle row of every fourth of 1,200 frames. There is no flat, so the outer columns stand for it."""
    folder = _github("Elfansoer/xray-tomography", "1a876b9ff867b6a9d8e01043608ca87746b415c7", "geraham")
    frames = [np.atleast_3d(np.asarray(Image.open(fetch(f"{folder}/geraham_{n:04}.png")))) for n in range(0, 1200, 4)]
    counts = np.stack([frame[len(frame) // 2, :, 0] for frame in frames])
    return -np.log(np.maximum(counts, 1) / np.median(counts[:, [0, 1, -2, -1]])), even_angles(300, np.deg2rad(240))


# How to read each, its shape, its axis, and its fan. The axes and the molar's fan were fitted.
SCANS: dict[str, tuple[Callable[[Fetch], Views], tuple[int, int], float, FanBeam | None]] = {
    "basalt": (_basalt, (530, 627), 313.0, None),
    "cell": (_cell, (140, 140), 69.5, None),
    "dendrites": (_dendrites, (360, 1260), 629.5, None),
    "fibres": (_fibres, (900, 1024), 511.4, None),
    "tooth": (_tooth, (181, 640), 295.9, None),
    "tubes": (_tubes, (458, 503), 245.2, None),
    "disc": (_disc, (720, 560), 279.6, FanBeam(410.66, 553.74, 0.2)),
    "molar": (_molar, (300, 150), 73.83, FanBeam(477, 477, 1)),
    "walnut": (_walnut, (120, 328), 164.27, FanBeam(110, 300, 0.35)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", default="fcdm-small", help="as for fcdm inpaint")
    add("--scans", type=Path, nargs="+", default=[], metavar="DIR", help="folders with scans that need no fetching")
    add("--cache", type=Path, default=Path.home() / ".cache/fcdm-benchmarks", help="for downloads and peers' results")


@dataclass(frozen=True)
class Store:
    folders: tuple[Path, ...]
    cache: Path

    def scan(self, name: str) -> FullScan:
        """An `.npz` holds `sinogram`, `angles` in radians and `center`, and for a fan `FanBeam`'s three lengths."""
        if (path := self._find(f"{name}.npz")) is not None:
            with np.load(path) as file:
                lengths: dict[str, Any] = {key: float(file[key]) for key in _LENGTHS if key in file}
                beam = FanBeam(**lengths) if lengths else None
                return FullScan(file["sinogram"].astype(np.float32), file["angles"], float(file["center"]), beam)
        if name not in SCANS:
            sys.exit(f"There is no {name}.npz in --scans, and the public scans are {', '.join(SCANS)}.")
        read, shape, center, beam = SCANS[name]
        sinogram, angles = read(self._fetch)
        sinogram = sinogram.T if sinogram.shape != shape else sinogram
        if sinogram.shape != shape or len(angles) != len(sinogram):
            sys.exit(f"The source of {name} gave {len(angles)} angles and views of {sinogram.T.shape}, not {shape}.")
        return FullScan(sinogram.astype(np.float32), angles.astype(np.float64), center, beam)

    def volume(self, name: str) -> np.ndarray:
        """One of the micro-CT volumes in the wheel of qim3d, which is fetched but not installed."""
        if self._find(_WHEEL) is None:
            words = "-m pip download -q --no-deps --only-binary :all: --python-version 3.12 qim3d==1.6.0 -d"
            subprocess.run([sys.executable, *words.split(), self.cache], check=True)
        with zipfile.ZipFile(_checked(self._find(_WHEEL) or self.cache / _WHEEL)) as wheel:
            return tifffile.imread(io.BytesIO(wheel.read(f"qim3d/examples/{VOLUMES[name]}.tif")))

    def remembered(self, what: list[Any], arrays: list[np.ndarray], measure: Callable[[], float]) -> float:
        """`measure()`, or its result from an earlier run with the same `what` and `arrays`."""
        digest = hashlib.sha256(b"".join([repr(what).encode(), *(array.tobytes() for array in arrays)])).hexdigest()
        if not (path := self.cache / "peers" / f"{digest[:24]}.json").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps({"what": repr(what), "result": measure()}))
        return float(json.loads(path.read_text())["result"])

    def _find(self, name: str) -> Path | None:
        return next((folder / name for folder in [*self.folders, self.cache] if (folder / name).is_file()), None)

    def _fetch(self, address: str) -> Path:
        name = address.rpartition("/")[2]
        if (path := self._find(name)) is None:
            self.cache.mkdir(parents=True, exist_ok=True)
            draft = self.cache / f"{name}.draft"
            try:
                with urllib.request.urlopen(address, timeout=60) as source, draft.open("wb") as file:
                    shutil.copyfileobj(source, file)
            except OSError as error:
                sys.exit(f"{address} could not be fetched ({error}). Put {name} into a folder of --scans.")
            path = draft.replace(self.cache / name)
        return _checked(path)


def _checked(path: Path) -> Path:
    if path.name in _DIGESTS and hashlib.sha256(path.read_bytes()).hexdigest() != _DIGESTS[path.name]:
        sys.exit(f"{path} is not the file that the published figures are of. Remove it, and it is fetched again.")
    return path


def best_step(score: Callable[[int], float], start: int = 0, most: int = 8) -> float:
    """A peer's best score with hindsight, by climbing from `start` over whole steps of its regularisation."""
    scores = {start: score(start)}
    while True:
        best = max(scores, key=scores.__getitem__)
        untried = [step for step in (best + 1, best - 1) if step not in scores and abs(step - start) <= most]
        if not untried:
            return scores[best]
        scores[untried[0]] = score(untried[0])
