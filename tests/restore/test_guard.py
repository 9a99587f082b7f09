import io

import numpy as np
import pytest
from PIL import Image, ImageDraw
from skimage import data

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.resampling import resample_kernel


def as_jpeg(values, quality):
    file = io.BytesIO()
    Image.fromarray(np.round(255 * values.clip(0, 1)).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def random_cover(side, rng):
    layer = Image.new("1", (side, side))
    pen, kind = ImageDraw.Draw(layer), rng.integers(4)
    if kind == 0:
        pen.text(rng.uniform(0, side / 2, 2).tolist(), "7 24 '03", 1, font_size=int(rng.integers(10, 22)))
    elif kind == 1:
        pen.line(rng.uniform(0, side, 6).tolist(), 1, int(rng.integers(1, 3)))
    elif kind == 2:
        for place in rng.uniform(0, side, (8, 2)):
            pen.circle(place.tolist(), rng.uniform(0.5, 2.5), 1)
    else:
        pen.rectangle((0, 0, side, rng.integers(5, 20)), 1)
    return np.asarray(layer)


@pytest.mark.parametrize("seed", range(10))
def test_no_overlay_makes_the_result_worse_than_its_input(photograph, psnr, seed):
    rng = np.random.default_rng(seed)
    spec, scene = rng.choice(["disk:3", "motion:9@30", "gaussian:1.5"]), rng.choice(["chelsea", "coffee", "astronaut"])
    sharp, blurred = (
        part.copy() for part in photograph(str(spec), 0.008, (80, 80), str(scene), rng.integers(60, 180, 2))
    )
    cover = random_cover(80, rng)
    sharp[cover] = blurred[cover] = rng.beta(0.4, 0.4, 3)
    result = adpdeblur.deblur(blurred, str(spec), method="fixed")
    assert psnr(result.image, sharp) > psnr(blurred, sharp)


@pytest.mark.parametrize("regulariser", ["guided", "tv"])
def test_bars_come_back_unchanged_and_are_counted(photograph, psnr, regulariser):
    sharp, blurred = (part.copy() for part in photograph("motion:9@80", 0.007, (80, 80)))
    sharp[:16] = blurred[:16] = 0
    guarded, trusting = (
        adpdeblur.deblur(blurred, "motion:9@80", method="fixed", regulariser=regulariser, guard=flag)
        for flag in (True, False)
    )
    assert not guarded.image[:16].any()
    assert not guarded.weights[:16].any()
    assert guarded.metrics["doubted"] == pytest.approx(0.2, abs=0.03)
    assert trusting.metrics["doubted"] == 0
    assert psnr(guarded.image, sharp) > max(psnr(blurred, sharp), psnr(trusting.image, sharp)) + 2


@pytest.mark.parametrize("factor", [0.6, 1, 1.3])
def test_resizing_keeps_the_sum_and_scales_the_spread(factor):
    kernel = resample_kernel(load_kernel("gaussian:4"), factor)
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    assert kernel.sum() == pytest.approx(1)
    assert kernel.sum(0) @ offsets == pytest.approx(0, abs=1e-9)
    assert (kernel.sum(0) @ offsets**2) ** 0.5 == pytest.approx(4 * factor, rel=0.03)


def test_a_kernel_that_is_too_large_is_resized_unless_it_is_fixed(photograph, psnr):
    sharp, blurred = photograph("motion:8@20", 0.007, (128, 128), "camera", (100, 180))
    mended = adpdeblur.deblur(blurred, "motion:12@20", rounds=1)
    assert mended.metrics["resized_by"] == pytest.approx(8 / 12, abs=0.05)
    assert "resized" in mended.metrics["warnings"][0]
    assert psnr(mended.image, sharp) > psnr(blurred, sharp) + 3
    kept = adpdeblur.deblur(blurred, "motion:12@20", method="fixed")
    np.testing.assert_allclose(kept.kernel, load_kernel("motion:12@20"))
    assert "this method keeps the kernel" in kept.metrics["warnings"][0]


@pytest.mark.parametrize(("gamma", "curve"), [(1, "none"), (2.2, "srgb")])
def test_the_tone_curve_is_read_from_the_data(photograph, gamma, curve):
    light = photograph("motion:11@30", 0.001, (160, 160), (data.astronaut() / 255) ** gamma, (200, 120))[1]
    result = adpdeblur.deblur(as_jpeg(light.clip(0, 1) ** (1 / gamma), 92), "motion:11@30", method="fixed", amount=0)
    assert result.metrics["tone_curve"] == curve


def test_where_the_blur_is_another_the_result_backs_off_and_says_so(photograph, psnr):
    sharp, blurred = photograph("motion:9@0", 0.004, (64, 192), "camera", (120, 130))
    blurred[:, 112:] = sharp[:, 112:]
    options = {"method": "fixed", "regulariser": "tv", "noise": 0.004}
    guarded, trusting = (adpdeblur.deblur(blurred, "motion:9@0", guard=flag, **options) for flag in (True, False))
    assert any("was taken back" in warning for warning in guarded.metrics["warnings"])
    assert psnr(guarded.image, sharp) > psnr(trusting.image, sharp) + 3
    assert psnr(guarded.image[:, :80], sharp[:, :80]) > psnr(blurred[:, :80], sharp[:, :80]) + 2


def test_a_fence_that_lies_in_a_valley_of_the_kernel_is_not_harmed(photograph, psnr):
    scene = np.full((80, 120), 0.4)
    scene[20:60] += 0.3 * np.sin(2 * np.pi * np.arange(120) / 7.5)
    sharp, blurred = photograph("motion:9@0", 0.004, (64, 96), scene, (8, 0))
    result = adpdeblur.deblur(blurred, "motion:9@0", method="fixed", noise=0.004)
    assert psnr(result.image, sharp) > psnr(blurred, sharp) - 0.1


@pytest.mark.xfail(strict=True, reason="the judge takes the fence for ringing")
def test_a_fence_that_lies_in_a_valley_of_the_kernel_is_no_ringing(photograph):
    scene = np.full((80, 120), 0.4)
    scene[20:60] += 0.3 * np.sin(2 * np.pi * np.arange(120) / 7.5)
    blurred = photograph("motion:9@0", 0.004, (64, 96), scene, (8, 0))[1]
    assert adpdeblur.deblur(blurred, "motion:9@0", method="fixed", noise=0.004).metrics["doubted"] == 0


def test_a_long_kernel_that_the_picture_does_not_show_is_pointed_out(photograph):
    sharp = photograph("identity", 0.005, (128, 128), "camera", (100, 180))[1]
    warnings = adpdeblur.deblur(sharp, "motion:19@20", method="fixed", amount=0).metrics["warnings"]
    assert "hardly shows this blur" in warnings[0] or "of the kernel's size" in warnings[0]


def test_a_kernel_off_centre_is_checked_as_its_centred_twin_is(photograph, psnr):
    sharp, blurred = photograph("motion:9@30", 0.01, (128, 128), "astronaut")
    pixels, centred = as_jpeg(blurred, 95), np.pad(load_kernel("motion:9@30").squeeze(), 5)
    plain, shifted = (adpdeblur.deblur(pixels, np.roll(centred, by, (0, 1)), method="fixed") for by in [0, (4, -5)])
    inner = np.s_[12:-12, 12:-12]
    moved_back = np.roll(shifted.image, (4, -5), (0, 1))
    assert psnr(moved_back[inner] / 255, sharp[inner]) > psnr(plain.image[inner] / 255, sharp[inner]) - 0.3
    assert shifted.metrics["expected_gain"] == pytest.approx(plain.metrics["expected_gain"], abs=1)


def test_a_good_result_from_a_noisy_jpeg_is_not_taken_back(photograph, psnr):
    sharp, blurred = photograph("motion5", 0.02, (160, 160), "astronaut", (200, 120))
    pixels = as_jpeg(blurred, 85)
    guarded, trusting = (adpdeblur.deblur(pixels, "motion5", method="fixed", guard=flag) for flag in (True, False))
    assert psnr(guarded.image / 255, sharp) > max(
        psnr(pixels / 255, sharp) + 3, psnr(trusting.image / 255, sharp) - 0.3
    )


def test_a_given_kernel_that_fits_only_a_part_of_the_picture_does_no_harm(photograph, psnr):
    strips = []
    for at, radius in enumerate(np.linspace(3, 5, 8)):
        rim = len(kernel := load_kernel(f"disk:{radius}")) // 2
        sharp, blurred = photograph(kernel, 0.002, (160, 160), "astronaut", (250 - rim, 50 - rim))
        strips.append(blurred[:, 20 * at : 20 * at + 20])
    blurred = np.hstack(strips)
    assert psnr(adpdeblur.deblur(blurred, "disk:4", method="fixed").image, sharp) > psnr(blurred, sharp)
