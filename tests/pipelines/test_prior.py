"""What the slice prior adds to the pipeline: neighbours, denoising, slices, error bars, fans and missing pixels."""

from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from discs import ROOT, all_but_every, decibels, disc_image, disc_sinogram, half_turn
from fan_discs import fan_sinogram

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.simulation import demo_volume
from fcdm_diffusers.evaluation import self_check
from fcdm_diffusers.evaluation.baselines import linear
from fcdm_diffusers.geometry.angles import radii
from fcdm_diffusers.models import compiled_prior
from fcdm_diffusers.physics import FanBeam, FanProjector, fbp
from fcdm_diffusers.physics.interpolation import bridge_gaps
from fcdm_diffusers.physics.solver import SliceSolver
from fcdm_diffusers.physics.stripes import failing_pixels, find_stripes, one_sided, stuck_columns, without_rings
from fcdm_diffusers.recon import tiles
from fcdm_diffusers.recon.safety_net import CoarseTrial, lean_on_interpolation

COLUMNS, CENTER, ANGLES, MISSING = 64, 31.5, half_turn(96), all_but_every(4, 96)
CLEAN, TRUTH = disc_sinogram(ANGLES, COLUMNS), disc_image(COLUMNS) / COLUMNS
INSIDE = radii(COLUMNS) < 29


def noisy(rows, noise=0.04):
    return CLEAN + noise * np.random.default_rng(0).standard_normal((rows, *CLEAN.shape), np.float32)


def slice_decibels(views):
    return decibels(fbp(torch.tensor(views), ANGLES).numpy()[INSIDE], TRUTH[INSIDE])


def test_denoising_and_neighbours_each_improve_the_slice(pipe):
    plain, denoised, both = (
        pipe(noisy(5), MISSING, center=CENTER, **options).sinograms[2]
        for options in ({}, {"denoise": True}, {"denoise": True, "adjacent": True})
    )
    assert np.array_equal(plain[~MISSING], noisy(5)[2, ~MISSING]) and np.array_equal(plain[MISSING], denoised[MISSING])
    assert slice_decibels(plain) + 2 < slice_decibels(denoised) < slice_decibels(both) - 1


def test_more_rounds_give_a_better_fill(pipe):
    scan = demo_volume(np.random.default_rng(0), views=120, columns=128).middle()
    given = scan.sinogram, all_but_every(5, 120), scan.angles, scan.center
    first, all_of_them = (decibels(pipe(*given, rounds=n).sinograms, scan.sinogram) for n in (1, None))
    assert first + 0.5 < all_of_them


def test_further_rounds_repeat_the_later_ones_and_help_with_few_views(pipe):
    assert [pipe.prior.schedule(n) for n in (2, 5, 6, 9)] == [
        [0, 1],
        [0, 1, 2, 3, 4],
        [0, 1, 2, 3, 4, 4],
        [0, 1, 1, 2, 2, 3, 3, 4, 4],
    ]
    full = disc_sinogram(half_turn(120), 128, noise=0.002)
    usual, more = (decibels(pipe(full, all_but_every(20, 120), center=63.5, rounds=n)[0], full) for n in (5, 9))
    assert usual + 1 < more


def test_the_bundled_prior_fills_a_clean_scan_closely(pipe):
    full = disc_sinogram(half_turn(90), 64)
    assert decibels(pipe(full, all_but_every(5, 90)).sinograms, full) > 42


def test_a_detector_so_narrow_that_an_octave_of_the_misfit_is_empty(pipe):
    full = disc_sinogram(half_turn(8), 8)
    assert decibels(pipe(full, all_but_every(2, 8)).sinograms, full) > 22


def test_every_block_of_the_bundled_prior_does_work(pipe, monkeypatch):
    monkeypatch.setattr(compiled_prior, "suits", lambda *_: False)  # The loops call no hook.
    shares = []

    def note(block, given, out):
        shares.append(float((out - given[0]).std() / given[0].std()))

    blocks = [one for one in pipe.prior.rounds.modules() if hasattr(one, "threshold")]
    scan = demo_volume(np.random.default_rng(0), views=24, columns=48).middle()
    with ExitStack() as hooks:
        for block in blocks:
            hooks.enter_context(block.register_forward_hook(note))
        pipe.reconstruct(scan.sinogram, center=scan.center)
    assert len(shares) >= len(blocks) and min(shares) > 0.1


def test_repeated_and_blank_neighbours_count_as_absent(pipe):
    (row,) = noisy(1)
    alone = pipe(row, MISSING, center=CENTER).sinograms
    assert np.array_equal(pipe([row, row, 0 * row], MISSING, center=CENTER, adjacent=True).sinograms[1], alone)


def test_unrelated_neighbours_do_not_hurt(pipe):
    stack = np.stack([disc_sinogram(ANGLES + 2 * n, COLUMNS, zoom=1.2 - 0.15 * n, noise=0.01) for n in range(5)])
    stacked, alone = (pipe(stack, MISSING, center=CENTER, adjacent=flag).sinograms for flag in (True, False))
    assert (
        np.mean([decibels(a, full) - decibels(s, full) for a, s, full in zip(alone, stacked, stack, strict=True)]) < 0.2
    )


def test_a_streamed_row_does_not_depend_on_its_range_and_is_read_once(pipe):
    stack, centers, asked = noisy(13)[:, ~MISSING, 8:-8], 23.5 + 0.07 * np.arange(13), []
    options = {"target_angles": ANGLES, "adjacent": True, "rounds": 2}
    whole = pipe(stack, angles=ANGLES[~MISSING], center=centers, **options).sinograms

    def read(row):
        asked.append(row)
        return stack[row]

    for rows, reach in ((range(5, 7), range(1, 11)), (range(12, 13), range(8, 13)), (range(1), range(5))):
        asked.clear()
        streamed = [views for views, _ in pipe.stream(read, rows, 13, ANGLES[~MISSING], centers, **options)]
        assert np.array_equal(streamed, whole[rows]) and asked == list(reach)


def test_batches_give_what_single_rows_give(pipe):
    stack = np.r_[noisy(3), [0 * CLEAN, disc_sinogram(ANGLES, COLUMNS, zoom=0.5)]]
    one, many = (pipe(stack, MISSING, center=CENTER, adjacent=True, batch_size=size).sinograms for size in (1, 4))
    assert np.abs(one - many).max() < 0.01


def test_tiles_give_what_the_whole_slice_gives(pipe, monkeypatch):
    views = disc_sinogram(half_turn(40), 208, zoom=1.25, noise=0.01)
    whole = pipe.reconstruct(views, center=103.5, rounds=1).images
    monkeypatch.setattr(tiles, "_LONGEST", 112)
    assert decibels(pipe.reconstruct(views, center=103.5, rounds=1).images, whole) > 60


@pytest.mark.parametrize(("columns", "center"), [(64, 31.5), (75, 40.2), (700, 349.5)])
def test_slices_are_oriented_and_scaled_as_fbp_does(pipe, columns, center):
    image = pipe.reconstruct(1e3 * disc_sinogram(half_turn(40), columns, center), center=center).images
    assert image.shape == (columns, columns) and decibels(image * columns / 1e3, disc_image(columns)) > 36


@pytest.mark.parametrize("photons", [1e5, 3e3])
def test_error_bars_hold_for_views_and_slices(pipe, photons):
    scan, missing = demo_volume(np.random.default_rng(1), 3, 200, 128, photons), all_but_every(4, 200)
    given, options = (scan.sinograms, missing, scan.angles, scan.center), {"adjacent": True, "return_std": True}
    out = pipe(*given, **options)
    assert not out.std[:, ~missing].any()
    assert 0.8 < (np.abs(out.sinograms - scan.sinograms) <= 1.645 * out.std)[:, missing].mean() < 0.97
    out, truth = (
        pipe.reconstruct(*given, **options),
        fbp(torch.tensor(scan.flawless[0]), scan.angles, scan.center).numpy(),
    )
    body = (truth > 0.2 * truth.max()) & (radii(128) < 60)
    assert 0.75 < (np.abs(out.images - truth) <= 1.645 * out.std)[body].mean() < 0.97


def test_the_self_check_says_when_denoising_pays(pipe):
    quiet, loud = (self_check(pipe, noisy(1, n)[:, ~MISSING], ANGLES[~MISSING], CENTER, views=96) for n in (1e-4, 0.04))
    assert quiet.denoise_gain < 0.2 and loud.denoise_gain > 0.7 and len(loud.calibration) == 2


@pytest.mark.parametrize(("arc", "sense"), [(360, 1), (360, -1), (215, 1), (240, -1)])
def test_a_fan_beam_is_filled_whichever_way_it_turns(pipe, arc, sense):
    angles, missing = half_turn(150) * arc / 180, all_but_every(4, 150)
    full, beam = fan_sinogram(angles, 96, 49.2, FanBeam(90, 180, 1, sense)), FanBeam(90, 180, 1)
    fan, parallel = (decibels(pipe(full, missing, angles, 49.2, beam=one).sinograms, full) for one in (beam, None))
    assert fan > max(parallel + 3, 48)
    assert decibels(96 * pipe.reconstruct(full, missing, angles, beam=beam).images, disc_image(96)) > 33


def test_a_chance_gap_does_not_make_a_full_turn_a_short_scan():
    angles, beam = np.radians(np.r_[0:305:12] * 1.01), FanBeam(90, 180, 1)
    assert FanProjector(angles, 32, beam=beam).ray_weights() is None
    assert FanProjector(angles[:19], 32, beam=beam).ray_weights() is not None


def test_missing_pixels_are_never_read_and_beat_interpolating_sideways(pipe):
    mask = np.tile(MISSING[:, None], COLUMNS)
    mask[:, 42:46] = mask[8, 10] = True
    out = pipe(np.where(mask, np.inf, CLEAN), mask, center=CENTER, return_std=True)
    assert np.array_equal(out.sinograms[~mask], CLEAN[~mask]) and np.array_equal(out.std > 0, mask)
    sideways = bridge_gaps(torch.tensor(CLEAN), torch.tensor(mask & mask.all(0))).numpy()
    assert np.std((out.sinograms - CLEAN)[:, 42:46]) < 0.5 * np.std((sideways - CLEAN)[:, 42:46])


def test_gaps_are_bridged_by_straight_lines():
    views = torch.tensor([[np.nan, 1, np.nan, np.nan, 4], [np.nan] * 5, [3.0, 3, 4, 5, np.nan]])
    assert bridge_gaps(views, views.isnan()).tolist() == [[1, 1, 2, 3, 4], [2, 2, 3, 4, 4.5], [3, 3, 4, 5, 5]]


def test_a_smooth_round_object_is_as_good_as_interpolated(pipe):
    t = np.arange(COLUMNS) - CENTER
    full = np.exp(-((t / 14) ** 2)) + 0.05 * np.exp(-(((t - 4 * np.sin(ANGLES[:, None])) / 7) ** 2))
    plain = decibels(linear(full[~MISSING], ANGLES[~MISSING], ANGLES, CENTER), full)
    assert plain > 85 and decibels(pipe(full, MISSING, center=CENTER).sinograms, full) > plain - 1


def changing_sample():
    """A round body on a full turn, with a faint part that swells and fades, so that no one slice fits all views."""
    angles, t = 2 * half_turn(120), np.arange(COLUMNS) - CENTER
    swell = np.sin(1.5 * angles[:, None]) * np.cos(t / 4) + np.cos(2 * angles[:, None] + 1) * np.sin(t / 3)
    noise = 3e-4 * np.random.default_rng(0).standard_normal((120, COLUMNS))
    return np.exp(-((t / 20) ** 4)) * (1 + 0.02 * swell) + noise, angles


def test_a_sample_that_changes_as_it_turns_is_as_good_as_interpolated(pipe):
    (full, angles), missing = changing_sample(), np.random.default_rng(0).random(120) < 0.75
    plain = decibels(linear(full[~missing], angles[~missing], angles, CENTER), full)
    assert decibels(pipe(full, missing, angles, CENTER).sinograms, full) > plain - 0.3


def test_the_fine_detail_of_a_changing_sample_is_kept_where_its_broad_shapes_are_not():
    angles, t = 2 * half_turn(60), np.arange(COLUMNS) - CENTER
    fine, wrong = np.cos(2 * t + 15 * angles[:, None]), np.cos(t / 20) * np.sin(15 * angles[:, None] + 1)
    truth, model = (torch.tensor(2 + 0.1 * part, dtype=torch.float32) for part in (fine, fine + wrong))
    order, hidden = np.r_[0:60:2, 1:60:2], np.arange(30) % 3 == 1
    estimate, views = SliceSolver(angles[::2], COLUMNS).blank(truth[::2], CENTER), model[order]
    fit = SimpleNamespace(views=estimate.views, found=estimate.found, missing=None, center=CENTER)
    (views,) = lean_on_interpolation(views[None], [fit], angles[order], [(hidden, model[None, ::2][:, hidden])])
    assert (views - truth[order]).std() < 0.3 * (model - truth).std()


def test_only_a_doubtful_row_is_filled_again_with_hidden_views():
    for views, angles, doubtful in ((*changing_sample(), True), (noisy(1)[0], ANGLES, False), (CLEAN, ANGLES, False)):
        measured = torch.tensor(views[::3], dtype=torch.float32)
        assert CoarseTrial(angles[::3], COLUMNS, None).fails(measured[None], [CENTER]) == [doubtful]


def test_stripes_are_found_and_the_chance_mean_of_noise_is_not():
    rng = np.random.default_rng(0)
    noise, stripes = torch.from_numpy(rng.standard_normal((64, 512))), torch.from_numpy(rng.standard_normal(512))
    found = find_stripes(noise)
    assert (found.narrow + found.broad).norm() < 0.15 * found.mean.norm()
    found = find_stripes(noise + stripes)
    assert (found.narrow + found.broad - stripes).norm() < 0.2 * stripes.norm()
    noise[:, 100] += 2
    assert find_stripes(noise).narrow[0, 100] == pytest.approx(2, abs=0.4)
    assert not find_stripes(0 * noise).narrow.any()


@pytest.mark.parametrize("beam", [None, FanBeam(110, 300, 1)], ids=["parallel", "fan"])
def test_a_rim_on_both_sides_of_the_axis_is_no_stripe(beam):
    rim, stripes = torch.zeros(2, COLUMNS)
    rim[[10, 50]] = stripes[[20, 33, 63]] = 1
    torch.testing.assert_close(one_sided(rim + stripes, 30.0, beam, 16), stripes, rtol=0, atol=0.02)


@pytest.mark.parametrize(("columns", "value"), [([22], 0), ([21, 22, 23], 0), ([15, 40], 1.5)])
def test_a_stuck_column_is_not_measured_for_a_slice(pipe, columns, value):
    views, gaps = noisy(1, 0.004)[0, ::2], np.zeros((48, COLUMNS), bool)
    views[:, columns], gaps[:, columns] = value, True
    image = pipe.reconstruct(views, None, ANGLES[::2], CENTER).images
    assert np.array_equal(image, pipe.reconstruct(views, gaps, ANGLES[::2], CENTER).images)
    assert np.array_equal(image, next(pipe.stream(lambda _: views, range(1), 1, ANGLES[::2], CENTER, slices=True))[0])
    assert decibels(image[INSIDE], TRUTH[INSIDE]) > 36


def test_air_and_a_centred_tube_are_not_stuck():
    offsets = np.arange(COLUMNS) - CENTER
    tube = np.sqrt((20**2 - offsets**2).clip(0)) - np.sqrt((18**2 - offsets**2).clip(0))
    for views in (CLEAN, np.tile(tube, (30, 1)), np.where(np.arange(COLUMNS) == 9, np.nan, CLEAN)):
        assert not stuck_columns(torch.tensor(views)).any()


def test_the_rest_of_the_views_keeps_features_and_rims_but_no_rings():
    def bump(middle, width):
        return torch.exp(-0.5 * ((torch.arange(200) - middle) / width) ** 2)

    angles = torch.tensor(ANGLES, dtype=torch.float32)[:, None]
    real = bump(99.5 + 50 * angles.cos(), 1.5) + bump(19.5, 1) + bump(179.5, 1)
    rest = real + bump(60, 2) + bump(120, 0.5)
    rest[:, 85] += 5 * (3 * angles[:, 0]).sin()
    misfit = rest + torch.randn(rest.shape, generator=torch.Generator().manual_seed(0))
    assert (without_rings(rest, misfit, 99.5, None) - real).abs().max() < 0.3


def test_a_pixel_that_saturates_takes_the_physics_fill_and_a_zinger_does_not(pipe):
    full = noisy(1, 0.002)[0]
    full[20:61, 30] = 3
    filled, plain = (pipe(full, MISSING, center=CENTER, num_inference_steps=steps).sinograms for steps in (1, 0))
    assert np.abs(filled - plain)[25:56, 30].max() < 1e-4 and np.abs(filled - full)[25:56, 30].max() < 0.12
    misfit = torch.from_numpy(noisy(1)[0] - CLEAN)
    misfit[40, 40] = 3
    assert not failing_pixels(misfit).any()


def test_noise_makes_no_rings(pipe):
    scan = demo_volume(np.random.default_rng(0), 1, 200, 128).flawless
    noise = 0.04 * np.random.default_rng(1).standard_normal((200, 128), np.float32)
    given = all_but_every(4, 200), scan[1], 0.51 * 128
    plus, minus = pipe([scan[0][0] + noise, scan[0][0] - noise], *given, denoise=True).sinograms
    passed_on = np.diff((plus - minus).mean(0) / 2, 2).std() / np.diff(noise[::4].mean(0), 2).std()
    assert passed_on < 0.7  # It is 1 if the noise is taken for stripes.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rounds": 0}, "rounds must be a whole number from 1 to 9, got 0"),
        ({"center": [30, 31]}, r"each of the 1 slices; got \(2,\)"),
        ({"beam": (100, 200, 1)}, "must be a FanBeam"),
        ({"beam": FanBeam(0.1, 0.3, 50)}, "one unit"),
        ({"denoise": True, "num_inference_steps": 0}, "from 1 to"),
        ({"mask": np.zeros((96, 60))}, r"\(96, 64\).*\(96, 60\)"),
    ],
)
def test_bad_options_are_refused_with_their_value(pipe, change, message):
    with pytest.raises(ValueError, match=message):
        pipe(**{"sinogram": CLEAN, "mask": MISSING, "angles": ANGLES, **change})


def test_format_1_names_what_it_cannot_do():
    old, gaps = FCDMInpaintPipeline.from_pretrained(ROOT / "tests" / "stored" / "checkpoint-v1"), np.eye(96, 64)
    asked = {
        "adjacent": True,
        "denoise": True,
        "return_std": True,
        "rounds": 1,
        "beam": FanBeam(1, 2, 0.01),
        "mask": gaps,
    }
    for name, value in asked.items():
        with pytest.raises(ValueError, match=f"format 1.*{name}"):
            old(**{"sinogram": CLEAN, "mask": MISSING, "angles": ANGLES, name: value})
    with pytest.raises(ValueError, match="format 1.*reconstruct"):
        old.reconstruct(CLEAN)
    assert old(CLEAN, MISSING, center=CENTER, adjacent=0, denoise=np.False_).sinograms.shape == CLEAN.shape
