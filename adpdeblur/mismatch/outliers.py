"""Samples that are not the scene's blurred light: fill values, glare, a frame's rim, hot pixels and class codes.

The least error of the kernel would spread them over their surroundings. Pixels are (..., C).
"""

import numpy as np
import scipy  # which loads its parts when they are first used
from torch import Tensor

from adpdeblur.observation.observation import Observation, holds_bytes, subsample

# Fill values and glare.
_FAR = 5.0  # times the range of the rest
_BULK = 0.05, 0.5, 0.9  # the outer two quantiles span a photograph's range
_SCENE = 7.0  # the darker half's range, over the usual step between neighbours. Under stars it is only noise
_SKIRT = 4  # px
_NEIGHBOURS = np.ones((3, 3), bool)
# Zeros.
_DARK = 0.05  # a quantile of the other samples
_APART = 6.0  # times their noise. Nearer to 0 than this, a zero may be a real count
# Rims.
_SHALLOW, _COMPARED = 6, 10  # lines that any rim may have, and lines behind them that show the scene's own slope
_DEEPEST_RIM = 0.1  # of a side: the rim of a registered stack that only some frames cover, and that is darker for it
_ABRUPT = 4.0  # times the largest step among those
_CLEAR = 0.7  # of the spread of the steps along a line
# Hot pixels.
_STANDS_OUT = 3.0  # times the step between neighbours that only one in a hundred exceeds
_MOST_SPREAD = 0.25  # of its height, among the 24 pixels around it
_STRIP = 2_000_000  # samples
_AROUND = np.array([(row, column) for row in range(-2, 3) for column in range(-2, 3) if row or column]).T
# Codes.
_FOLLOWED = 0.25  # of the steps between codes, which another follows at once


def find_fill_values(pixels: np.ndarray) -> np.ndarray | None:
    """True where one number, such as −9999, stands for missing data. None if there is none."""
    sample = subsample(pixels)
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size or holds_bytes(pixels):
        return None
    fills = []
    for extreme in sample.min(), sample.max():
        rest = sample[sample != extreme]
        is_frequent = len(sample) - len(rest) > _NEIGHBOURS.size
        if is_frequent and rest.size and np.abs(rest - extreme).min() > _FAR * np.ptp(rest) > 0:
            fills.append((pixels == extreme).any(-1))
    return np.any(fills, 0) if fills else None


def find_glare(pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    """True on the suns and lamps of a photograph in floats, and just beside them. None if there are none."""
    if pixels.dtype.kind != "f" or pixels.ndim != 3 or pixels.shape[1] < 2:
        return None
    every = max(1, pixels.size // 500_000)
    rows = np.where(True if mask is None else mask[::every], pixels[::every].max(-1).astype(float), np.nan)
    rows[~np.isfinite(rows)] = np.nan
    steps = np.abs(np.diff(rows))
    if np.isnan(steps).all():
        return None
    low, middle, high = np.nanquantile(rows, _BULK)
    if not middle - low > _SCENE * np.nanmedian(steps) > 0:
        return None
    found = (pixels > high + _FAR * (high - low)).any(-1) & (True if mask is None else mask)
    if not found.any():
        return None
    with_skirts = scipy.ndimage.binary_dilation(found, _NEIGHBOURS, _SKIRT, (pixels > high).any(-1))
    return scipy.ndimage.binary_dilation(with_skirts, _NEIGHBOURS, 2)


def find_zero_fill(pixels: np.ndarray) -> np.ndarray | None:
    """True on the zeros that deskewing, registration or stitching leaves. None if there are none.

    The samples beside them count too, since they are only partly covered.
    """
    if not (subsample(pixels) == 0).all(-1).any():
        return None
    lines = _sample_lines(pixels, 250_000).astype(np.float32).mean(-1)
    pairs = (lines[:, 2:] != 0) & (lines[:, :-2] != 0) & np.isfinite(lines[:, 2:] + lines[:, :-2])
    if not pairs.any():
        return None
    levels = lines[:, 2:][pairs]
    steps = np.abs(lines[:, 2:] - lines[:, :-2])[pairs]
    noise = max(float(np.median(steps[levels <= np.median(levels)])), _least_step(pixels))
    if np.quantile(levels, _DARK) < _APART * noise:
        return None
    return scipy.ndimage.binary_dilation((pixels == 0).all(-1))


def find_rims(observation: Observation) -> np.ndarray:
    """H×W, true in the outermost lines where a sensor's edge or an alignment has left a step. Planes share them."""
    pixels = observation.pixels
    found = np.zeros(pixels.shape[-3:-1], bool)
    if min(found.shape) < 3 * (_SHALLOW + _COMPARED):
        return found
    for turns in range(4):  # each side is turned to the top
        turned = np.moveaxis(np.rot90(pixels, turns, (-3, -2)), -3, 0)
        depth = max(_SHALLOW, int(_DEEPEST_RIM * len(turned)))
        lines = turned[: depth + _COMPARED + 1, ..., :: max(1, turned[0].size // 20_000), :]
        steps = np.diff(np.nan_to_num(lines.reshape(len(lines), -1).astype(np.float32), posinf=0, neginf=0), axis=0)
        low, middle, high = np.quantile(steps, [0.16, 0.5, 0.84], axis=1)
        behind = np.lib.stride_tricks.sliding_window_view(np.abs(middle[1:]), _COMPARED).max(1)
        behind[:_SHALLOW] = behind[_SHALLOW - 1]
        least = np.maximum(_ABRUPT * behind, max(_CLEAR * np.median(high - low) / 2, _least_step(pixels)))
        middle[:_SHALLOW] = np.abs(middle[:_SHALLOW])
        abrupt = np.flatnonzero(middle[:depth] > least)
        if abrupt.size:
            np.rot90(found, turns)[: abrupt[-1] + 1] = True
    return found


@np.errstate(invalid="ignore", over="ignore")
def find_hot_pixels(observation: Observation, kernel: Tensor) -> np.ndarray:
    """H×W, true at single samples, hot or dead, that stand out more sharply than the kernel lets anything."""
    pixels = observation.pixels
    found = np.zeros(observation.box.shape, bool)
    steps = _steps_along_rows(_sample_lines(pixels, 200_000))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return found
    least = _STANDS_OUT * max(float(np.quantile(steps, 0.99)), _least_step(pixels))
    spread = min(_spill(kernel) / 2, _MOST_SPREAD)
    rows_at_once = max(1, _STRIP // pixels[0].size)
    for top in range(0, len(pixels), rows_at_once):
        is_steep = _steps_along_rows(pixels[top : top + rows_at_once]) > least
        is_steep = np.pad(is_steep, [(0, 0), (1, 1), (0, 0)], constant_values=True)
        is_spike = is_steep[:, 1:] & is_steep[:, :-1]
        rows, columns, channels = np.unravel_index(np.flatnonzero(is_spike), is_spike.shape)
        if rows.size:
            is_alone = _are_alone(pixels, rows + top, columns, channels, spread)
            found[rows[is_alone] + top, columns[is_alone]] = True
    return found


def _are_alone(
    pixels: np.ndarray, rows: np.ndarray, columns: np.ndarray, channels: np.ndarray, spread: float
) -> np.ndarray:
    """For each of these samples: whether the 24 around it stay within `spread` of its height."""
    near_rows = _mirror(rows[:, None] + _AROUND[0], pixels.shape[0])
    near_columns = _mirror(columns[:, None] + _AROUND[1], pixels.shape[1])
    around = pixels[near_rows, near_columns, channels[:, None]].astype(float)
    ground = np.median(around, axis=1)
    is_itself = (near_rows == rows[:, None]) & (near_columns == columns[:, None])  # in a border's mirror
    others = np.where(is_itself, 0, around - ground[:, None])
    return np.abs(others).max(1) < spread * np.abs(pixels[rows, columns, channels] - ground)


def _mirror(places: np.ndarray, length: int) -> np.ndarray:
    last = length - 1
    return np.abs(last - np.abs(last - np.abs(places))).clip(max=last)


def _sample_lines(pixels: np.ndarray, count: int) -> np.ndarray:
    """Evenly spread rows (rows, W, C), with about `count` samples in all."""
    return pixels.reshape(-1, *pixels.shape[-2:])[:: max(1, pixels.size // count)]


def _steps_along_rows(pixels: np.ndarray) -> np.ndarray:
    signed = np.int16 if pixels.itemsize == 1 else np.promote_types(pixels.dtype, np.float32)
    return np.abs(np.diff(pixels.astype(signed), axis=1))


def _least_step(pixels: np.ndarray) -> float:
    return 0 if pixels.dtype.kind == "f" else 1


def _spill(kernel: Tensor) -> float:
    """The share of a point's height that the kernel gives its brightest neighbour."""
    plane = np.pad(kernel.mean(0).cpu().numpy(), 2)
    peak = np.array(np.unravel_index(plane.argmax(), plane.shape))
    return float(plane[*(peak[:, None] + _AROUND)].max() / plane.max())


def find_code_channels(pixels: np.ndarray) -> np.ndarray:
    """(C,): true for a channel of classes, labels or flags, which no optics have blurred.

    Its whole numbers jump from one level straight to the next. In light, noise or blur follows one step with another.
    """
    lines = np.nan_to_num(_sample_lines(pixels, 500_000), posinf=0, neginf=0)
    steps = lines[:, 1:] != lines[:, :-1]
    followed = (steps[:, 1:] & steps[:, :-1]).sum((0, 1))
    return (followed < _FOLLOWED * steps.sum((0, 1))) & (lines % 1 == 0).all((0, 1))
