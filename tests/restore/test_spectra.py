"""Spectra and decays against their known truth: areas, positions, doublets, axes and line shapes."""

import numpy as np
import pytest
from scipy import ndimage, signal, special

import adpdeblur
from adpdeblur.blind.lines import measure_reference_line
from adpdeblur.kernels import load_kernel
from adpdeblur.regularisers.peaks import fit_peaks

T = np.arange(600.0)


def lines(t, *each):
    return sum(height * np.exp(-0.5 * ((t - at) / sigma) ** 2) for at, sigma, height in each)


def counted(light):
    return np.random.default_rng(0).poisson(light).astype(float)


def error(values, truth):
    return np.sqrt(np.mean((values - truth) ** 2))


TRUTH = 50 + lines(T, (60, 1.5, 1e6), (200, 1.5, 2e4), (208, 1.5, 2e4), (350.3, 2, 8e3), (480, 12, 900))
SPECTRUM = counted(ndimage.gaussian_filter1d(TRUTH, 4, truncate=3))


@pytest.fixture(scope="module")
def restored():
    return adpdeblur.deblur(SPECTRUM, "gaussian:4")


def test_counted_lines_get_photon_noise_and_the_peaks_prior(restored):
    assert restored.metrics["regulariser"] == "peaks"
    assert restored.metrics["noise_model"]["gain"] == pytest.approx(1, rel=0.2)
    assert restored.metrics["residual"]["chi2"] < 1.3


@pytest.mark.parametrize("part", [slice(30, 90), slice(175, 235), slice(325, 375), slice(430, 530)])
def test_areas_and_positions_stay(restored, part):
    ours, true, seen = (each[part] - 50 for each in (restored.image, TRUTH, SPECTRUM))
    assert ours.sum() == pytest.approx(true.sum(), rel=0.02)
    assert np.average(T[part], weights=ours) == pytest.approx(np.average(T[part], weights=seen), abs=0.1)


def test_a_doublet_is_split_and_a_strong_line_does_not_ring(restored):
    assert len(signal.find_peaks(SPECTRUM[180:230], prominence=1000)[0]) == 1
    assert signal.find_peaks(restored.image[180:230], prominence=5000)[0].tolist() == [20, 28]
    assert np.abs(restored.image[90:170] - 50).max() < 15


@pytest.mark.parametrize("sigma", [3, 15], ids=["narrow", "binned"])
@pytest.mark.parametrize("sign", [1, -1], ids=["emission", "absorption"])
def test_lines_of_either_sign_and_any_width(sigma, sign):
    truth = sign * lines(T, (150, sigma, 1), (400, 0.7 * sigma, 0.5))
    blurred = np.random.default_rng(0).normal(ndimage.gaussian_filter1d(truth, sigma, truncate=3), 0.003)
    result = adpdeblur.deblur(blurred, f"gaussian:{sigma}", regulariser="peaks", method="fixed")
    assert error(result.image, truth) < error(blurred, truth) / 4


def test_the_wings_of_a_long_kernel_are_undone():
    kernel, truth = load_kernel("lorentz:5", dimensions=1), np.pad(100 + lines(T, (300, 3, 1e4)), 170, "edge")
    blurred = ndimage.convolve1d(truth, kernel)
    x = fit_peaks(blurred, np.pad(1 / blurred[170:-170], 170), kernel).x
    assert error(x[170:-170], truth[170:-170]) < error(blurred, truth) / 10


def test_steps_get_tv():
    steps = np.random.default_rng(0).uniform(0, 1, 20).repeat(15)
    blurred = np.random.default_rng(1).normal(ndimage.gaussian_filter1d(steps, 3), 0.01)
    assert adpdeblur.deblur(blurred, "gaussian:3", method="fixed").metrics["regulariser"] == "tv"


def test_a_response_on_the_decays_own_clock_neither_shifts_it_nor_makes_counts():
    response = np.convolve(lines(T, (100, 3, 1)), np.exp(-T / 5))[:600]
    top = response.argmax()
    truth = np.where(top <= T, 1e4 * np.exp(-(T - top) / 60), 0)
    decay = counted(np.convolve(truth, response / response.sum())[top : top + 600])
    measured = np.column_stack([0.03 * T, counted(5e3 * response + 4)])
    result = adpdeblur.deblur(decay, measured, positions=0.03 * T).image
    assert abs(result.argmax() - top) <= 1
    assert result.sum() == pytest.approx(decay.sum(), rel=0.01)
    assert result.min() >= 0 and result[: top - 3].sum() < 1e-4 * decay.sum()
    assert error(result, truth) < error(decay, truth) / 2


@pytest.mark.parametrize("direction", [1, -1])
def test_a_blur_in_axis_units_holds_across_uneven_steps(direction):
    positions = np.r_[np.arange(0, 100, 0.5), np.arange(100, 300, 1.3)][::direction]
    each = [(50, 1.5, 3000), (99, 2, 3000), (200, 2, 3000)]
    wide = [(at, np.hypot(sigma, 2.5), height * sigma / np.hypot(sigma, 2.5)) for at, sigma, height in each]
    truth, blurred = 100 + lines(positions, *each), counted(100 + lines(positions, *wide))
    result = adpdeblur.deblur(blurred, "gaussian:2.5", positions=positions, axis_units=True, method="fixed")
    assert error(result.image, truth) < error(blurred, truth) / 3


def test_no_light_crosses_a_gap():
    positions, truth = np.r_[T[:150], 2000 + T[:150]], np.repeat([3000.0, 1000], 150)
    result = adpdeblur.deblur(counted(truth), "gaussian:3", positions=positions, method="fixed")
    assert np.abs((result.image - truth) / np.sqrt(truth)).max() < 3


def voigt_lines(places, gauss=6, lorentz=2):
    return sum(special.voigt_profile(T - at, gauss / 2.3548, lorentz / 2) for at in places)


def test_the_line_shape_is_that_of_the_narrowest_lines():
    spectrum = counted(100 + 5e4 * voigt_lines([80, 190.4, 300]) + 2e5 * voigt_lines([450], gauss=20))
    result = adpdeblur.semiblind(spectrum)
    widths = result.metrics["found"]["spec"].removeprefix("voigt:").split(",")
    assert list(map(float, widths)) == pytest.approx([6, 2], abs=0.5)
    assert [point["used"] for point in result.metrics["points"]] == [True, True, True, False]
    assert signal.peak_widths(result.image, [80])[0] < 0.65 * signal.peak_widths(spectrum, [80])[0]


def test_one_broad_band_is_no_line_shape():
    spectrum = counted(100 + 2e5 * voigt_lines([300], gauss=30))
    result = adpdeblur.semiblind(spectrum)
    np.testing.assert_array_equal(result.image, spectrum)
    assert "no separate narrow lines" in result.metrics["warnings"][0]


def test_a_reference_line_keeps_its_lopsided_shape():
    line = np.convolve(lines(T, (200, 3, 1)), np.exp(-T / 5))[:600]
    kernel = measure_reference_line(counted(300 + 0.2 * T + 2e4 * line), np.ones(600, bool))
    near = np.arange(-15, 26)
    true = line[line.argmax() + near] / line.sum()
    assert np.abs(kernel[len(kernel) // 2 + near] - true).max() < 0.08 * true.max()


@pytest.mark.parametrize("level", [2, 20])
def test_errors_that_are_roots_of_the_counts_lose_none(level):
    counts = counted(np.full(1000, level))
    result = adpdeblur.deblur(counts, "gaussian:3", variance=counts, method="fixed")
    assert result.image.mean() == pytest.approx(counts.mean(), rel=0.02)


def test_the_residual_check_returns_no_noise_to_a_baseline():
    result = adpdeblur.deblur(counted(np.full(2000, 100)), "gaussian:4", regulariser="peaks", method="fixed")
    assert np.abs(np.diff(result.image, 2)).max() < 2  # the noise's σ is 10


@pytest.mark.parametrize("smoothing", [1, 3], ids=["white", "smoothed"])
def test_waves_have_no_baseline_and_get_tv(smoothing):
    truth = np.sin(T / 9) + np.sin(T / 23)
    noise = ndimage.uniform_filter1d(np.random.default_rng(0).normal(0, 0.01, 600), smoothing)
    blurred = ndimage.gaussian_filter1d(truth, 4, mode="nearest") + noise
    result = adpdeblur.deblur(blurred, "gaussian:4", method="fixed")
    assert result.metrics["regulariser"] == "tv" and not result.metrics["warnings"]
    assert error(result.image, truth) < error(blurred, truth) / 3


def test_a_cosmic_ray_stays_and_harms_nothing(restored):
    struck = SPECTRUM + 1e5 * (T == 280)
    result = adpdeblur.deblur(struck, "gaussian:4").image
    assert result[280] == pytest.approx(struck[280])
    np.testing.assert_allclose(np.delete(result, 280)[240:320], 50, atol=15)
    assert result[200] == pytest.approx(restored.image[200], rel=0.05)


def test_a_clipped_line_is_rebuilt_from_its_flanks():
    truth = 100 + lines(T, (300, 4, 1e4))
    clipped = counted(ndimage.gaussian_filter1d(truth, 4)).clip(0, 4000)
    assert error(adpdeblur.deblur(clipped, "gaussian:4", method="fixed").image, truth) < error(clipped, truth) / 3


def test_a_kernel_that_is_wider_than_the_lines_is_narrowed():
    truth = 100 + lines(T, (100, 2, 3000), (250, 2, 5000), (400, 2.5, 4000))
    blurred = counted(ndimage.gaussian_filter1d(truth, 4))
    result = adpdeblur.deblur(blurred, "gaussian:6", method="fixed")
    assert "sharper than this PSF allows" in result.metrics["warnings"][0]
    assert error(result.image, truth) < error(blurred, truth)


@pytest.mark.parametrize("way", [1, -1])
def test_the_tail_of_lopsided_lines_becomes_no_false_line(way):
    sharp = lines(T, (80, 3, 3e3), (220, 3, 2e4), (360, 3, 8e3), (480, 3, 5e3))
    spectrum = counted(50 + np.convolve(sharp, np.exp(-T / 5) / 5)[:600])[::way].copy()
    result = adpdeblur.semiblind(spectrum).image
    places, tops = (signal.find_peaks(each, prominence=200, distance=5)[0] for each in (result, spectrum))
    np.testing.assert_allclose(places, tops, atol=1)
    assert result.max() > 1.7 * spectrum.max()
