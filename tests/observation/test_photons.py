"""The camera's numbers and the weights, against the simulation that made the frame."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.kernels import load_kernel
from adpdeblur.mismatch.outliers import find_rims
from adpdeblur.observation.observation import Observation, Photons, Scale
from adpdeblur.observation.photons import estimate_photons, fit_photon_transfer
from adpdeblur.settings import Settings

BLUR = load_kernel("gaussian:1.5")
CELLS = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((160, 160)), 8).clip(0)
CELLS /= CELLS.max()


def chosen(picture):
    return estimate_photons(picture, None, NO_HEADER, Settings())


@pytest.mark.parametrize("photons", [8, 300, 30_000])
def test_gain_and_offset_are_found_from_a_few_photons_to_a_full_well(counted, photons):
    found = chosen(counted(photons * CELLS, BLUR, read_noise=1)[1][..., None])
    assert found.gain == pytest.approx(2, rel=0.15)
    assert found.offset == pytest.approx(100, abs=3)


@pytest.mark.parametrize(("stated", "taken"), [(2.02, True), (1 / 120, False)])
def test_a_headers_gain_is_taken_only_if_the_noise_agrees(counted, stated, taken):
    gain = fit_photon_transfer(counted(300 * CELLS, BLUR)[1][..., None], stated_gain=stated).photons.gain
    assert (gain == stated) == taken
    assert gain == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(("stated", "taken"), [(100, True), (10, False), (400, False)])
def test_a_headers_offset_is_taken_only_if_the_noise_agrees(counted, stated, taken):
    frame = counted(300 * CELLS + 5, BLUR, read_noise=8)[1][..., None]
    assert (fit_photon_transfer(frame, stated_offset=stated).photons.offset == stated) == taken


@pytest.mark.parametrize("scene", ["camera", "chelsea", "coffee"])
@pytest.mark.parametrize(("noise", "power"), [(0, 1), (0.01, 1), (0.005, 4)])
def test_a_photograph_is_not_counted_light(photograph, scene, noise, power):
    clean = photograph("disk:2", 0, (160, 160), scene)[1].mean(2, keepdims=True)
    grey = (clean**power + noise * np.random.default_rng(1).standard_normal(clean.shape)).clip(0, 1)
    assert chosen(grey) is None


def test_hot_pixels_do_not_make_a_dim_photograph_a_dark_sky(photograph):
    dim = 1000 * photograph("disk:2", 0.01, (160, 160))[1][..., :1]
    dim[20::40, 30::40] = np.linspace(30_000, 60_000, 16).reshape(4, 4, 1)
    assert chosen(dim) is None


def test_the_weights_do_not_favour_low_draws():
    counts = torch.from_numpy(np.random.default_rng(0).poisson(3, (1, 1, 200, 200))).float()
    squares = Photons(gain=1, low=0, variance=0.3).weights(counts, torch.ones_like(counts)).square()
    assert float((squares * counts).sum() / squares.sum()) == pytest.approx(3, abs=0.05)
    assert float(squares.mean()) == pytest.approx(0.3 / 3.3, rel=0.05)


def test_a_dark_rim_is_found_and_a_slope_is_not(counted):
    frame = counted(300 * CELLS + 50 + 3 * np.arange(160), BLUR)[1][..., None]
    assert not find_rims(Observation(frame, Scale.of(frame))).any()
    frame[:, -2:] *= 0.7
    expected = np.zeros((160, 160), bool)
    expected[:, -2:] = True
    assert np.array_equal(find_rims(Observation(frame, Scale.of(frame))), expected)


def test_crowded_stars_are_not_noise():
    rng, scene = np.random.default_rng(0), np.zeros((160, 160))
    np.add.at(scene, tuple(rng.integers(0, 160, (2, 1200))), 200 / rng.uniform(0.01, 1, 1200))
    photons = fit_photon_transfer(rng.poisson(ndimage.gaussian_filter(scene, 0.8) + 400)[..., None]).photons
    assert (photons.variance * photons.grain) ** 0.5 == pytest.approx(20, rel=0.3)


def test_a_small_planet_on_a_black_sky_is_measured_light_wherever_it_lies():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((900, 900))
    for centre in (200, 450, 690):
        planet = 100 * (np.hypot(rows - centre, columns - 300) < 15)
        assert chosen(rng.normal(planet + 2, 0.5).round().clip(0).astype(np.uint8)[..., None])


def test_cells_in_a_bare_tiff_of_8_bits_are_measured_light(counted):
    frame = (counted(60 * CELLS + 2, BLUR)[1] - 98).round().clip(0, 255).astype(np.uint8)[..., None]
    assert chosen(frame) is None
    assert estimate_photons(frame, None, Header(is_bare_tiff=True), Settings()).gain == pytest.approx(2, rel=0.2)
