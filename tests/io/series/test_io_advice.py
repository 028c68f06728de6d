"""What a refusal tells the user to give opens the scan."""

import re
import shlex

import numpy as np
import pytest
import tifffile
from io_scans import DEGREES, assert_reads, counts, flats, integrals, write_tiffs

from fcdm_diffusers.io import open_scan

HALF = {"angle_range": (0, 180)}


def refusal(path, **options):
    with pytest.raises(ValueError) as error:
        open_scan(path, **options)
    return str(error.value)


@pytest.mark.parametrize(
    "names",
    [
        ("scan_{:04}", "scan_b_{:04}"),
        ("scan_{:04}", "scan_{:04}_b"),
        ("scan{}", "scanb{}"),
        ("{:03}", "other{:03}"),
        ("scan_{:04}", "scan_2_{:04}"),
        ("run1_{:03}", "run10_{:03}"),
        ("scan_{:03}", "scan_{:05}"),
        ("a/scan_{}", "b/scan_{}"),
        ("it's [1]_{}", "it's [1]_b_{}"),
        tuple(f"s{run}_{{:03}}" for run in range(1, 14)),
    ],
    ids=lambda names: names[1],
)
def test_the_suggested_pattern_opens_one_series(tmp_path, names):
    folder = tmp_path / "my scan [2]"
    for index, name in enumerate(names):
        views = counts(DEGREES + 50 * index)[: 29 if index else 30]
        home, _, name = name.rpartition("/")
        write_tiffs(folder / home, [f"{name.format(at)}.tif" for at in range(len(views))], data=views)
    (pattern,) = shlex.split(re.search(r"such as ('.*')[,.]", refusal(folder, **HALF))[1])
    assert_reads(pattern, **HALF)


def test_series_that_no_pattern_parts_are_to_be_moved(tmp_path):
    write_tiffs(tmp_path, [f"scan_{1700 + at}_{at % 15}.tif" for at in range(30)])
    assert "folder of their own" in refusal(tmp_path, **HALF)


def test_the_suggested_frames_are_one_turn_though_flats_come_first(tmp_path):
    turn = np.arange(40) * 9.0
    tifffile.imwrite(path := tmp_path / "s.tif", np.concatenate([flats(), counts(turn), counts(turn + 90)]))
    options = {"angle_range": (0, 720), "darks": 300}
    frames = re.search(r"--frames (\d+:\d+)", refusal(path, **options))[1]
    assert_reads(path, turn, integrals(turn), frames=frames, **options)
