import numpy as np
import pytest
import torch
from discs import all_but_every, decibels, disc_sinogram, half_turn

from fcdm_diffusers import FCDMInpaintPipeline
from fcdm_diffusers.data.masks import make_mask
from fcdm_diffusers.data.simulation import SimulatedScans
from fcdm_diffusers.evaluation.baselines import linear

ANGLES, MISSING, CENTER = half_turn(90), all_but_every(4, 90), 37.0
FULL = disc_sinogram(ANGLES, 75, noise=0.004)
SPARSE = np.where(MISSING[:, None], np.float32("nan"), FULL)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@pytest.fixture(scope="module")
def filled(pipe):
    return pipe(SPARSE, MISSING, ANGLES, CENTER).sinograms


def test_the_networks_improve_on_the_physics_fill(pipe):
    gains = []
    for scan in (volume.middle() for volume in SimulatedScans(6, (11,), (200, 200), 150)):
        given = scan.sinogram, make_mask(150, 0.8, "random", np.random.default_rng(0)), scan.angles, scan.center
        ours, fill = (decibels(pipe(*given, num_inference_steps=n).sinograms, scan.sinogram) for n in (None, 0))
        gains.append(ours - fill)
    assert np.mean(gains) > 0.5


def test_a_real_scan_comes_out_well_above_interpolation(pipe, real_scans):
    scan = np.load(real_scans / "scans" / "tooth.npz")
    full, angles, missing = scan["sinogram"], scan["angles"], all_but_every(5, 181)
    plain = linear(full[~missing], angles[~missing], angles, float(scan["center"]))
    assert decibels(pipe(full, missing, angles).sinograms, full) > decibels(plain, full) + 4


def test_every_way_to_say_what_is_missing_gives_the_same(pipe, filled):
    assert np.array_equal(filled[~MISSING], FULL[~MISSING]) and decibels(filled, FULL) > 40
    assert np.array_equal(pipe(SPARSE, center=CENTER).sinograms, filled)
    assert np.array_equal(pipe(np.nan_to_num(SPARSE, nan=np.inf), MISSING.astype(int), center=CENTER)[0], filled)
    apart = pipe(FULL[~MISSING], angles=ANGLES[~MISSING], target_angles=ANGLES, center=CENTER, return_dict=False)
    assert np.array_equal(apart[0], filled)


def test_the_order_of_the_views_and_whole_turns_do_not_matter(pipe, filled):
    order = np.random.default_rng(0).permutation(90)
    shuffled = pipe(SPARSE[order], angles=ANGLES[order] - 2 * np.pi * (order % 2), center=CENTER).sinograms
    assert decibels(shuffled, filled[order]) > 75


def test_repeated_views_each_come_back_as_they_were(pipe):
    given, angles = np.r_[SPARSE, FULL[:1] + 0.01, SPARSE[1:2]], np.r_[ANGLES, 2 * np.pi, ANGLES[4]]
    out = pipe(given, angles=angles, center=CENTER).sinograms
    assert np.array_equal(out[[0, 90, 91]], [FULL[0], given[90], FULL[4]])


@pytest.mark.parametrize(("factor", "offset"), [(1e-30, 0), (1e30, 0), (3, -1e6)])
def test_units_do_not_matter(pipe, filled, factor, offset):
    out = pipe(SPARSE.astype(np.float64) * factor + offset, center=CENTER).sinograms
    assert out.dtype == np.float64 and decibels((out - offset) / factor, filled) > 75


def test_a_slice_is_the_same_alone_and_in_a_batch(pipe, filled):
    out = pipe(torch.tensor(np.stack([SPARSE[:, ::-1] ** 2, SPARSE, 0 * SPARSE + 2])), center=CENTER, output_type="pt")
    assert np.array_equal(out.sinograms[1].numpy(), filled) and (out.sinograms[2] == 2).all() and out.std is None


@pytest.mark.parametrize("dtype", [">f4", "f2", "u2", "i4"])
def test_measured_views_of_any_type_come_back_exactly(pipe, dtype):
    given = (1000 * FULL + 50).astype(dtype)[:, ::-1]
    given.flags.writeable = False
    out = pipe(given, MISSING, center=CENTER).sinograms
    assert np.array_equal(out[~MISSING], given[~MISSING]) and decibels(out, given.astype(float)) > 38


@pytest.mark.parametrize(("views", "columns", "step"), [(8, 8, 2), (13, 301, 2), (601, 33, 25), (40, 64, 1)])
def test_any_size_and_any_share_of_missing_views(pipe, views, columns, step):
    full, missing = disc_sinogram(half_turn(views), columns), all_but_every(step, views) | (np.arange(views) == 3)
    assert decibels(pipe(full, missing).sinograms, full) > (22 if views < 20 else 42)


def test_targets_may_lie_in_the_other_half_of_the_turn(pipe):
    targets = 2 * half_turn(77) + 1
    out = pipe(FULL[~MISSING], angles=ANGLES[~MISSING], target_angles=targets, center=CENTER).sinograms
    assert decibels(out, disc_sinogram(targets, 75)) > 40


def with_value(value):
    spoilt = FULL.copy()
    spoilt[8, 5] = value
    return spoilt


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sinogram": FULL[0]}, r"\(75,\)"),
        ({"sinogram": FULL[None, None]}, r"\(1, 1, 90, 75\)"),
        ({"sinogram": FULL + 0j}, "complex64"),
        ({"sinogram": with_value(np.inf)}, "view 8 holds inf at column 5"),
        ({"sinogram": with_value(np.nan), "mask": None}, "view 8 holds nan"),
        ({"mask": MISSING[:80]}, r"\(90,\).*\(80,\)"),
        ({"mask": np.arange(90)}, "got 2"),
        ({"mask": np.arange(90) > 2}, "got 3 of 90"),
        ({"mask": np.ones(90)}, "got 0 of 90"),
        ({"angles": np.rad2deg(ANGLES)}, "0 to 178, which looks like degrees"),
        ({"target_angles": np.arange(0, 30.0)}, "target_angles run from 0 to 29"),
        ({"angles": ANGLES[1:]}, r"\(89,\)"),
        ({"angles": np.zeros(90)}, "got 1 of 90"),
        ({"center": 200}, "got 200"),
        ({"center": float("nan")}, "got nan"),
        ({"num_inference_steps": -1}, "got -1"),
        ({"num_samples": 0}, "got 0"),
        ({"generator": [seeded(0)] * 2}, "got 2"),
        ({"output_type": "pil"}, "'pil'"),
        ({"projector": "astra"}, "'astra'"),
    ],
)
def test_bad_input_is_refused_with_its_value(pipe, change, message):
    with pytest.raises(ValueError, match=message):
        pipe(**{"sinogram": FULL, "mask": MISSING, "angles": ANGLES, **change})


def test_warns_of_a_limited_angle_and_of_nothing_to_do(pipe):
    with pytest.warns(UserWarning, match="62°.*limited-angle"):
        pipe(FULL, np.arange(90) >= 60, center=CENTER)
    with pytest.warns(UserWarning, match="No view is missing"):
        assert np.array_equal(pipe(FULL).sinograms, FULL)


@pytest.mark.parametrize("noise", [{"temperature": 1.0}, {"eta": 1.0}])
def test_samples_follow_the_generator(pipe, noise):
    one, again, other = (
        pipe(SPARSE, center=CENTER, num_inference_steps=3, generator=seeded(seed), **noise).sinograms
        for seed in (1, 1, 2)
    )
    assert np.array_equal(one, again) and not np.array_equal(one, other)


def test_the_callback_sees_each_step_and_can_change_the_latents(pipe):
    seen = []

    def callback(pipeline, step, timestep, tensors):
        seen.append((step, int(timestep)))
        return {"latents": tensors["latents"] + 500 * step}

    out = pipe(SPARSE, center=CENTER, num_inference_steps=2, callback_on_step_end=callback).sinograms
    untouched = pipe(SPARSE, center=CENTER, num_inference_steps=2).sinograms
    assert seen == [(0, 999), (1, 499)] and decibels(out, FULL) < decibels(untouched, FULL) - 3


@pytest.mark.parametrize("noise", [0.001, 0.03])
def test_std_covers_about_nine_in_ten_missing_pixels(pipe, noise):
    full, missing = disc_sinogram(half_turn(200), 128, noise=noise), all_but_every(4, 200)
    out = pipe(full, missing, center=63.5, num_samples=4, generator=seeded(0))
    assert np.array_equal(out.sinograms, pipe(full, missing, center=63.5).sinograms) and not out.std[~missing].any()
    assert 0.8 < np.mean(np.abs(out.sinograms - full)[missing] <= 1.645 * out.std[missing]) < 0.97


def test_no_tensor_is_made_on_the_default_device_or_dtype(pipe):
    """On a GPU such a tensor would be on the wrong device; here the default is one that cannot compute."""
    options = {"sinogram": torch.tensor(SPARSE), "num_samples": 2, "num_inference_steps": 2, "eta": 0.5}
    wanted = [pipe(**options, angles=turns * ANGLES, generator=seeded(0)) for turns in (1, 2)]
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            got = [pipe(**options, angles=turns * ANGLES, generator=seeded(0)) for turns in (1, 2)]
    finally:
        torch.set_default_dtype(torch.float32)
    for ours, theirs in zip(got, wanted, strict=True):
        assert np.array_equal(ours.sinograms, theirs.sinograms) and np.array_equal(ours.std, theirs.std)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_the_networks_run_in_other_precisions(filled, dtype):
    other = FCDMInpaintPipeline.from_pretrained("fcdm-small").to("cpu", dtype, silence_dtype_warnings=True)
    out = other(SPARSE, center=CENTER).sinograms
    assert out.dtype == np.float32 and np.array_equal(out[~MISSING], FULL[~MISSING]) and decibels(out, filled) > 60
