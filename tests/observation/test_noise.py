import io

import numpy as np
import pytest
import torch
from PIL import Image

from adpdeblur.kernels import load_kernel
from adpdeblur.observation.noise import estimate_noise
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.operators.blur import Uniform


def estimate(pixels, kernel):
    return estimate_noise(
        Observation(pixels, Scale.of(pixels, stretch=False)), Uniform(torch.tensor(load_kernel(kernel))[None])
    )


@pytest.mark.parametrize("sigma", [0.005, 0.04])
@pytest.mark.parametrize("kernel", ["motion5", "gaussian:1.5", "disk:4"])
def test_white_noise(photograph, kernel, sigma):
    noise = estimate(photograph(kernel, sigma, (192, 192))[1], kernel)
    assert noise.sigma == pytest.approx(sigma, rel=0.15)
    assert not noise.processed


@pytest.mark.parametrize("channels", [slice(None), 1])
def test_jpeg_does_not_hide_the_noise(photograph, channels):
    blurred, file = photograph("gaussian:1.5", 0.01, (192, 192))[1], io.BytesIO()
    Image.fromarray((255 * blurred[..., channels].clip(0, 1)).round().astype(np.uint8)).save(file, "JPEG", quality=80)
    noise = estimate(np.atleast_3d(np.asarray(Image.open(file))), "gaussian:1.5")
    assert noise.processed
    assert 0.007 < noise.sigma < 0.02


def test_clipped_flat_and_missing_areas_are_passed_over(photograph):
    blurred = photograph("disk:3", 0.01, (200, 256))[1].clip(0, 1)
    blurred[:70, :90], blurred[130:, :90], blurred[:60, 200:] = 1, 0.3, np.nan
    blurred[150:158, 200:205] = 1
    assert estimate(blurred, "disk:3").sigma == pytest.approx(0.01, rel=0.15)


def test_rounding_does_not_move_the_noise_of_a_picture_that_holds_one_window(photograph):
    blurred = photograph("disk:7", 0.004, (70, 80), "camera")[1]
    nudged = (blurred + 1e-6 * np.random.default_rng(seed).standard_normal(blurred.shape) for seed in range(8))
    readings = [estimate(pixels, "disk:7") for pixels in nudged]
    assert len({each.processed for each in readings}) == 1
    assert [each.sigma for each in readings] == pytest.approx([readings[0].sigma] * 8, rel=1e-3)


def test_a_small_subject_shows_its_noise_before_a_sky_that_has_none(photograph):
    rng = np.random.default_rng(0)
    pixels = (2 + (rng.random((720, 960, 3)) < 0.05)).astype(np.uint8)
    pixels[312:408, 432:528] = (255 * photograph("moffat:4", 0.01, (96, 96))[1].clip(0.02, 1)).round()
    assert estimate(pixels, "moffat:4").sigma > 0.004
