"""Simulates blurs that vary over the picture, with SciPy and none of the product's operators."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal

Kernel = Callable[[float, float], np.ndarray]  # at a row and a column, each from −1 to 1
_REACH, _NODES = 16, 11
_DOWN, _RIGHT = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]


def disk(radius: float) -> np.ndarray:
    return (abs(radius) + 0.5 - np.hypot(_DOWN, _RIGHT)).clip(0, 1)


def path(down: np.ndarray, right: np.ndarray) -> np.ndarray:
    rows, columns = ((1 - abs(line[:, None] - line.mean() - _RIGHT[0])).clip(0) for line in (down, right))
    return rows.T @ columns


def turning(row: float, column: float) -> np.ndarray:
    time = np.linspace(-1, 1, 120)
    turn = -4 * np.sin(1.3 * time)
    return path(5 * time + turn * column, 2.5 * np.cos(2.5 * time) - turn * row)


def lens(row: float, column: float) -> np.ndarray:
    squared = row**2 + column**2
    along = (row * _DOWN + column * _RIGHT) ** 2 / (squared + 1e-9)
    across = _DOWN**2 + _RIGHT**2 - along
    return np.exp(-along / (2 * (0.9 + 0.9 * squared) ** 2) - across / (2 * (0.9 + 0.6 * squared) ** 2))


def tilted(row: float, column: float) -> np.ndarray:
    return disk(3.2 - 0.8 * row + 2 * column)


def convolved(scene: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    wide = np.pad(scene, [(_REACH, _REACH), (_REACH, _REACH), (0, 0)], "symmetric")
    return signal.fftconvolve(wide, kernel[..., None] / kernel.sum(), "valid", axes=(0, 1))


def under(field: Kernel, scene: np.ndarray) -> np.ndarray:
    places = np.linspace(-1, 1, _NODES)
    down, across = (
        (1 - abs(np.linspace(-1, 1, n) - places[:, None]) / np.diff(places)[0]).clip(0) for n in scene.shape[:2]
    )
    return sum(
        np.outer(rows, columns)[..., None] * convolved(scene, field(row, column))
        for row, rows in zip(places, down, strict=True)
        for column, columns in zip(places, across, strict=True)
    )


def fringed(scene: np.ndarray, shift: float) -> np.ndarray:
    """Red lies `shift` pixels outwards in the corners, and blue as far inwards."""
    middle = (np.array(scene.shape[:2]) - 1) / 2
    zooms = 1 - np.array([1, 0, -1]) * shift / np.hypot(*middle)
    planes = zip(np.moveaxis(scene, -1, 0), zooms, strict=True)
    return np.dstack([ndimage.affine_transform(p, [z, z], middle * (1 - z), mode="nearest") for p, z in planes])


def layered(front: np.ndarray, back: np.ndarray, near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sharp and the blurred picture of a subject before a background, each under its own kernel."""
    rows, columns = np.ogrid[-1 : 1 : len(back) * 1j, -1 : 1 : back.shape[1] * 1j]
    subject = (abs(rows / 0.75) ** 3 + abs((columns + 0.15) / 0.5) ** 3 < 1)[..., None].astype(float)
    blurred = convolved(subject * front, near) + (1 - convolved(subject, near)) * convolved(back, far)
    return subject * front + (1 - subject) * back, blurred
