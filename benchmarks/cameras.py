"""Pictures as a camera makes them, for the benchmarks of the guard and of bursts."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data

SCENES = ("astronaut", "coffee", "chelsea")
_GAMMA, _RIM = 2.2, 20


def scene(name: str, side: int) -> np.ndarray:
    """The middle of a picture of scikit-image's, with a rim from which the blur reaches in."""
    picture, side = getattr(data, name)() / 255, side + 2 * _RIM
    top, left = ((length - side) // 2 for length in picture.shape[:2])
    return picture[top : top + side, left : left + side]


def inside(picture: np.ndarray) -> np.ndarray:
    return picture[_RIM:-_RIM, _RIM:-_RIM].copy()


def blurred(picture: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return inside(fftconvolve(picture, kernel[..., None], "same", axes=(0, 1)))


def shake(length: float, rng: np.random.Generator) -> np.ndarray:
    path = rng.standard_normal((2, 300)).cumsum(1).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * length / np.hypot(*np.ptp(path, axis=1))
    rows, columns = np.maximum(0, 1 - np.abs(path[..., None] - np.arange(-_RIM, _RIM + 1)))
    return rows.T @ columns / (rows.T @ columns).sum()


def shot(
    picture: np.ndarray, kernel: np.ndarray, rng: np.random.Generator, night: bool = False, electrons: float = 4000
) -> tuple[np.ndarray, np.ndarray]:
    """The truth in 0..1, and 8 bits after a blur of light, photon noise, a curve, sharpening and JPEG."""
    light = picture**_GAMMA * (0.12 if night else 1)
    rows, columns = np.ogrid[: len(light), : len(light)]
    for row, column in rng.uniform(2 * _RIM, len(light) - 2 * _RIM, (8 * night, 2)):
        light[np.hypot(rows - row, columns - column) < rng.uniform(1, 3)] = rng.uniform(5, 30) * rng.uniform(0.5, 1, 3)
    values = (rng.poisson(blurred(light, kernel).clip(0) * electrons) / electrons).clip(0, 1) ** (1 / _GAMMA)
    values += 0.4 * (values - ndimage.gaussian_filter(values, (1, 1, 0)))
    file = io.BytesIO()
    Image.fromarray((255 * values.clip(0, 1)).round().astype(np.uint8)).save(file, "JPEG", quality=90)
    return inside(light).clip(0, 1) ** (1 / _GAMMA), np.array(Image.open(file))


def psnr(picture: np.ndarray, truth: np.ndarray, reach: int = 0) -> float:
    """Of 8 bits, less a border, at the best shift by up to `reach` half pixels."""
    inner, steps = np.s_[8:-8, 8:-8], np.arange(-reach, reach + 1) / 2
    spectrum = np.fft.fft2(picture / 255, axes=(0, 1))
    moved = (np.fft.ifft2(ndimage.fourier_shift(spectrum, (i, j, 0)), axes=(0, 1)).real for i in steps for j in steps)
    return max(-10 * np.log10(np.mean((each[inner] - truth[inner]) ** 2)) for each in moved)
