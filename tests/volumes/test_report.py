"""The web page on a reconstruction."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from discs import disc_sinogram, half_turn
from io_scans import write_without_flats
from PIL import Image

from fcdm_diffusers import reconstruct_scan
from fcdm_diffusers.volumes.report import page


class Parsed(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        sources = [
            attributes["src"].removeprefix("data:image/png;base64,") for tag, attributes in self.tags if tag == "img"
        ]
        return [np.asarray(Image.open(io.BytesIO(base64.b64decode(source))), float) for source in sources]


def test_the_report_shows_the_slices_and_all_that_was_said(tmp_path):
    views = disc_sinogram(half_turn(24), 48, noise=0.01)[:, None] * np.linspace(0.5, 1, 4, dtype="f4")[:, None]
    scan, said = write_without_flats(tmp_path / "a&amp;b.h5", views, np.rad2deg(half_turn(24))), []
    options = {"std": True, "size": 24, "rounds": 1, "workers": 1, "report": tmp_path / "r.html", "log": said.append}
    with pytest.warns(UserWarning, match="cut off"):
        found = reconstruct_scan(scan, tmp_path / "out.npy", **options)
    report, slices = Parsed((tmp_path / "r.html").read_text("utf-8")), np.load(tmp_path / "out.npy")
    lines = [
        *"\n".join(said[:-2]).replace(f"{tmp_path}/", "").splitlines(),
        *found["warnings"],
        f"{found['self_check']['psnr']:.1f} dB",
    ]
    assert all(line in report.text for line in lines) and "a&amp;b.h5" in report.text
    pictures = report.pictures()
    for shown, measured in zip(pictures[9:], (views[0], views[:, 2], views[:, 2]), strict=True):
        assert np.corrcoef(shown.ravel(), measured.ravel())[0, 1] > 0.995
    for index, cut in enumerate([slices[2], slices[:, 12], slices[:, :, 12]]):
        ours, plain, errors = pictures[3 * index : 3 * index + 3]
        likeness = np.corrcoef([cut.ravel(), ours.ravel(), plain.ravel()])[0]
        assert likeness[1] > 0.995 and 0.7 < likeness[2] < likeness[1] and errors.shape == cut.shape


def test_names_and_metadata_stay_text_and_shifts_are_drawn():
    odd = '<b title="x">R&D</b> \udcff'
    details = {"values": odd, "voxel_size_um": None, "self_check": {}, "settings": {odd: odd}}
    details["calibration"] = {"corrections": [{"text": odd}], "misfit": {"before": 0.1, "after": 0.002, "noise": 0.003}}
    details["shifts"] = [[1, 0], [-1, 0.5], [0, 0]]
    report = Parsed(
        page(odd, {odd: odd}, {odd: [np.eye(4)] * 3}, None, {odd: np.eye(4)}, details, [odd], [odd]).encode().decode()
    )
    tags = [tag for tag, _ in report.tags]
    assert "b" not in tags and report.text.count(odd[:-1]) == 12 and tags.count("polyline") == 2
    assert "across the axis: 0.82 RMS" in report.text
