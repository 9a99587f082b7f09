"""From a file's numbers to working values of about 0..1, and back."""

import math
from dataclasses import dataclass

import numpy as np


def full_scale(dtype: np.dtype) -> float:
    """The value that stands for 1."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def thinned(pixels: np.ndarray, count: int = 250_000) -> np.ndarray:
    """A view of about `count` evenly spread pixels. The last axis holds the channels."""
    space = pixels.shape[:-1]
    stride = math.ceil((math.prod(space) / count) ** (1 / max(sum(side >= 8 for side in space), 1)))
    return pixels[(slice(None, None, stride),) * len(space)]


def holds_bytes(pixels: np.ndarray) -> bool:
    """Whether these are 8-bit samples, also if they were widened to 16 bits."""
    return pixels.itemsize == 1 or (pixels.dtype == np.uint16 and not (thinned(pixels, 20_000) % 257).any())


def as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounds and saturates. `values` may be overwritten."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind == "f":
        return (
            values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
            if dtype.itemsize < 4
            else values.astype(dtype)
        )
    limits = np.iinfo(dtype)
    # The largest 64-bit integer is no float: stay just below it.
    return (
        np.rint(values, out=values)
        .clip(limits.min, limits.max * (1 - 1e-15 * (dtype.itemsize == 8)), out=values)
        .astype(dtype)
    )


def _light(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4)


def _srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, light * 12.92, 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055)


@dataclass(frozen=True)
class Scale:
    """working value = (v − offset) / span. v is the file's number over full scale, in linear light if asked."""

    dtype: np.dtype
    offset: float = 0.0
    span: float = 1.0
    linear: bool = False
    white: float | None = None  # the file's number at which the sensor or the format clipped
    step: int = 1  # between two of the file's levels

    @classmethod
    def of(
        cls, pixels: np.ndarray, linear: bool = False, stretch: bool = True, seen: np.ndarray | None = None
    ) -> "Scale":
        """Leaves ordinary pictures as they are, and brings dim or far-ranging ones to an ordinary contrast."""
        sample = thinned(pixels)
        sample = sample[np.isfinite(sample) & (seen is None or thinned(seen[..., None]) > 0)]
        if not sample.size:
            return cls(pixels.dtype)
        white, step = white_of(pixels), 257 if pixels.itemsize == 2 and holds_bytes(pixels) else 1
        levels = np.sort(sample, kind="stable" if sample.itemsize <= 2 else None)[
            [sample.size // 5000, -1 - sample.size // 5000]
        ]
        if levels[0] == levels[1]:
            levels = np.array([sample.min(), sample.max()])
        low, high = (_light if linear else np.asarray)(levels.astype(float) / full_scale(pixels.dtype)).tolist()
        if not stretch or (0.4 <= high - low <= 1.5 and abs(low) < 1):
            return cls(pixels.dtype, linear=linear, white=white, step=step)
        return cls(pixels.dtype, low, (high - low) / 0.7 or abs(high) or 1.0, linear, white, step)

    @property
    def quantum(self) -> float:
        """The distance between two of the file's levels, in working values."""
        return self.step / full_scale(self.dtype) / self.span if self.dtype.kind in "iu" else 0.0

    @property
    def _exact_type(self) -> type:
        return np.float32 if np.can_cast(self.dtype, np.float32) else np.float64

    def to_unit(self, crop: np.ndarray) -> np.ndarray:
        values: np.ndarray = crop.astype(self._exact_type, order="C")
        values /= full_scale(self.dtype)
        if self.linear:
            values = _light(values)
        if (self.offset, self.span) != (0, 1):
            values = (values - self.offset) / self.span
        return values.astype(np.float32, copy=False)

    def from_unit(self, working: np.ndarray) -> np.ndarray:
        """In the file's numbers, not yet rounded."""
        values: np.ndarray = working.astype(self._exact_type, copy=False)
        if (self.offset, self.span) != (0, 1):
            values = values * self.span + self.offset
        return (_srgb(values) if self.linear else values) * full_scale(self.dtype)


def white_of(pixels: np.ndarray, counts: bool = False) -> float | None:
    """The largest value, if it is a natural ceiling: 1, 255, or that of a 10 to 16 bit sensor, if it holds counts."""
    top = float(np.fmax.reduce(pixels, axis=None))
    ceilings = {"f": (1, 255), "b": ()}.get(
        "u" if counts else pixels.dtype.kind, (255, 1023, 4095, 16383, 65520, 65535)
    )
    return top if top in ceilings else None
