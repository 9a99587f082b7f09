"""Measured results are held against their data."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.restore.residual import significant_part

BLUR = load_kernel("gaussian:1.3")
PHOTONS = {"method": "fixed", "noise_model": "photon"}


def energy(values):
    return float(np.square(np.asarray(values, float)).sum())


@pytest.mark.parametrize("shape", [(4096,), (128, 128), (16, 48, 48)])
def test_white_noise_is_left_out_and_grain_comes_back(shape):
    white = np.random.default_rng(0).standard_normal(shape)
    grain = ndimage.gaussian_filter(white, 1, mode="wrap")
    of_white, of_grain = (significant_part(torch.tensor(z)[None, None])[0, 0].numpy() for z in (white, grain))
    assert energy(of_white) < 0.02 * energy(white)
    assert energy(of_grain - grain) < 0.05 * energy(grain)


def test_a_prior_that_erases_stars_costs_no_light(counted, stars):
    scene, places = stars((80, 80), (16, 16), 2500)
    frame = counted(scene + 100, BLUR)[1]

    def kept(guard):
        image = adpdeblur.deblur(frame, BLUR, smooth=1000, guard=guard, **PHOTONS).image
        return 49 * ndimage.uniform_filter(image - np.median(image), 7)[places] / 2 / scene[places]

    assert np.median(kept(False)) < 0.3
    assert kept(True).min() > 0.6


def test_the_residual_is_the_input_less_the_result_blurred_again(counted, stars, photograph):
    frame = counted(stars((64, 64), (16, 16), 2e4)[0] + 100, BLUR)[1]
    for pixels, options in (frame, PHOTONS), (photograph("gaussian:1.3", shape=(64, 64))[1], {"preset": "fast"}):
        result = adpdeblur.deblur(pixels, BLUR, residual=True, **options)
        again = ndimage.convolve(np.atleast_3d(result.image), result.kernel[..., None]).reshape(pixels.shape)
        inner = np.s_[10:-10, 10:-10]
        np.testing.assert_allclose(result.residual[inner], (pixels - again)[inner], atol=1e-4 * pixels.max())
    fit = adpdeblur.deblur(frame, BLUR, **PHOTONS).metrics
    assert fit["residual"] == {"chi2": pytest.approx(1, abs=0.2), "unexplained": 0}
    assert (fit["outcome"], fit["confidence"]) == ("restored", None)


def test_a_psf_that_is_too_wide_is_narrowed_and_one_that_cannot_be_is_given_up(counted):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).exponential(1, (96, 96)) ** 2, 0.7)
    truth, frame = counted(1000 * texture, BLUR)
    narrowed = adpdeblur.deblur(frame, "gaussian:2.6", **PHOTONS)
    assert (narrowed.metrics["outcome"], narrowed.metrics["narrowed_to"]) == ("partly", pytest.approx(0.5, abs=0.1))
    assert energy(narrowed.image - truth) < energy(frame - truth)
    given_up = adpdeblur.deblur(frame, "disk:8", **PHOTONS)
    assert given_up.metrics["outcome"] == "unchanged"
    assert "contradict" in given_up.metrics["warnings"][0]
    np.testing.assert_array_equal(given_up.image, frame)


def test_dark_detail_on_a_bright_ground_deepens(counted, stars):
    specks, places = stars((64, 64), (12, 12), 1)
    truth, frame = counted(3000 - 5000 * ndimage.gaussian_filter(specks, 0.9), BLUR)
    depths = [(6100 - each[places]).mean() for each in (truth, frame, adpdeblur.deblur(frame, BLUR, **PHOTONS).image)]
    assert depths[1] < 0.4 * depths[0] < 0.6 * depths[0] < depths[2] < 1.2 * depths[0]


def test_a_given_variance_weights_the_samples(stars):
    scene = stars((64, 64), (16, 16), 600)[0]
    sigmas = np.where(np.arange(64) % 8 < 2, 60, 2.0) * np.ones((64, 1))
    frame = ndimage.convolve(scene, BLUR) + np.random.default_rng(0).normal(100, sigmas)
    result = adpdeblur.deblur(frame, BLUR, variance=sigmas**2, method="fixed")
    assert (result.metrics["noise_model"], result.metrics["noise"]) == ({"kind": "variance"}, pytest.approx(2))
    assert result.metrics["residual"]["chi2"] == pytest.approx(1, abs=0.2)
    assert np.abs(result.image - 100)[ndimage.maximum_filter(scene, 7) == 0].max() < 8
    with pytest.raises(adpdeblur.InputError, match="positive nowhere"):
        adpdeblur.deblur(frame, BLUR, variance=0)


def test_an_array_keeps_its_type_and_its_light(counted, stars):
    frame = counted(stars((48, 48), (24, 24), 1e5)[0] + 50, BLUR)[1].round().astype(np.uint16)
    result = adpdeblur.deblur(frame, BLUR, **PHOTONS).image
    assert (result.dtype, result.max()) == (np.uint16, 65535)
    assert (result - 200.0).sum() == pytest.approx((frame - 200.0).sum(), rel=0.01)


def test_a_band_of_classes_comes_back_as_it_was(photograph):
    bands = (4000 * photograph("gaussian:1.3", shape=(48, 48))[1]).round()
    classes = np.kron(np.random.default_rng(0).integers(4, 7, (6, 6)), np.ones((8, 8)))
    pixels = np.dstack([bands, bands[..., 0], classes]).astype(np.uint16)
    result = adpdeblur.deblur(pixels, BLUR, preset="fast", method="fixed").image
    np.testing.assert_array_equal(result[..., 4], classes)
    assert (result[..., 1] != pixels[..., 1]).mean() > 0.9


def test_hot_pixels_do_not_make_soft_stars_sharp(counted, stars):
    frame = counted(stars((128, 128), (24, 24), 2e4)[0] + 100, load_kernel("gaussian:3"))[1].astype(np.uint16)
    frame[np.random.default_rng(0).random(frame.shape) < 0.003] = 9000
    assert adpdeblur.inspect(frame)["verdict"] == "blurred"


def test_rounding_does_not_shift_an_even_sky(stars):
    sky = np.random.default_rng(0).poisson(ndimage.convolve(stars((64, 64), (64, 64), 2000)[0], BLUR) + 6.5)
    assert adpdeblur.deblur(sky.astype(np.uint16), BLUR, **PHOTONS).image[:20].mean() == pytest.approx(6.5, abs=0.2)


def test_a_resampled_planet_gets_no_stripes():
    """A row through the disk rises once and falls once. Stripes add to that variation."""
    planet = ndimage.gaussian_filter(3000.0 * (np.hypot(*np.indices((129, 129)) - 64) < 36), 2.5)
    blocky = planet[1::3, 1::3].repeat(3, 0).repeat(3, 1)
    frame = np.random.default_rng(0).poisson(0.8 * planet + 0.2 * blocky + 20).astype(np.uint16)
    row = adpdeblur.semiblind(frame, **PHOTONS).image[60:69].mean(0)
    assert np.abs(np.diff(row)).sum() < 1.15 * 2 * 3000
