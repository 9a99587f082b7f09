"""Simulated things that shine, and a camera that counts their photons."""

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

GAIN, OFFSET, READ_NOISE = 3.0, 200.0, 4.0


def _field(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise of unit variance."""
    values = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width, mode="wrap")
    return values / values.std()


def _spots(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(shape, np.float32) < share) * rng.lognormal(0, 0.7, shape).astype(np.float32)


def tissue(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Mottled bodies, winding fibres and vesicles."""
    bodies = (_field(shape, 7, rng) > 1.1) * (0.5 + 0.08 * _field(shape, 2.5, rng))
    sheets = [np.exp(-((_field(shape, 12, rng) / 0.045) ** 2)) for _ in shape[1:]]
    fibres = np.prod(sheets, axis=0) * (_field(shape, 15, rng) > 0) * (len(shape) - 1) * 0.7
    vesicles = ndimage.gaussian_filter(_spots(shape, 0.03 ** len(shape), rng), 0.8) * 2 ** len(shape)
    return bodies + fibres + vesicles + 0.02


def galaxy(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A clumpy disk with dark lanes, knots and stars, on a sky that slopes."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    disk = np.exp(-3 * np.hypot(y, x) + 0.25 * _field(shape, 8, rng) + 0.08 * _field(shape, 2, rng))
    lanes = 1 - 0.45 * np.exp(-((_field(shape, 12, rng) / 0.15) ** 2))
    knots = ndimage.gaussian_filter(_spots(shape, 0.002, rng) * disk * 6, 0.7)
    return disk * lanes + knots + 2 * _spots(shape, 4e-4, rng) + 0.1 + 0.02 * x


def exposed(
    scene: np.ndarray, kernel: np.ndarray, photons: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The truth and the 16-bit frame, of the part of the scene that the blur reaches into from all sides."""
    light = fftconvolve(photons * scene.astype(np.float32), kernel.astype(np.float32), "valid").clip(0)
    frame = GAIN * rng.poisson(light) + rng.normal(OFFSET, READ_NOISE, light.shape)
    view = tuple(slice(size // 2, size // 2 + side) for size, side in zip(kernel.shape, light.shape, strict=True))
    return GAIN * photons * scene[view] + OFFSET, frame.round().clip(0, 65535).astype(np.uint16)
