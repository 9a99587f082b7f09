"""Frames as real instruments give them: clipped, filled, resampled and in colour."""

import numpy as np
import pytest
from scipy import ndimage

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.mismatch.outliers import find_fill_values, find_glare, find_zero_fill
from adpdeblur.observation.photons import fit_photon_transfer
from adpdeblur.observation.saturation import find_saturation

SEEING = load_kernel("moffat:3,3")


@pytest.fixture
def sky(counted, stars):
    return lambda flux, kernel=SEEING, seed=0: counted(stars((96, 96), (40, 40), flux)[0] + 300, kernel, seed=seed)[1]


@pytest.mark.parametrize("tilt", [0, 0.1])
def test_a_plateau_is_found_at_any_level_also_under_a_flat_field(sky, tilt):
    frame = sky(3e6)[..., None]
    assert find_saturation(frame) is None
    flattened = frame.clip(max=41_234) * np.linspace(1 - tilt, 1, 96)[:, None]
    assert find_saturation(flattened) == pytest.approx(41_234 * (1 - tilt), rel=0.05)
    assert find_saturation(frame, stated=30_000) == 30_000


def test_zeros_are_a_fill_only_where_no_count_could_be_zero(sky):
    frame, wedge = sky(1e5), np.tri(96, k=-60, dtype=bool)
    np.testing.assert_array_equal(find_zero_fill((frame * ~wedge)[..., None]), ndimage.binary_dilation(wedge))
    assert find_zero_fill(np.random.default_rng(0).poisson(2, (96, 96, 1))) is None


def test_correlated_noise_is_read_although_the_highest_frequencies_are_empty():
    white = np.random.default_rng(0).normal(500, 10, (300, 300))
    registered = ndimage.shift(white, 0.5, order=1, mode="wrap")
    assert fit_photon_transfer(registered[..., None]).photons.variance ** 0.5 == pytest.approx(
        registered.std(), rel=0.1
    )


def test_each_colour_of_a_star_field_gets_its_own_psf_and_no_ring(sky):
    frame = np.dstack([sky(1e5, load_kernel(f"moffat:{width},3"), seed) for seed, width in enumerate((2.8, 3, 3.8))])
    result = adpdeblur.semiblind(frame, method="fixed")
    assert result.metrics["regulariser"] == "emission"
    assert result.kernel[..., 0].max() / result.kernel[..., 2].max() == pytest.approx((3.8 / 2.8) ** 2, rel=0.2)
    assert result.image.min() > 700 - 2 * 35


def test_neither_stars_nor_a_dark_sky_are_extremes(sky):
    frame = np.dstack([sky(3e6, seed=seed) for seed in range(3)])
    assert (find_fill_values(frame), find_glare(frame, None)) == (None, None)


@pytest.mark.parametrize(("sun", "fill"), [(30, None), (30_000, None), (0, -9999), (0, 1e30)])
def test_a_sun_or_a_fill_value_does_not_spoil_the_rest(photograph, psnr, sun, fill):
    sharp, blurred = photograph("disk:3", 0.003, (80, 80), "coffee", (130, 200))
    distance = np.hypot(*(np.indices((80, 80)) - 20))
    pixels = blurred + sun * ndimage.convolve(1.0 * (distance < 3), load_kernel("disk:3"))[..., None]
    if fill:
        pixels[15:25, 15:25] = fill
    result, far = adpdeblur.deblur(pixels, "disk:3", method="fixed"), distance > 14
    assert psnr(result.image[far], sharp[far]) > psnr(blurred[far], sharp[far]) + 3
    np.testing.assert_array_equal(result.image[20, 20], pixels[20, 20])
