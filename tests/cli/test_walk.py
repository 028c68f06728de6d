"""The commands of the manual's walk, on a small folder as SkyScan writes them."""

import re
import shlex

import numpy as np
import pytest
import tifffile
from balls import ball_volume, cone_views
from discs import ROOT, decibels

from fcdm_diffusers.cli import main
from fcdm_diffusers.physics import ConeBeam

VIEWS, ROWS, COLUMNS, AIR = 30, 24, 64, 50_000
LOG = f"""[Acquisition]
Filename Prefix=rock_
Number of Files={VIEWS}
Number of Rows={ROWS}
Number of Columns={COLUMNS}
Image Pixel Size (um)=250
Object to Source (mm)=50
Camera to Source (mm)=200
Rotation Step (deg)={360 / VIEWS}
Reference Intensity={AIR}
"""


def test_the_walk_leads_to_the_object_in_real_units(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "rock").mkdir()
    (folder / "rock_.log").write_text(LOG)
    views = cone_views(np.arange(VIEWS) * 2 * np.pi / VIEWS, ROWS, COLUMNS, ConeBeam(50, 200, 1, sense=1))
    for number, frame in enumerate(np.random.default_rng(0).poisson(AIR * np.exp(-views.swapaxes(0, 1)))):
        tifffile.imwrite(folder / f"rock_{number:08}.tif", frame.astype("u2"))
    lines = re.findall(r"^fcdm (.*)", (ROOT / "docs/walk.md").read_text("utf-8"), re.M)
    assert len(lines) == 4 and all(main([*shlex.split(line), "--workers=1"]) == 0 for line in lines)

    assert tifffile.imread("look.tif").shape == (ROWS // 4, COLUMNS // 4, COLUMNS // 4)
    group = zarr.open_group("rock.ome.zarr", mode="r")
    (low, high), truth = group.attrs["fcdm"]["window"], ball_volume(np.arange(ROWS) - (ROWS - 1) / 2, COLUMNS) / 0.25
    volume = low + group["0"][:] * ((high - low) / 65535)
    # The scanner's convention for the sense of rotation may mirror the object.
    truth = max((truth, truth[:, ::-1], truth[:, :, ::-1]), key=lambda one: decibels(volume, one))
    ours, plain = (decibels(tifffile.imread(name), truth[14:18]) for name in ("part.tif", "part-fbp.tif"))
    assert decibels(volume, truth) > 33 and ours > plain + 3 > 25
    assert group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [250] * 3
    assert (tmp_path / "rock.html").exists() and (tmp_path / "rock.std.ome.zarr").is_dir()
