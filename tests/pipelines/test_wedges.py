"""Limited-angle scans: the rounds that fill a missing wedge, in every geometry."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from discs import decibels
from scipy.ndimage import gaussian_filter

from fcdm_diffusers.geometry.wedge import Arc
from fcdm_diffusers.physics import ConeBeam, ConeProjector, FanBeam, Geometry, NufftProjector
from fcdm_diffusers.physics.operators import make_projector
from fcdm_diffusers.physics.resampling import resized, turned

pytestmark = pytest.mark.filterwarnings("ignore:No view covers")


def part(size=64):
    """A block with two holes, whose sides face every way."""
    y, x = (np.mgrid[:size, :size] - (size - 1) / 2) * (64 / size)
    body = np.max([x * np.cos(side) + y * np.sin(side) for side in np.arange(6) * np.pi / 3 + 0.2], 0) < 22
    holes = (np.hypot(x - 8, y + 5) < 6) | (np.hypot(x + 9, y - 7) < 5)
    return gaussian_filter((body & ~holes).astype(np.float32), 0.8) * (2 / size)


def arc(start, degrees, views=50):
    return np.deg2rad(start + np.linspace(0, degrees, views))


def noisy(views):
    return views.numpy() + np.random.default_rng(0).normal(0, 0.003, views.shape).astype(np.float32)


@pytest.fixture(scope="module")
def plain(pipe):
    """The model without its network for wedges, as an older checkpoint is."""
    without = deepcopy(pipe)
    without.prior.wedge = None
    return without


@pytest.mark.parametrize(("start", "middle"), [(0, 40), (150, 10), (-130, 90), (320, 0)])
def test_an_arc_is_found_wherever_it_lies(start, middle):
    for angles in (arc(start, 80), arc(start, 80)[::-1], np.r_[arc(start, 80), arc(start + 180, 80)]):
        found = Arc.of(angles)
        assert np.rad2deg(found.width) == pytest.approx(80)
        assert np.sin(found.middle - np.deg2rad(middle)) == pytest.approx(0, abs=1e-9)
    assert Arc.of(arc(start, 170)) is None


@pytest.mark.parametrize("angle", [0.3, -1.2, 2.0, np.pi / 4])
def test_a_turned_slice_shows_another_view_and_turns_back(angle):
    image = torch.from_numpy(part())
    seen, wanted = NufftProjector([0.0], 64).project(turned(image, -angle)), NufftProjector([angle], 64).project(image)
    assert (seen - wanted).norm() < 2e-3 * wanted.norm()
    assert (turned(turned(image, angle), -angle) - image).norm() < 1e-2 * image.norm()


def test_resizing_keeps_the_level_and_can_be_undone():
    image = torch.from_numpy(part())
    assert float(resized(image, 40).mean()) == pytest.approx(float(image.mean()), rel=1e-4)
    torch.testing.assert_close(resized(resized(image, 100), 64), image)


@pytest.mark.parametrize(
    ("start", "degrees", "size", "beam"),
    [(-45, 90, 64, None), (20, 60, 64, None), (100, 100, 64, None), (10, 90, 64, FanBeam(1, 1, 0.004, -1))]
    + [(70, 90, 200, None)],
)
def test_the_wedge_is_filled(pipe, plain, start, degrees, size, beam):
    angles, truth = arc(start, degrees), part(size)
    views = noisy(make_projector(angles, size, (size - 1) / 2, size, 1.0, beam).project(torch.from_numpy(truth)))
    ours, usual = (
        decibels(model.reconstruct(views, angles=angles, center=(size - 1) / 2, beam=beam).images, truth)
        for model in (pipe, plain)
    )
    assert ours > usual + 3


def test_a_cone_gains_as_a_circle_and_as_vectors(pipe, plain):
    angles, beam = arc(25, 80, 30), ConeBeam(200, 200, 1, sense=1)
    truth = part(48) * np.array([0, 0, 1, 1, 1, 1, 0, 0], np.float32)[:, None, None]
    views = noisy(ConeProjector(angles, 48, beam=beam).project(torch.from_numpy(truth)))
    circle = Geometry.circular(angles, 8, 48, 23.5, beam)
    vectors = Geometry.from_vectors(circle.vectors, 8, 48, shape=truth.shape, voxel_size=1)
    usual = decibels(plain.reconstruct(views, geometry=circle).images[4], truth[4])
    for geometry in (circle, vectors):
        assert decibels(pipe.reconstruct(views, geometry=geometry).images[4], truth[4]) > usual + 3


def test_the_views_in_the_gap_gain_too(pipe, plain):
    every = arc(10, 178, 90)
    full = NufftProjector(every, 64).project(torch.from_numpy(part()))
    ours, usual = (
        model(noisy(full[:45]), angles=every[:45], center=31.5, target_angles=every).sinograms[45:]
        for model in (pipe, plain)
    )
    assert decibels(ours, full[45:].numpy()) > decibels(usual, full[45:].numpy()) + 3


def test_the_diffusion_gains_in_a_gap_that_the_slice_fills_well(pipe):
    """Offered an interpolation all across the gap, it gains less than 2 dB."""
    every, block = arc(-45, 178, 90), np.pad(np.ones((20, 44), np.float32), [(22, 22), (10, 10)]) / 32
    full = NufftProjector(every, 64).project(turned(torch.from_numpy(gaussian_filter(block, 0.8)), np.pi / 4))
    given = {"angles": every[:60], "center": 31.5, "target_angles": every}
    without, diffused = (pipe(noisy(full[:60]), **given, num_inference_steps=n).sinograms[60:] for n in (0, 1))
    assert decibels(diffused, full[60:].numpy()) > decibels(without, full[60:].numpy()) + 3


def test_error_bars_are_large_on_edges_that_no_view_looks_along(pipe):
    angles, truth = arc(30, 60), part()
    views = noisy(NufftProjector(angles, 64).project(torch.from_numpy(truth)))
    out = pipe.reconstruct(views, angles=angles, center=31.5, return_std=True)
    down, right = np.gradient(truth)
    edge, off = np.hypot(down, right) > 0.2 * truth.max(), np.abs(np.sin(np.arctan2(-down, right) - angles.mean()))
    unseen, seen = edge & (off > 0.85), edge & (off < 0.4)
    assert out.std[unseen].mean() > 1.5 * out.std[seen].mean()
    assert (np.abs(out.images - truth) < 1.645 * out.std)[unseen].mean() > 0.75


def test_a_half_turn_does_not_meet_the_network_for_wedges(pipe, plain):
    views = noisy(NufftProjector(angles := arc(0, 174, 30), 64).project(torch.from_numpy(part())))
    assert np.array_equal(*(model.reconstruct(views, angles=angles, center=31.5).images for model in (pipe, plain)))
