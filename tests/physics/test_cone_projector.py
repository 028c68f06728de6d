from dataclasses import replace

import numpy as np
import pytest
import torch
from balls import ball_volume, cone_of, cone_views
from discs import decibels, disc_image
from fan_discs import scan_arc
from threads import torch_threads

from fcdm_diffusers.physics import ConeBeam, ConeProjector, FanProjector, fbp


def any_geometry(seed):
    """Among them wide cones, sources beside the detector, and volumes that reach the source."""
    rng = np.random.default_rng(seed)
    views, columns, size, rows, first, count = rng.integers([1, 8, 8, 1, -8, 1], [6, 50, 40, 45, 8, 45]).tolist()
    places = {"source_row": rng.uniform(-5, rows + 5), "source_column": rng.uniform(0, columns)}
    beam = cone_of(rng.uniform(2, 70), columns, sense=int(rng.choice([1, -1])), **places)
    geometry = rng.uniform(-7, 7, views), columns, rng.uniform(0, columns), size, rng.uniform(0.5, 3)
    projector = ConeProjector(*geometry, beam=beam, rows=rows, slices=range(first, first + count))
    return projector, *(torch.tensor(rng.normal(size=shape)) for shape in [(count, size, size), (rows, views, columns)])


@pytest.mark.parametrize("seed", range(24))
def test_backprojection_is_the_adjoint_and_the_tuned_form_is_the_plain_one(seed):
    projector, x, y = any_geometry(seed)
    views, volume = projector.project(x), projector.backproject(y)  # Doubles take the plain form.
    torch.testing.assert_close((views * y).sum(), (x * volume).sum())
    for tuned, plain in [(projector.project(x.float()), views), (projector.backproject(y.float()), volume)]:
        torch.testing.assert_close(tuned.double(), plain, rtol=0, atol=2e-4 * float(plain.abs().max()))


@pytest.mark.parametrize("depth", [0.5, 0.51, 0.52, 0.54, 0.58, 1.0, 1.74, 1.86, 1.93, 1.99])
def test_both_forms_agree_where_a_slice_covers_half_a_row_or_two(depth):
    beam, rng = ConeBeam(200, 200, 1, sense=1), np.random.default_rng(0)
    size, pixel = (2, 400 * abs(depth - 1)) if depth != 1 else (2, 1.0)
    projector = ConeProjector([0.0], 700, size=size, pixel=pixel, beam=beam, rows=70, slices=range(-30, 100))
    x, y = torch.tensor(rng.normal(size=(130, size, size))), torch.tensor(rng.normal(size=(70, 1, 700)))
    for call, given in [(projector.project, x), (projector.backproject, y)]:
        plain = call(given)
        assert plain.any()
        torch.testing.assert_close(call(given.float()).double(), plain, rtol=0, atol=2e-4 * float(plain.abs().max()))


def test_the_gradient_is_the_adjoint_and_volumes_come_in_batches():
    projector, x, y = any_geometry(1)
    both = torch.stack([x, 2 * x]).float().requires_grad_()
    (projector.project(both) * y.float()).sum().backward()
    torch.testing.assert_close(both.grad[1], projector.backproject(y.float()))


def test_slabs_sum_to_the_whole_and_threads_change_nothing():
    projector = ConeProjector(scan_arc(5, 360), 24, beam=cone_of(30, 24, source_row=100), rows=300)
    volume = torch.rand(300, 24, 24, generator=torch.Generator().manual_seed(0))
    whole, rows = projector.project(volume), range(230, 250)
    crossed = projector.slices_crossed(rows)
    slabs = [range(crossed.start, 240), range(240, min(crossed.stop, 300))]
    parts = [projector.between(slab, rows).project(volume[slab.start : slab.stop]) for slab in slabs]
    torch.testing.assert_close(sum(parts), whole[230:250], rtol=1e-4, atol=1e-3)
    back = projector.backproject(whole)
    with torch_threads(3):
        assert torch.equal(projector.project(volume), whole) and torch.equal(projector.backproject(whole), back)


@pytest.mark.parametrize(
    "more", [{}, {"sense": -1, "source_row": 5.3}, {"source_column": 20.0}, {"sense": -1, "source_column": 70.0}]
)
@pytest.mark.parametrize("pixel", [1.0, 1.3])
def test_balls_project_to_their_chords(more, pixel):
    beam, angles, size, slices = cone_of(30, 80, **more), np.array([0, 0.4, np.pi / 4, 2.2, 4]), 64, range(-12, 52)
    projector = ConeProjector(angles, 80, 41.2, size, pixel, beam=beam, rows=40, slices=slices)
    volume = torch.tensor(ball_volume(np.array(slices) - beam.level(40), size, 80, pixel))
    assert decibels(projector.project(volume), cone_views(angles, 40, 80, beam, 41.2)) > 44


def test_the_plane_of_the_source_is_a_fan():
    beam, angles, image = cone_of(35, 96, sense=-1), scan_arc(16, 360), torch.tensor(disc_image(96))
    cone = ConeProjector(angles, 96, 50.2, beam=beam).project(image.expand(5, -1, -1))
    assert decibels(cone[2], FanProjector(angles, 96, 50.2, beam=beam.fan).project(image).numpy()) > 50


@pytest.mark.parametrize(
    ("degrees", "columns", "center", "more"),
    [(360, 64, 32.7, {}), (215, 64, 31.0, {"sense": -1}), (360, 40, 7.0, {}), (360, 44, 36.0, {"source_column": 21.5})],
    ids=["full turn", "short scan", "offset detector", "table moved sideways"],
)
def test_fdk_gives_the_attenuation(degrees, columns, center, more):
    beam, angles = cone_of(20, 64, **more), scan_arc(150, degrees)
    views = torch.tensor(cone_views(angles, 31, columns, beam, center, 64))
    slices = ConeProjector(angles, columns, center, 64, beam=beam).fbp(views)[:, 12:52, 12:52]
    truth = ball_volume(np.arange(31) - 15, 64)[:, 12:52, 12:52]
    assert float(slices.mean()) == pytest.approx(truth.mean(), rel=0.01)
    assert decibels(slices, truth) > 35


def test_fbp_takes_a_cone_and_a_fan_on_a_moved_table():
    beam, angles = cone_of(20, 48, source_column=10), scan_arc(100, 360)
    views, truth = torch.tensor(cone_views(angles, 3, 48, beam)), ball_volume([0], 48)[0, 8:40, 8:40]
    assert decibels(fbp(views, angles, beam=beam)[1, 8:40, 8:40], truth) > 34
    assert decibels(fbp(views[1], angles, beam=beam.fan)[8:40, 8:40], truth) > 34


def test_a_cone_names_what_is_wrong_with_it():
    beam = ConeBeam(110, 300, 0.35, 4, 7, -1)
    assert (beam.source_row, beam.source_column, replace(beam, source_row=2).sense) == (4, 7, -1)
    with pytest.raises(ValueError, match="source_row must be a pixel's index"):
        ConeBeam(110, 300, 0.35, source_row=np.nan)
    with pytest.raises(ValueError, match="stack of 5 slices"):
        ConeProjector([0.0], 8, beam=beam, rows=5).project(torch.zeros(4, 8, 8))
