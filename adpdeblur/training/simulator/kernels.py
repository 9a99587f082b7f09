"""Random point spread functions. Each is a square of odd size, with sum 1 and its centroid in the middle."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from adpdeblur.kernels import shapes
from adpdeblur.training.simulator.chance import log_uniform, one_of

POINT = np.ones((1, 1))
_TIMES = np.linspace(-0.5, 0.5, 201)  # of an exposure


def _axis(reach: float) -> np.ndarray:
    return np.arange(-math.ceil(reach), math.ceil(reach) + 1)


def trail(path: np.ndarray, light: np.ndarray | None = None) -> np.ndarray:
    """The kernel of points (2, N) with these weights."""
    light = np.ones(path.shape[1]) if light is None else light
    path = path - (path @ light)[:, None] / light.sum()
    rows, columns = np.maximum(0, 1 - np.abs(path[:, :, None] - _axis(np.abs(path).max())))
    return (rows.T * light) @ columns / light.sum()


def soften(kernel: np.ndarray, sigma: float) -> np.ndarray:
    wide = np.pad(kernel, math.ceil(2.5 * sigma))
    soft = ndimage.gaussian_filter(wide, sigma, mode="constant", truncate=8)
    return soft / soft.sum()


def gaussian(along: float, across: float, angle: float, wings: float | None = None) -> np.ndarray:
    """With these σ along the angle, in radians, and across it. With `wings`, a Moffat profile of that power."""
    axis = _axis(max(along, across) * (5.5 if wings else 3.5))
    cos, sin = np.cos(angle), np.sin(angle)
    squares = ((cos * axis + sin * axis[:, None]) / along) ** 2 + ((cos * axis[:, None] - sin * axis) / across) ** 2
    light = (1 + squares / 4) ** -wings if wings else np.exp(-squares / 2)
    return light / light.sum()


def soft_spot(rng: Generator) -> np.ndarray:
    """A Gaussian or a Moffat profile, often oblong."""
    width, ratio = log_uniform(rng, 0.5, 3.5), rng.uniform(0.5, 1) if rng.random() < 0.4 else 1
    return gaussian(width, ratio * width, rng.uniform(0, np.pi), rng.uniform(2, 4) if rng.random() < 0.25 else None)


@dataclass(frozen=True)
class Aperture:
    """The shape of a lens's defocus, which is the same at every radius."""

    blades: int = 0
    angle: float = 0.0
    ratio: float = 1.0  # vignetting and astigmatism make it oblong
    rim: float = 0.0  # spherical aberration moves light to the rim, or to the middle
    hole: float = 0.0  # a mirror lens's, as a share of the radius
    coma: float = 0.0  # one side is brighter
    edge: float = 0.0  # its softness, as a share of the radius

    @classmethod
    def random(cls, rng: Generator) -> "Aperture":
        if rng.random() < 0.15:
            return cls()
        return cls(
            blades=int(rng.integers(5, 10)) * (rng.random() < 0.25),
            angle=rng.uniform(0, 2 * np.pi),
            ratio=1 - abs(rng.normal(0, 0.13)) % 0.4,
            rim=rng.normal(0, 0.55),
            hole=rng.uniform(0.3, 0.55) * (rng.random() < 0.03),
            coma=rng.normal(0, 0.12),
            edge=log_uniform(rng, 0.02, 0.4),
        )

    def kernel(self, radius: float) -> np.ndarray:
        if radius < 0.3:
            return POINT
        fine = 5 if radius < 2.5 else 3 if radius < 7 else 1  # samples along a pixel's side
        size = len(_axis(radius * (1.25 + self.edge) + 0.5))
        axis = (np.arange(size * fine) - size * fine // 2) / (fine * radius)
        cos, sin, stretch = np.cos(self.angle), np.sin(self.angle), self.ratio**0.5
        x, y = (cos * axis + sin * axis[:, None]) * stretch, (cos * axis[:, None] - sin * axis) / stretch
        distance = np.hypot(x, y)
        if self.blades:
            sector = 2 * np.pi / self.blades
            distance *= np.cos(np.arctan2(y, x) % sector - sector / 2) / np.cos(sector / 2) ** 0.65
        width = np.hypot(2 * self.edge, 1 / (fine * radius))
        inside = (np.minimum(1 - distance, distance - self.hole if self.hole else 9) / width + 0.5).clip(0, 1)
        light = inside * np.exp(self.rim * distance.clip(max=1) ** 3 + self.coma * x)
        light = light.reshape(size, fine, size, fine).sum((1, 3))
        return warp(light, np.eye(2)) if abs(self.coma) * radius > 1 else light / light.sum()


def streak(rng: Generator, length: float) -> np.ndarray:
    """Often level, a little bent, and at an uneven speed."""
    angle = rng.normal(0, 0.1) if rng.random() < 0.3 else rng.uniform(0, np.pi)
    if rng.random() < 0.3:
        return shapes.streak(length, np.degrees(angle))
    along = _TIMES + rng.normal(0, 0.3) * _TIMES**2 + rng.normal(0, 0.01) * np.sin(rng.uniform(5, 20) * _TIMES)
    path = length * np.exp(1j * angle) * (along + 1j * rng.normal(0, 0.15) * _TIMES**2)
    return trail(np.stack([path.imag, path.real]))


def tremor(rng: Generator, axes: int = 2) -> np.ndarray:
    """(axes, times) within ±1: the path of a point with inertia, pushed at random.

    A hand that swings draws loops, which pass for a defocus.
    """
    swings = rng.uniform(0.8, 4) * (rng.random() < 0.3)  # in one exposure
    memory = np.exp(-np.arange(200) / log_uniform(rng, 15, 150)) * np.cos(2 * np.pi * swings * np.arange(200) / 200)
    path = np.cumsum([np.convolve(push, memory, "valid") for push in rng.standard_normal((axes, 400))], axis=1)
    path -= path.mean(1, keepdims=True)
    return path / np.abs(path).max()


def shake(rng: Generator, length: float) -> np.ndarray:
    """A hand that comes to rest on its way leaves crisp copies of the scene, which pass for a sharp picture."""
    path = length / 2 * tremor(rng)
    light = np.ones(path.shape[1])
    for _ in range(rng.integers(1, 4) if rng.random() < 0.4 else 0):
        light[rng.integers(len(light))] += len(light) * rng.uniform(0.05, 0.3)
    return trail(path, light)


def random_kernel(rng: Generator) -> np.ndarray:
    """Any blur that a user may give."""
    shares = {"spot": 19, "disk": 9, "aperture": 10, "streak": 18, "line": 11, "shake": 24, "long": 7, "none": 2}
    match one_of(rng, shares):
        case "spot":
            kernel = soft_spot(rng)
        case "disk":
            kernel = shapes.disk(log_uniform(rng, 1, 9))
        case "aperture":
            kernel = Aperture.random(rng).kernel(log_uniform(rng, 1.3, 11))
        case "streak":
            kernel = streak(rng, log_uniform(rng, 3, 36))
        case "line":  # of whole pixels, as in the paper
            length = round(log_uniform(rng, 2.6, 13))
            line = np.eye(length) if rng.random() < 0.8 else np.outer(np.arange(length) == length // 2, np.ones(length))
            kernel = np.pad(np.rot90(line / length, int(rng.integers(2))), (0, 1 - length % 2))
        case "shake":
            kernel = shake(rng, log_uniform(rng, 4, 34))
        case "long":
            kernel = shake(rng, log_uniform(rng, 34, 100))
        case _:
            kernel = POINT
    return soften(kernel, rng.uniform(0.3, 0.9)) if rng.random() < 0.22 else kernel


def warp(kernel: np.ndarray, warp: np.ndarray) -> np.ndarray:
    """The kernel under a linear map (2, 2), centred anew."""
    points = np.argwhere(kernel > 1e-4 * kernel.max())
    return trail(warp @ points.T, kernel[tuple(points.T)])


def resize(kernel: np.ndarray, factor: float) -> np.ndarray:
    return warp(kernel, factor * np.eye(2))


def _distort(kernel: np.ndarray, warp: np.ndarray, light: np.ndarray, softness: float) -> np.ndarray:
    """It keeps the kernel's centroid, since no network could know of a shift."""
    points = np.argwhere(kernel > 1e-4 * kernel.max())
    weights = (kernel * light)[tuple(points.T)]
    centroid = np.array([kernel.sum(1 - axis) @ _axis(len(kernel) // 2) for axis in range(2)])
    path = warp @ (points - weights @ points / weights.sum()).T + centroid[:, None]
    rows, columns = np.maximum(0, 1 - np.abs(path[:, :, None] - _axis(np.abs(path).max())))
    return soften((rows.T * weights) @ columns, softness)


def perturb(kernel: np.ndarray, rng: Generator) -> np.ndarray:
    """The kernel a little stretched, turned or softened, as a measured or guessed one is."""
    return _distort(kernel, np.eye(2) + rng.normal(0, 0.035, (2, 2)), np.ones_like(kernel), rng.uniform(0.1, 0.5))


def misjudge(kernel: np.ndarray, severity: float, rng: Generator) -> np.ndarray:
    """The true blur behind a guess or an estimate: of another size, sheared, and with its light spread unevenly."""
    severity *= rng.uniform(0.2, 1)
    size = max(len(kernel), 15)
    patches = soften(np.exp(rng.standard_normal((size + 6, size + 6))), rng.uniform(1, 3))
    first = (len(patches) - size) // 2
    patches = patches[first : first + size, first : first + size]
    uneven = np.exp((patches - patches.mean()) / patches.std() * rng.uniform(0, 0.1 + 0.5 * severity)).clip(0, 4)
    warp = (1 + severity * rng.uniform(-0.5, 0.25)) * np.eye(2) + rng.normal(0, 0.015 + 0.09 * severity, (2, 2))
    return _distort(kernel, warp, uneven[: len(kernel), : len(kernel)], rng.uniform(0.1, 0.4 + 0.5 * severity))
