"""Arithmetic on samples that stays in their dtype, and never holds a whole picture as floats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

ASINH_KNEE = 0.05  # of the range from black to white: the stretch is linear below it, and logarithmic above
_STRIP_SAMPLES = 1 << 18  # small enough to stay in the cache


def full_scale(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def round_to(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind != "f":
        values = np.rint(np.clip(values, np.iinfo(dtype).min, np.iinfo(dtype).max))
    return values.astype(dtype)


def stretch_asinh(light: np.ndarray) -> np.ndarray:
    """From 0..1 to 0..1, so that faint light shows beside bright points."""
    return np.arcsinh(light / ASINH_KNEE) / np.arcsinh(1 / ASINH_KNEE)


def are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    """NaN equals NaN. It goes strip by strip, so it copies little and ends at the first difference."""
    count = first.size // _STRIP_SAMPLES + 1
    strips = zip(np.array_split(first, count), np.array_split(second, count), strict=True)
    return first.shape == second.shape and all(np.array_equal(*pair, equal_nan=True) for pair in strips)


@dataclass(frozen=True)
class Levels:
    """A change of a picture's numbers: new = (old − black) · gain."""

    dtype: np.dtype  # of the new ones
    black: float = 0.0
    gain: float = 1.0

    def exact(self, value: float) -> float:
        return (value - self.black) * self.gain

    def of(self, values: np.ndarray) -> np.ndarray:
        """Rounded and clipped to the new type. Among whole numbers, NaN becomes 0."""
        moved = (values.astype(np.float64) - self.black) * self.gain
        if self.dtype.kind == "f":
            return moved.clip(np.finfo(self.dtype).min, np.finfo(self.dtype).max).astype(self.dtype)
        return round_to(np.nan_to_num(moved), self.dtype)


def strips(array: np.ndarray) -> Iterator[slice]:
    rows = max(1, _STRIP_SAMPLES // array[0].size)
    return (slice(top, min(top + rows, len(array))) for top in range(0, len(array), rows))


def by_strips(function: Callable[..., np.ndarray], dtype: np.dtype, *arrays: np.ndarray) -> np.ndarray:
    result = np.empty(arrays[0].shape, dtype)
    for rows in strips(result):
        result[rows] = round_to(function(*(array[rows] for array in arrays)), dtype)
    return result


def spread(samples: np.ndarray, bits: int) -> np.ndarray:
    """Samples of 10 or 12 bits over the whole range of their type, so that white stays white."""
    if bits == 8 * samples.itemsize:
        return samples
    return by_strips(Levels(samples.dtype, gain=full_scale(samples.dtype) / (2**bits - 1)).of, samples.dtype, samples)


def premultiply(pixels: np.ndarray, alpha: np.ndarray, dtype: np.dtype) -> np.ndarray:
    opaque = full_scale(alpha.dtype)
    return by_strips(lambda colour, cover: colour * (cover.astype(float) / opaque), dtype, pixels, alpha[..., None])


def unpremultiply(pixels: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The colours before they were multiplied by alpha."""
    opaque = full_scale(alpha.dtype)

    def divide(colour: np.ndarray, cover: np.ndarray) -> np.ndarray:
        return colour * (opaque / np.where(cover > 0, cover.astype(float), opaque))

    return by_strips(divide, pixels.dtype, pixels, alpha[..., None])


def on_white(pixels: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    white = full_scale(pixels.dtype)
    return white + (pixels.astype(np.float64) - white) * (alpha / white)
