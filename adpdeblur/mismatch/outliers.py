"""Bars, mounts and the fill around a turned picture: one colour, from the border to a straight, unblurred edge."""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts when they are first used
from torch import Tensor

from adpdeblur.observation.observation import Observation, holds_bytes, subsample

# --- Values far beyond the rest of a picture. The least error of the kernel would spread them over all of it.

_FAR = 5.0  # times the range of the rest
_BULK = 0.05, 0.5, 0.9  # the outer two quantiles span a photograph's range
_SCENE = 7.0  # the darker half's range, over the usual step between neighbours. Under stars it is only noise
_SKIRT = 4  # px
_FOLLOWED = 0.25  # of the steps between codes, which another follows at once
_MARKED = np.ones((3, 3), bool)


def find_fill_values(pixels: np.ndarray) -> np.ndarray | None:
    """True where one number, such as −9999, stands for missing data. None if there is none."""
    sample, found = subsample(pixels), None
    sample = sample[np.isfinite(sample)].astype(float)
    for extreme in (sample.min(), sample.max()) if sample.size and not holds_bytes(pixels) else ():
        rest = sample[sample != extreme]
        if (
            rest.size
            and np.abs(rest - extreme).min() > _FAR * np.ptp(rest) > 0
            and len(sample) - len(rest) > _MARKED.size
        ):
            found = (pixels == extreme).any(-1) | (False if found is None else found)
    return found


def find_glare(pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
    """True on the suns and lamps of a photograph in floats, and just beside them. None if there are none."""
    if pixels.dtype.kind != "f" or pixels.ndim != 3 or pixels.shape[1] < 2:
        return None
    every = max(1, pixels.size // 500_000)
    rows = np.where(True if mask is None else mask[::every], pixels[::every].max(-1).astype(float), np.nan)
    rows[~np.isfinite(rows)] = np.nan
    if np.isnan(steps := np.abs(np.diff(rows))).all():
        return None
    low, middle, high = np.nanquantile(rows, _BULK)
    if not middle - low > _SCENE * np.nanmedian(steps) > 0:
        return None
    found = (pixels > high + _FAR * (high - low)).any(-1) & (True if mask is None else mask)
    if not found.any():
        return None
    with_skirts = scipy.ndimage.binary_dilation(found, _MARKED, _SKIRT, (pixels > high).any(-1))
    return scipy.ndimage.binary_dilation(with_skirts, _MARKED, 2)


# --- The zeros that deskewing, registration or stitching leaves where there are no data.

_DARK = 0.05  # a quantile of the other samples
_APART = 6.0  # times their noise. Nearer to 0 than this, a zero may be a real count


def find_zero_fill(pixels: np.ndarray) -> np.ndarray | None:
    """True there and in the samples beside it, which are only partly covered. None if there is none."""
    if not (subsample(pixels) == 0).all(-1).any():
        return None
    lines = pixels.reshape(-1, *pixels.shape[-2:])
    lines = lines[:: max(1, lines.size // 250_000)].astype(np.float32).mean(-1)
    pairs = (lines[:, 2:] != 0) & (lines[:, :-2] != 0) & np.isfinite(lines[:, 2:] + lines[:, :-2])
    if not pairs.any():
        return None
    levels, steps = lines[:, 2:][pairs], np.abs(lines[:, 2:] - lines[:, :-2])[pairs]
    noise = max(float(np.median(steps[levels <= np.median(levels)])), pixels.dtype.kind != "f")
    if np.quantile(levels, _DARK) < _APART * noise:
        return None
    return scipy.ndimage.binary_dilation((pixels == 0).all(-1))


# --- The outermost lines of a frame, where a sensor's edge or an alignment has left a step.

_SHALLOW, _COMPARED = 6, 10  # lines that any rim may have, and lines behind them that show the scene's own slope
_DEEPEST_RIM = 0.1  # of a side: the rim of a registered stack that only some frames cover, and that is darker for it
_ABRUPT = 4.0  # times the largest step among those
_CLEAR = 0.7  # of the spread of the steps along a line


def find_rims(observation: Observation) -> np.ndarray:
    """H×W, true in them. A volume has the same in every plane."""
    pixels = observation.pixels
    found = np.zeros(pixels.shape[-3:-1], bool)
    for turns in range(4 if min(found.shape) >= 3 * (_SHALLOW + _COMPARED) else 0):
        turned = np.moveaxis(np.rot90(pixels, turns, (-3, -2)), -3, 0)
        depth = max(_SHALLOW, int(_DEEPEST_RIM * len(turned)))
        lines = turned[: depth + _COMPARED + 1, ..., :: max(1, turned[0].size // 20_000), :]
        steps = np.diff(np.nan_to_num(lines.reshape(len(lines), -1).astype(np.float32), posinf=0, neginf=0), axis=0)
        low, middle, high = np.quantile(steps, [0.16, 0.5, 0.84], axis=1)
        behind = np.lib.stride_tricks.sliding_window_view(np.abs(middle[1:]), _COMPARED).max(1)
        behind[:_SHALLOW] = behind[_SHALLOW - 1]
        least = np.maximum(_ABRUPT * behind, max(_CLEAR * np.median(high - low) / 2, pixels.dtype.kind != "f"))
        middle[:_SHALLOW] = np.abs(middle[:_SHALLOW])
        if (abrupt := np.flatnonzero(middle[:depth] > least)).size:
            np.rot90(found, turns)[: abrupt[-1] + 1] = True
    return found


# --- Hot and dead pixels: single samples that stand out more sharply than the kernel lets anything.

_STANDS_OUT = 3.0  # times the step between neighbours that only one in a hundred exceeds
_MOST_SPREAD = 0.25  # of its height, among the 24 pixels around it
_STRIP = 2_000_000  # samples
_AROUND = np.array([(row, column) for row in range(-2, 3) for column in range(-2, 3) if row or column]).T


def _spill(kernel: Tensor) -> float:
    """The share of a point's height that the kernel gives its brightest neighbour."""
    plane = np.pad(kernel.mean(0).cpu().numpy(), 2)
    peak = np.array(np.unravel_index(plane.argmax(), plane.shape))
    return float(plane[*(peak[:, None] + _AROUND)].max() / plane.max())


def _real(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(np.int16 if pixels.itemsize == 1 else np.promote_types(pixels.dtype, np.float32))


def find_hot_pixels(observation: Observation, kernel: Tensor) -> np.ndarray:
    """H×W, true at each."""
    pixels, (height, width) = observation.pixels, observation.box.shape
    found = np.zeros((height, width), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(_real(pixels[:: max(1, pixels.size // 200_000)]), axis=1))
        if not (steps := steps[np.isfinite(steps)]).size:
            return found
        least = _STANDS_OUT * max(float(np.quantile(steps, 0.99)), pixels.dtype.kind != "f")
        spread, rows_at_once = min(_spill(kernel) / 2, _MOST_SPREAD), max(1, _STRIP // pixels[0].size)
        for top in range(0, height, rows_at_once):
            steep = np.abs(np.diff(_real(pixels[top : top + rows_at_once]), axis=1)) > least
            steep = np.pad(steep, [(0, 0), (1, 1), (0, 0)], constant_values=True)
            if not (places := np.flatnonzero(steep[:, 1:] & steep[:, :-1])).size:
                continue
            rows, columns, channels = np.unravel_index(places, (len(steep), *pixels.shape[1:]))
            rows = rows + top
            near = [np.abs(at[:, None] + offsets) for at, offsets in zip((rows, columns), _AROUND, strict=True)]
            near = [np.abs(last - np.abs(last - at)) for at, last in zip(near, (height - 1, width - 1), strict=True)]
            around = pixels[near[0].clip(max=height - 1), near[1].clip(max=width - 1), channels[:, None]].astype(float)
            own, ground = pixels[rows, columns, channels].astype(float), np.median(around, axis=1)
            # At a border the mirror shows the pixel itself.
            others = np.where((near[0] == rows[:, None]) & (near[1] == columns[:, None]), ground[:, None], around)
            alone = np.abs(others - ground[:, None]).max(1) < spread * np.abs(own - ground)
            found[rows[alone], columns[alone]] = True
    return found


# --- Bars, mounts and the fill around a turned picture: one colour, from the border to a straight, unblurred edge.

_PROBES = 96  # along each side
_DEEPEST = 0.45  # of the picture
_LEAST_STEP = 0.03
_NEAR = 1.5  # pixels from a line; also the rim that is left out with it, for an edge between two pixels
_SHARPER = 0.45  # of the way from the kernel's steepest edge to a perfect step


def _depths(away: np.ndarray, step: float) -> np.ndarray:
    """Where each probe first leaves its colour for two pixels; infinite if never."""
    left = (away[1:] > step) & (away[:-1] > step)
    return np.where(left.any(0), left.argmax(0), np.inf)


def _kernels_share(kernel: np.ndarray, slope: float) -> float:
    """The most of a step across such a line that the kernel leaves within three pixels."""
    rows, columns = np.indices(kernel.shape)
    across = (rows - slope * columns).ravel()
    shares = np.bincount(np.rint(across - across.min()).astype(int), kernel.ravel())
    return float(np.convolve(shares, np.ones(3)).max())


def _best_line(places: np.ndarray, depths: np.ndarray) -> np.ndarray | None:
    """The slope and intercept that most of the points lie on."""
    if len(places) < _PROBES // 6:
        return None
    first, second = np.random.default_rng(0).integers(len(places), size=(2, 200))
    slopes = (depths[first] - depths[second]) / np.where(first == second, 1, places[first] - places[second])
    misses = np.abs(depths[first, None] + slopes[:, None] * (places - places[first, None]) - depths)
    on_it = misses[(_NEAR - misses).clip(0).sum(1).argmax()] <= _NEAR
    return np.polyfit(places[on_it], depths[on_it], 1) if on_it.sum() >= _PROBES // 6 else None


def _lines(values: np.ndarray, places: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """The margins along one side, for probes (depth, place, C). A turned picture has two."""
    away = np.abs(values - values[0]).max(2)
    step = max(_LEAST_STEP, 10 * float(np.median(np.abs(np.diff(values[0], axis=0)))))
    reach, probes = max(len(kernel) // 2 + 2, 5), np.arange(len(places))
    if not np.isfinite(depths := _depths(away, step)).any():
        return
    # JPEG ripples beside an edge, by a share of its height.
    beyond = (depths[np.isfinite(depths)].astype(int) + 8).clip(max=len(away) - 1)
    step = max(step, 0.3 * float(np.median(away[beyond, probes[np.isfinite(depths)]])))
    depths = _depths(away, step)
    free = np.isfinite(depths)
    for _ in range(2):
        if (line := _best_line(places[free], depths[free])) is None:
            return
        expected = np.polyval(line, places)
        on_it, inside = np.abs(depths - expected) <= _NEAR, (expected > 0.5) & (expected < len(away) - 2)
        free &= ~on_it
        if on_it.sum() < max(0.4 * inside.sum(), 1) or not inside.any():
            continue
        colour = np.median(values[0, inside], axis=0)
        flat = (depths >= expected - _NEAR) & (np.abs(values[0] - colour).max(1) < step)
        across = (depths[on_it].astype(int) + np.array([-reach, -2, 1, reach])[:, None]).clip(0, len(away) - 1)
        far_out, out, within, far_in = away[across, probes[on_it]].mean(1)
        allowed = _kernels_share(kernel, line[0])
        sharp = allowed < 0.93 and within - out > (allowed + _SHARPER * (1 - allowed)) * (far_in - far_out)
        if flat[inside].mean() > 0.85 and sharp and far_in - far_out > step:
            yield line


def find_margins(observation: Observation, kernel: Tensor) -> np.ndarray:
    """H×W, true in them."""
    found, plane = np.zeros(observation.box.shape, bool), kernel.mean(0).cpu().numpy()
    for turns in range(4 if min(found.shape) >= _PROBES // 3 else 0):
        pixels, marks = np.rot90(observation.pixels, turns), np.rot90(found, turns)
        places = np.unique(np.linspace(0, pixels.shape[1] - 1, _PROBES).astype(int))
        values = np.nan_to_num(observation.scale.to_unit(pixels[: int(_DEEPEST * len(pixels)), places])).clip(-1e6, 1e6)
        for line in _lines(values, places, np.rot90(plane, turns)):
            depths = np.polyval(line, np.arange(pixels.shape[1])) + _NEAR - 0.75
            deepest = min(int(depths.max()) + 1, len(marks))
            marks[:deepest] |= np.arange(deepest)[:, None] < depths
    return found


def find_code_channels(pixels: np.ndarray) -> np.ndarray:
    """(C,): true for a channel of classes, labels or flags, which no optics have blurred.

    Its whole numbers jump from one level straight to the next. In light, noise or blur follows one step with another.
    """
    lines = pixels.reshape(-1, *pixels.shape[-2:])
    lines = np.nan_to_num(lines[:: max(1, lines.size // 500_000)], posinf=0, neginf=0)
    steps = lines[:, 1:] != lines[:, :-1]
    followed = (steps[:, 1:] & steps[:, :-1]).sum((0, 1))
    return (followed < _FOLLOWED * steps.sum((0, 1))) & (lines % 1 == 0).all((0, 1))
