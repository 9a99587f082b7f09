"""Random blurs to train on."""

import numpy as np
from numpy.random import Generator

from adpdeblur.kernels.shapes import disk, streak

SIZE = 41  # every kernel is padded to this, so that a batch stacks
_AXIS = np.arange(SIZE) - SIZE // 2


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def padded(kernel: np.ndarray) -> np.ndarray:
    return np.pad(kernel, [(SIZE // 2 - n // 2, SIZE - SIZE // 2 + n // 2 - n) for n in kernel.shape])


def bell(rng: Generator) -> np.ndarray:
    """A Gaussian or a Moffat profile, often oblong."""
    width, angle = log_uniform(rng, 0.5, 3.5), rng.uniform(0, np.pi)
    ratio = rng.uniform(0.5, 1) if rng.random() < 0.4 else 1
    along = np.cos(angle) * _AXIS + np.sin(angle) * _AXIS[:, None]
    across = np.cos(angle) * _AXIS[:, None] - np.sin(angle) * _AXIS
    radius2 = (along**2 + (across / ratio) ** 2) / width**2
    return np.exp(-radius2 / 2) if rng.random() < 0.75 else (1 + radius2 / 4) ** -rng.uniform(2, 4)


def shake(rng: Generator, least: float = 2) -> np.ndarray:
    """The path of a point with inertia, pushed at random."""
    pushes = rng.standard_normal((2, 400))
    memory = np.exp(-np.arange(200) / log_uniform(rng, 15, 150))
    path = np.cumsum([np.convolve(push, memory, "valid") for push in pushes], axis=1)
    path -= path.mean(1, keepdims=True)
    path *= log_uniform(rng, least, 17) / np.abs(path).max()
    rows, columns = np.maximum(0, 1 - np.abs(path[:, :, None] - _AXIS))
    return rows.T @ columns


def softened(kernel: np.ndarray, sigma: float) -> np.ndarray:
    blur = np.exp(-((_AXIS - _AXIS[:, None]) ** 2) / (2 * sigma**2))
    soft = blur @ kernel @ blur
    return soft / soft.sum()


def random_kernel(rng: Generator) -> np.ndarray:
    family = rng.choice(["bell", "disk", "streak", "line", "shake", "none"], p=[0.2, 0.18, 0.2, 0.12, 0.28, 0.02])
    if family == "bell":
        kernel = bell(rng)
    elif family == "disk":
        kernel = padded(disk(log_uniform(rng, 1, 9)))
    elif family == "streak":
        kernel = padded(streak(log_uniform(rng, 3, 33), rng.uniform(0, 180)))
    elif family == "line":
        length = round(log_uniform(rng, 2.6, 13))
        kernel = padded(np.rot90(np.eye(length) if rng.random() < 0.8 else np.ones((1, length)), int(rng.integers(2))))
    else:
        kernel = shake(rng) if family == "shake" else padded(np.ones((1, 1)))
    return softened(kernel, rng.uniform(0.3, 0.9)) if rng.random() < 0.2 else kernel / kernel.sum()


def _warped(kernel: np.ndarray, warp: np.ndarray) -> np.ndarray:
    points = np.argwhere(kernel > 1e-4 * kernel.max())
    rows, columns = np.maximum(0, 1 - np.abs((warp @ (points - SIZE // 2).T)[:, :, None] - _AXIS))
    moved = (rows.T * kernel[tuple(points.T)]) @ columns
    return moved / moved.sum()


def resized(kernel: np.ndarray, factor: float) -> np.ndarray:
    return _warped(kernel, factor * np.eye(2))


def slightly_wrong(kernel: np.ndarray, rng: Generator) -> np.ndarray:
    """The kernel a little stretched, turned or softened, as a measured or guessed one is."""
    return softened(_warped(kernel, np.eye(2) + rng.normal(0, 0.035, (2, 2))), rng.uniform(0.1, 0.5))


def misjudged(kernel: np.ndarray, severity: float, rng: Generator) -> np.ndarray:
    """The true blur behind a guess or an estimate: of another size, sheared, and with its light spread unevenly."""
    severity *= rng.uniform(0.2, 1)
    patches = softened(np.exp(rng.standard_normal((SIZE, SIZE))), rng.uniform(1, 3))
    uneven = kernel * np.exp((patches - patches.mean()) / patches.std() * rng.uniform(0, 0.1 + 0.5 * severity)).clip(
        0, 4
    )
    size = 1 + severity * rng.uniform(-0.5, 0.25)
    warped = _warped(uneven, size * np.eye(2) + rng.normal(0, 0.015 + 0.09 * severity, (2, 2)))
    return softened(warped, rng.uniform(0.1, 0.4 + 0.5 * severity))
