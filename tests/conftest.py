import sys
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve
from skimage import data

from adpdeblur.kernels import load_kernel

torch.set_num_threads(1)  # the problems here are too small to share


def pytest_runtest_setup(item):
    if sys.platform == "win32" and item.get_closest_marker("posix"):
        pytest.skip("needs POSIX")


@cache
def _scene(name):
    return getattr(data, name)() / 255


@pytest.fixture(scope="session")
def photograph():
    """Makes (sharp, blurred) as a camera would: the blur reaches in from outside the frame. No product code blurs."""

    def make(kernel="motion5", noise=0.01, shape=(96, 96), scene="chelsea", corner=(60, 110)):
        kernel = load_kernel(kernel)
        scene = np.atleast_3d(_scene(scene) if isinstance(scene, str) else scene)
        (top, left), (rows, columns) = corner, (size // 2 for size in kernel.shape[:2])
        wide = scene[top : top + shape[0] + 2 * rows, left : left + shape[1] + 2 * columns]
        blurred = fftconvolve(wide, np.atleast_3d(kernel), "valid", axes=(0, 1))
        blurred += noise * np.random.default_rng(0).standard_normal(blurred.shape)
        return wide[rows : rows + shape[0], columns : columns + shape[1]], blurred

    return make


@pytest.fixture(scope="session")
def psnr():
    return lambda picture, truth: -10 * np.log10(np.mean((np.clip(picture, 0, 1) - np.clip(truth, 0, 1)) ** 2))


@pytest.fixture(scope="session")
def counted():
    """Makes (truth, frame) in counts, from a scene in photons, with a gain of 2 and an offset of 100."""

    def make(scene, kernel, read_noise=2.0, seed=0):
        rng, reaches = np.random.default_rng(seed), [(size // 2, size // 2) for size in kernel.shape]
        light = fftconvolve(np.pad(scene, reaches, "edge"), kernel, "valid").clip(0)
        return 2 * scene + 100, (2 * rng.poisson(light) + rng.normal(100, read_noise, light.shape)).astype(np.float32)

    return make


@pytest.fixture(scope="session")
def stars():
    """Makes a scene of single bright samples on a loose grid, and gives their places."""

    def make(shape, spacing, flux, seed=0):
        rng = np.random.default_rng(seed)
        grid = np.meshgrid(*(np.arange(step // 2, side - 4, step) for side, step in zip(shape, spacing, strict=True)))
        places = tuple(axis.ravel() + rng.integers(-1, 2, axis.size) for axis in grid)
        scene = np.zeros(shape)
        scene[places] = flux * rng.uniform(0.5, 2, len(places[0]))
        return scene, places

    return make
