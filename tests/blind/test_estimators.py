import numpy as np
import pytest
import torch
from scipy import ndimage, optimize
from skimage import data

from adpdeblur.blind.edges import EdgeOptions, regrow_kernel
from adpdeblur.blind.kernels import prune_kernel
from adpdeblur.blind.parametric import fit_gaussian
from adpdeblur.blind.patches import Patches, box_mean, choose_patches
from adpdeblur.blind.polish import Sparsity, minimise
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.observation.observation import Observation, Scale


def patches_of(picture):
    values = torch.tensor(picture, dtype=torch.float32)[None]
    return Patches(values, torch.ones_like(values))


def test_box_mean_matches_scipy():
    x = np.random.default_rng(0).random((2, 9, 14))
    expected = ndimage.uniform_filter(x, (1, 7, 7), mode="nearest")
    np.testing.assert_allclose(box_mean(torch.from_numpy(x), 3), expected)


def test_patches_of_a_large_picture_are_small_and_hold_its_detail():
    pixels = np.full((1500, 2000, 1), 128, np.uint8)
    pixels[900:1412, 1300:1812, 0] = data.camera()
    patches = choose_patches(Observation(pixels, Scale.of(pixels)), 31)
    assert patches.values.numel() < pixels.size / 8
    assert patches.values[0].std() > 0.1


def test_lbfgs_reaches_the_minimum_of_rosenbrocks_valley():
    def valley(point):
        return 100 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2

    best = minimise(valley, torch.tensor([-0.5, 1.0], dtype=torch.float64), 120, first_step=0.1)
    assert optimize.rosen(best.numpy()) < 1e-8


def test_the_spectral_fit_recovers_blur_and_noise_of_a_gaussian_field():
    rng = np.random.default_rng(1)
    radius = np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256)).clip(1 / 256)
    field = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((256, 256))) * 0.01 / radius**1.25)
    picture = ndimage.gaussian_filter(field, 1.7) + 0.005 * rng.standard_normal(field.shape)
    fit = fit_gaussian(Spectra(patches_of(picture), 31))
    assert fit.softness == pytest.approx(1.7, abs=0.08)
    assert fit.noise == pytest.approx(0.005, rel=0.1)


def test_sparsity_tells_a_kernel_from_its_mirror_image_where_the_spectrum_cannot():
    kernel = np.zeros((9, 9))
    kernel[2, 2:8], kernel[2:7, 2] = 1, 2
    kernel /= kernel.sum()
    noise = 0.003 * np.random.default_rng(2).standard_normal((160, 160))
    patches = patches_of(ndimage.convolve(data.camera() / 255, kernel)[80:240, 180:340] + noise)
    whittle, right = Spectra(patches, 21).finest, torch.from_numpy(kernel).float()
    fit = whittle.fit(kernel.copy)
    assert whittle.fit(kernel[::-1, ::-1].copy).misfit == pytest.approx(fit.misfit, abs=1e-4)
    sparsity = Sparsity(patches, right, fit.levels)
    assert sparsity(right) < sparsity(right.flip(0, 1)) - 0.02


def test_a_second_attempt_takes_a_false_spot_out_of_a_path():
    streak = np.zeros((13, 13), np.float32)
    streak[6, 2:11] = 1 / 9  # at half size
    spotted = streak / 2
    spotted[6, 6] += 0.5
    patches = patches_of(ndimage.uniform_filter1d(data.camera()[60:380, 100:420] / 255, 18, axis=1))
    again = regrow_kernel(patches, torch.from_numpy(spotted), EdgeOptions(25, first_penalty=3.5), 0.002).numpy()
    assert np.abs(again.sum(0) - streak.sum(0)).max() < 0.06 and again[5:8].sum() > 0.9


def test_pruning_drops_a_speck_and_keeps_a_faint_tail():
    path = torch.zeros(21, 21)
    path[10, 4], path[10, 5:16] = 1, 0.2
    specked = path.clone()
    specked[2, 18] = 0.07
    torch.testing.assert_close(prune_kernel(specked), path / path.sum())
