"""The shapes against brute-force sampling and SciPy."""

import numpy as np
import pytest
from scipy import ndimage, special

from adpdeblur.kernels import shapes


def supersampled(light, size, samples=96):
    t = (np.arange(size * samples) + 0.5) / samples - size / 2
    kernel = light(t[None], -t[:, None]).reshape(size, samples, size, samples).mean((1, 3))
    return kernel / kernel.sum()


@pytest.mark.parametrize("length", [0.5, 1, 4.25, 9])
@pytest.mark.parametrize("degrees", [0, 1e-7, 20, 45, 90, 133, 180, -60])
def test_streak_is_the_area_of_a_rectangle(length, degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    kernel = shapes.streak(length, degrees)
    truth = supersampled(lambda x, y: (abs(c * x + s * y) <= length / 2) & (abs(c * y - s * x) <= 0.5), len(kernel))
    np.testing.assert_allclose(kernel, truth, atol=0.012 * truth.max())


@pytest.mark.parametrize("radius", [0.3, 0.6, 1, 2.5, 3.7])
def test_disk_is_the_area_of_a_circle(radius):
    kernel = shapes.disk(radius)
    truth = supersampled(lambda x, y: x**2 + y**2 <= radius**2, len(kernel))
    np.testing.assert_allclose(kernel, truth, atol=0.003 * truth.max())
    assert np.array_equal(kernel > 0, truth > 0)


def test_gaussian_agrees_with_scipy():
    point = np.pad([[1.0]], 5)
    truth = ndimage.gaussian_filter(point, 1.6, radius=5, mode="constant")
    np.testing.assert_allclose(shapes.gaussian(1.6), truth, atol=1e-15)


@pytest.mark.parametrize("beta", [1, 2.5, 50])
def test_moffat_is_half_as_bright_at_half_its_width(beta):
    kernel = shapes.moffat(6, beta)
    middle = len(kernel) // 2
    assert kernel[middle, middle + 3] == pytest.approx(kernel.max() / 2)


@pytest.mark.parametrize("radius", [0.8, 3])
def test_airy_agrees_with_the_bessel_function(radius):
    first, *_, fourth = special.jn_zeros(1, 4)

    def light(x, y):
        v = np.hypot(x, y) * first / radius
        return (2 * special.j1(v) / v) ** 2 * (v < fourth)

    kernel = shapes.airy(radius)
    np.testing.assert_allclose(kernel, supersampled(light, len(kernel), 32), atol=1e-3 * kernel.max())


def test_the_largest_shapes_stay_exact():
    assert shapes.disk(512)[512, 512] == pytest.approx(1 / (np.pi * 512**2), rel=1e-6)
    assert shapes.streak(1024, 90)[512, 512] == pytest.approx(1 / 1024)


@pytest.mark.parametrize(("sides", "degrees"), [(5, 0), (5, 100), (6, 30), (8, 22.5)])
def test_polygon_is_the_area_within_its_blades(sides, degrees):
    normals = np.radians(degrees + (np.arange(sides) + 0.5) * 360 / sides)

    def light(x, y):
        return np.max([np.cos(a) * x + np.sin(a) * y for a in normals], 0) <= 3.7 * np.cos(np.pi / sides)

    kernel = shapes.polygon(sides, 3.7, degrees)
    np.testing.assert_allclose(kernel, supersampled(light, len(kernel)), atol=0.012 * kernel.max())


@pytest.mark.parametrize("hole", [0, 0.45, 0.9])
def test_ring_is_the_area_between_two_circles(hole):
    kernel = shapes.ring(3.7, hole)
    truth = supersampled(lambda x, y: (np.hypot(x, y) <= 3.7) & (np.hypot(x, y) >= 3.7 * hole), len(kernel))
    np.testing.assert_allclose(kernel, truth, atol=0.012 * truth.max())
