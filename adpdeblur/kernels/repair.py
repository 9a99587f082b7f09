"""Corrections for kernels that were photographed, drawn on white, or laid out for an FFT.

Each acts only on clear evidence, and says so. Kernels here are h×w×C.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adpdeblur.kernels.description import describe

_CENTRED = 0.75  # px along an axis; a symmetric kernel with an even side is 0.5 off


class _Background(NamedTuple):
    level: float
    noise: float


def repair(kernel: np.ndarray, warn: Callable[[str], None]) -> np.ndarray:
    if _is_centred_on_corners(kernel.sum(2)):
        warn("the kernel is centred on its corners, as FFT code writes it; it was moved to the middle")
        kernel = np.fft.fftshift(kernel, axes=(0, 1))
    # Normalised with negative entries: a learned kernel, whose faint rim is part of it.
    if kernel.min() < 0 and np.allclose(kernel.sum((0, 1)), 1, atol=1e-4):
        return kernel
    grey = kernel.sum(2)
    background = _flat_background(grey)
    if background is None:
        return kernel
    if _is_dark_on_light(grey, background):
        warn("the kernel is dark on a light ground; it was inverted")
        return _without_background(-kernel)
    if _is_on_a_pedestal(grey, background):
        warn(f"a background of {background.level / grey.max():.1%} of the peak was removed from the kernel")
        return _without_background(kernel)
    return kernel


def repair_volume(kernel: np.ndarray, warn: Callable[[str], None]) -> np.ndarray:
    """For Z×H×W. Out of focus, the point's own light reaches the rim, so the sharpest plane tells the background."""
    if _is_centred_on_corners(kernel.max(0)):
        warn("the kernel is centred on its corners, as FFT code writes it; it was moved to the middle")
        kernel = np.fft.fftshift(kernel)
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    focus = kernel[peak[0]]
    is_learned = kernel.min() < 0 and np.isclose(kernel.sum(), 1, atol=1e-4)
    background = None if is_learned else _flat_background(focus)
    if background and _is_on_a_pedestal(focus, background):
        warn(f"a background of {background.level / focus.max():.1%} of the peak was removed from the kernel")
        kernel = np.stack([_above_noise(plane[..., None] - background.level, background.noise) for plane in kernel])
        kernel = kernel[..., 0]
    offset = offset_of(kernel)
    if any(offset):
        shift = ", ".join(f"{0 - by:.1f}" for by in offset)
        warn(f"the kernel is off centre, so the result will shift by {shift} voxels along Z, Y, X")
    return kernel


def offset_of(grey: np.ndarray) -> list[float]:
    """How far a kernel of one channel lies off its origin along each axis. Zeros if it is where it belongs."""
    peak = np.argwhere(grey > 0.9 * grey.max()).mean(0) - np.array(grey.shape) // 2
    if grey.ndim == 3:  # aberrations make the light far from the focus lopsided
        offset = peak.tolist()
        is_off = grey[tuple(side // 2 for side in grey.shape)] < 0.8 * grey.max()
    else:
        offset = describe(grey)["centroid_offset"]
        is_off = max(map(abs, offset)) >= _CENTRED
    # A lopsided blur that peaks at the origin, such as coma or a detector's decay, is where it belongs.
    return offset if is_off and np.abs(peak).max() >= _CENTRED else [0.0] * grey.ndim


def warn_if_off_centre(kernel: np.ndarray, warn: Callable[[str], None]) -> None:
    """The result moves against the centroid, which is more often a careless crop than a wish."""
    down, right = offset_of(kernel.sum(2))
    ways = [(right, "left", "right"), (down, "up", "down")]
    shift = " and ".join(f"{abs(by):.1f} px {back if by > 0 else on}" for by, back, on in ways if abs(by) >= _CENTRED)
    if shift:
        warn(f"the kernel is off centre, so the result will shift {shift}; put the blur in its middle to avoid that")


def _is_centred_on_corners(grey: np.ndarray) -> bool:
    light = np.maximum(grey - max(np.median(grey), 0), 0)
    bright = light > 0.05 * light.max()
    wraps = any(
        side >= 5 and bright.take(0, axis).any() and bright.take(-1, axis).any() for axis, side in enumerate(grey.shape)
    )
    # Two points at opposite ends are a double exposure, and a dark first pixel cannot be the origin of a blur.
    if not wraps or bright.sum() <= 2 or not bright[0, 0]:
        return False
    distance = _squared_distance(grey.shape)
    return bool((np.fft.fftshift(light) * distance).sum() < 0.25 * (light * distance).sum())


def _flat_background(grey: np.ndarray) -> _Background | None:
    """The level around the blur, or None where the edges still fall away, as those of a tightly cut kernel do."""
    if min(grey.shape) < 5:
        return None
    rim = _rim(grey.shape)
    values, distance = grey[rim], _squared_distance(grey.shape)[rim]
    background = _level_and_noise(values)
    near, far = np.array_split(values[np.argsort(distance, kind="stable")], 2)
    # A smooth fall puts the two halves 1.35 deviations apart; noise does not part them.
    fall = abs(np.median(near) - np.median(far))
    return background if fall <= max(0.8 * background.noise, 0.05 * background.level) else None


def _is_dark_on_light(grey: np.ndarray, background: _Background) -> bool:
    depth = background.level - grey.min()
    if grey.min() < -0.01 * depth or depth <= max(10 * background.noise, 3 * (grey.max() - background.level)):
        return False
    dark = grey < background.level - depth / 2
    # A disk that fills its square is dark too, but in the corners.
    inner = _squared_distance(grey.shape) <= (min(grey.shape) / 2) ** 2
    return bool(dark[inner].sum() > dark[~inner].sum())


def _is_on_a_pedestal(grey: np.ndarray, background: _Background) -> bool:
    level, noise = background
    stands_out = grey.max() - level > max(10 * noise, 0.05 * level)
    return bool(stands_out and level > 0.5 * noise and level * grey.size > 0.02 * grey.sum())


def _without_background(kernel: np.ndarray) -> np.ndarray:
    rim = _rim(kernel.shape[:2])
    light = kernel - np.median(kernel[rim], axis=0)
    return _above_noise(light, _level_and_noise(light.sum(2)[rim]).noise)


def _above_noise(light: np.ndarray, noise: float) -> np.ndarray:
    grey = light.sum(2)
    # Noise over a wide frame can outweigh the point. A 3×3 mean has a third of the noise, so this is 4.5 deviations.
    neighbourhood = np.lib.stride_tricks.sliding_window_view(np.pad(grey, 1), (3, 3)).mean((2, 3))
    lit = (neighbourhood > 1.5 * noise) | (grey > 6 * noise)
    return np.maximum(light, 0) * lit[..., None]


def _level_and_noise(values: np.ndarray) -> _Background:
    low, level, high = np.percentile(values, [16, 50, 84])
    return _Background(float(level), float(high - low) / 2)


def _rim(shape: tuple[int, ...]) -> np.ndarray:
    width = max(1, min(shape) // 8)
    rim = np.ones(shape, bool)
    rim[width:-width, width:-width] = False
    return rim


def _squared_distance(shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (np.arange(side) - side // 2 for side in shape)
    return np.add.outer(rows**2, columns**2)
