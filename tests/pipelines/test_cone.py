import numpy as np
import pytest
import torch
from balls import ball_volume, cone_of, cone_views
from discs import decibels
from fan_discs import scan_arc
from threads import torch_threads

from fcdm_diffusers.evaluation import self_check
from fcdm_diffusers.physics import ConeBeam, Geometry
from fcdm_diffusers.physics.resampling import on_grid
from fcdm_diffusers.physics.volume import cone_grid, grid, tv
from fcdm_diffusers.physics.volume.solver import VolumeSolver
from fcdm_diffusers.physics.volume.stacks import HeldStack, ThreadedWorkspace, Workspace

pytestmark = pytest.mark.filterwarnings("ignore:Too few rays")
ROWS, COLUMNS, ANGLES = 22, 48, scan_arc(23, 360)
BEAM = cone_of(40, COLUMNS, source_row=3.0, sense=-1)
VIEWS, TRUTH = cone_views(ANGLES, ROWS, COLUMNS, BEAM, noise=0.004), ball_volume(np.arange(ROWS) - 3, COLUMNS)
GIVEN = {"angles": ANGLES, "center": 23.5, "beam": BEAM}


def solver_of(views, angles, center, beam, **more):
    return VolumeSolver(torch.tensor(views), Geometry.circular(angles, *views.shape[::2], center, beam), **more)


@pytest.fixture(scope="module")
def solved(pipe):
    with pytest.warns(UserWarning, match=r"Too few rays reach the slices \d+:22"):
        return pipe.reconstruct(VIEWS, **GIVEN, return_std=True)


def test_slices_far_from_the_plane_of_the_source_are_much_better_than_fans(pipe, solved):
    fans = pipe.reconstruct(VIEWS[11:16], **GIVEN | {"beam": BEAM.fan}, adjacent=True).images
    assert decibels(solved.images[11:16], TRUTH[11:16]) > max(32, decibels(fans, TRUTH[11:16]) + 2.5)


@pytest.mark.parametrize(("gain", "most_lost"), [(0, 1), (0.3, 3.5)], ids=["stuck", "weak"])
def test_a_faulty_column_leaves_no_ring(pipe, solved, gain, most_lost):
    faulty = pipe.reconstruct(np.where(np.arange(COLUMNS) == 15, gain * VIEWS, VIEWS), **GIVEN).images
    assert decibels(faulty[2:16], TRUTH[2:16]) > decibels(solved.images[2:16], TRUTH[2:16]) - most_lost


def test_error_bars_grow_where_rays_are_few(solved):
    assert np.sqrt(np.mean(solved.std[-1] ** 2)) > 1.5 * np.sqrt(np.mean(solved.std[5:8] ** 2))
    assert (np.abs(solved.images - TRUTH) < 1.645 * solved.std)[TRUTH > 0].mean() > 0.7


def test_a_run_of_rows_reads_what_it_needs_and_no_more(pipe):
    tall, read = cone_views(ANGLES, 60, COLUMNS, BEAM, noise=0.004), []
    stream = pipe.stream(
        lambda row: read.append(row) or tall[row], range(11, 13), 60, ANGLES, 23.5, slices=True, beam=BEAM
    )
    assert decibels(np.stack([image for image, _ in stream]), TRUTH[11:13]) > 32
    assert 16 < max(read) < 40


def test_filled_views_keep_the_measured_pixels_and_have_error_bars(pipe):
    dense, gaps = scan_arc(46, 360), np.zeros((23, COLUMNS), bool)
    gaps[:, 30] = gaps[4:9, 10:14] = True
    exact = cone_views(dense, ROWS, COLUMNS, BEAM, noise=0.004)
    given = np.where(gaps, np.nan, exact[:, ::2])
    out = pipe(given, gaps, ANGLES, beam=BEAM, center=23.5, target_angles=dense, return_std=True)
    assert np.array_equal(out.sinograms[:, ::2][:, ~gaps], given[:, ~gaps])
    lines = (exact[:, ::2] + np.roll(exact[:, ::2], -1, 1)) / 2
    assert decibels(out.sinograms[:, 1::2], exact[:, 1::2]) > decibels(lines, exact[:, 1::2]) + 6
    assert 0.75 < (np.abs(out.sinograms - exact) < 1.645 * out.std)[:, 1::2].mean() < 0.995


def test_the_self_check_solves_its_rows_together(pipe):
    check = self_check(pipe, VIEWS[6:18], ANGLES, 23.5, beam=BEAM.cropped(6, ROWS))
    assert check.psnr > check.linear_psnr + 6 and not check.warnings


def test_a_flat_cone_is_a_stack_of_fans(pipe):
    beam = cone_of(20, COLUMNS)
    views, given = cone_views(ANGLES, 3, COLUMNS, beam, noise=0.004), {"angles": ANGLES, "center": 23.5}
    fans = pipe.reconstruct(views, **given, beam=beam.fan, adjacent=True).images
    assert np.array_equal(pipe.reconstruct(views, **given, beam=beam).images, fans)


@pytest.mark.parametrize("kind", ["offset detector", "table moved sideways", "the same as a fan"])
def test_an_axis_near_an_edge_gives_the_whole_field(pipe, kind):
    beam, angles = cone_of(25, 48, source_column=None if kind == "offset detector" else 15.5), scan_arc(47, 360)
    rows = 1 if kind == "the same as a fan" else 7
    views = cone_views(angles, rows, 32, beam, 7.0, 48, noise=0.004)
    images = pipe.reconstruct(views, angles=angles, center=7.0, beam=beam if rows > 1 else beam.fan, size=48).images
    assert decibels(images, ball_volume(np.arange(rows) - rows // 2, 48)) > 31


@pytest.mark.parametrize(
    ("angles", "views"),
    [
        (scan_arc(24, 360) + 5, 6),
        ((scan_arc(22, 360) + 5) % (2 * np.pi), 11),
        (ANGLES, 23),
        (scan_arc(24, 250), 24),
        (scan_arc(24, 360) + 0.01 * (np.arange(24) == 7), 24),
    ],
    ids=["quarters", "halves", "odd", "short", "uneven"],
)
@pytest.mark.parametrize("center", [23.5, 12.2])
def test_stripes_are_back_projected_from_one_sector_only_if_the_others_are_alike(angles, views, center):
    cylinder = cone_grid.ConeGrid(Geometry.circular(angles, 6, COLUMNS, center, BEAM), 40, 1.0, torch.device("cpu"))
    stripes = torch.randn(6, COLUMNS, generator=torch.Generator().manual_seed(0))
    whole = cylinder.filter(stripes[:, None].expand(-1, len(angles), -1), range(6))
    sector = torch.stack([cylinder.filter_steady(stripes[row], row) for row in range(6)])
    expected = cylinder.backproject(Workspace(), HeldStack(whole, range(6))).values
    found = cylinder.backproject_steady(Workspace(), HeldStack(sector, range(6))).values
    assert sector.shape[1] == views and (found - expected).norm() < 1e-3 * expected.norm()


def test_a_start_from_a_quarter_of_many_views_at_a_time_is_as_good_as_from_half(monkeypatch):
    angles, scores = scan_arc(84, 360), []
    solver = solver_of(cone_views(angles, ROWS, COLUMNS, BEAM, noise=0.004), angles, 23.5, BEAM)
    for fewest in (tv._FEWEST_TO_QUARTER, 1000):
        monkeypatch.setattr(tv, "_FEWEST_TO_QUARTER", fewest)
        image = on_grid(solver.start().image.read(range(2, 16)), COLUMNS) * solver.found.contrast
        scores.append(decibels(image.numpy(), TRUTH[2:16]))
    assert scores[0] != scores[1] and scores[0] > max(28, scores[1] - 0.5)


def test_the_start_does_not_depend_on_the_slabs_or_the_units(monkeypatch):
    def start(scale):
        solver = solver_of(VIEWS * np.float32(scale), ANGLES, 23.5, BEAM)
        return solver.start().image.read(solver.slices)

    whole = start(1.0)
    for module in (grid, cone_grid):
        monkeypatch.setattr(module, "slab_height", lambda values: 7)
    monkeypatch.setattr(grid, "piece_height", lambda values: 3)
    torch.testing.assert_close(start(1000.0), whole, rtol=0, atol=2e-3 * float(whole.max()))


@pytest.mark.parametrize("temperature", [0.0, 1.0], ids=["in any order", "from one generator"])
def test_threads_change_no_view(pipe, temperature):
    def filled(threads):
        how = {"target_angles": ANGLES + 0.1, "temperature": temperature, "generator": torch.Generator().manual_seed(0)}
        with torch_threads(threads):
            return pipe(VIEWS[:9], **GIVEN, **how).sinograms

    np.testing.assert_allclose(filled(3), filled(1), rtol=0, atol=1e-3 * VIEWS.max())


@pytest.mark.parametrize("cells", [range(-3, 20), range(5, 7), range(1)])
def test_a_threaded_pass_makes_what_a_plain_one_does_and_hands_on_errors(cells):
    def task(part):
        return [torch.tensor(part)[:, None] * torch.ones(3), torch.tensor(part) ** 2]

    with torch_threads(3):
        plain, threaded = (work.make(task, cells, 4, 2) for work in (Workspace(), ThreadedWorkspace()))
        assert all(torch.equal(one.read(cells), other.read(cells)) for one, other in zip(plain, threaded, strict=True))
        with pytest.raises(ZeroDivisionError):
            ThreadedWorkspace().make(lambda part: [1 / (cells[-1] not in part) * torch.ones(len(part))], cells, 4)
        assert torch.get_num_threads() == 3


def test_the_start_bears_stripes_zingers_wide_voxels_and_an_object_wider_than_the_detector():
    beam, rng = cone_of(25, 64), np.random.default_rng(0)
    views = cone_views(ANGLES, 12, 64, beam, 26.0, 100, noise=0.004)
    stripes = (rng.random((12, 1, 64)) < 0.05) & (np.arange(64) > 28)  # A pair about the axis would be a true tube.
    views += 0.3 * stripes + 3.0 * (rng.random(views.shape) < 0.001)
    solver = solver_of(views, ANGLES, 26.0, beam, pixel=1.5)
    size, image = solver.grid.size, solver.start().image.read(range(12)).numpy() * solver.found.contrast
    inner = np.s_[:, size // 2 - 14 : size // 2 + 14, size // 2 - 14 : size // 2 + 14]
    error = (image - ball_volume(np.arange(12) - 5.5, size, 100, 1.5))[inner]
    assert error.std() < 0.015 * 3.6 / 100


@pytest.mark.parametrize(
    ("beam", "center", "message"),
    [
        (ConeBeam(10, 20, 1), 23.5, "source would lie inside the object"),
        (ConeBeam(100, 300, 50), 23.5, "one unit"),
        (ConeBeam(100, 300, 1, source_row=900), 23.5, "source_row 900 lies far off"),
        (ConeBeam(100, 300, 1, source_column=900), 23.5, "source_column 900 lies far off"),
        (BEAM, np.linspace(23, 24, ROWS), "one center for all rows"),
    ],
)
def test_a_geometry_that_cannot_be_is_refused(pipe, beam, center, message):
    with pytest.raises(ValueError, match=message):
        pipe.reconstruct(VIEWS, angles=ANGLES, center=center, beam=beam)
