"""Bars, mounts and the fill around a turned picture: one colour, from the border to a straight, unblurred edge.

Probes run inwards from each side. Where many of them leave their colour on one line, and more abruptly than the kernel
allows, that line bounds a margin.
"""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from adpdeblur.observation.observation import Observation

_PROBES = 96  # along each side
_DEEPEST = 0.45  # of the picture
_LEAST_STEP = 0.03
_NEAR = 1.5  # pixels from a line; also the rim that is left out with it, for an edge between two pixels
_SHARPER = 0.45  # of the way from the kernel's steepest edge to a perfect step


def find_margins(observation: Observation, kernel: Tensor) -> np.ndarray:
    """H×W, true in them, for a kernel (planes, h, w)."""
    found = np.zeros(observation.box.shape, bool)
    if min(found.shape) < _PROBES // 3:
        return found
    plane = kernel.mean(0).cpu().numpy()
    for turns in range(4):  # each side is turned to the top
        pixels, marks = np.rot90(observation.pixels, turns), np.rot90(found, turns)
        places = np.unique(np.linspace(0, pixels.shape[1] - 1, _PROBES).astype(int))
        probes = observation.scale.to_unit(pixels[: int(_DEEPEST * len(pixels)), places])
        for line in _find_edges(np.nan_to_num(probes).clip(-1e6, 1e6), places, np.rot90(plane, turns)):
            depths = np.polyval(line, np.arange(pixels.shape[1])) + _NEAR - 0.75
            deepest = min(int(depths.max()) + 1, len(marks))
            marks[:deepest] |= np.arange(deepest)[:, None] < depths
    return found


def _find_edges(values: np.ndarray, places: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """The slope and intercept of each margin along one side, for probes (depth, place, C). A turned picture has two."""
    away = np.abs(values - values[0]).max(2)  # from the colour at the border
    step = max(_LEAST_STEP, 10 * float(np.median(np.abs(np.diff(values[0], axis=0)))))
    depths = _measure_depths(away, step)
    has_left = np.isfinite(depths)
    if not has_left.any():
        return

    # JPEG ripples beside an edge, by a share of its height.
    probes = np.arange(len(places))
    beyond = (depths[has_left].astype(int) + 8).clip(max=len(away) - 1)
    step = max(step, 0.3 * float(np.median(away[beyond, probes[has_left]])))
    depths = _measure_depths(away, step)

    reach = max(len(kernel) // 2 + 2, 5)
    is_free = np.isfinite(depths)
    for _ in range(2):
        line = _fit_line(places[is_free], depths[is_free])
        if line is None:
            return
        expected = np.polyval(line, places)
        on_line = np.abs(depths - expected) <= _NEAR
        inside = (expected > 0.5) & (expected < len(away) - 2)
        is_free &= ~on_line
        if on_line.sum() < max(0.4 * inside.sum(), 1) or not inside.any():
            continue
        colour = np.median(values[0, inside], axis=0)
        is_flat = (depths >= expected - _NEAR) & (np.abs(values[0] - colour).max(1) < step)
        across = (depths[on_line].astype(int) + np.array([-reach, -2, 1, reach])[:, None]).clip(0, len(away) - 1)
        far_out, out, within, far_in = away[across, probes[on_line]].mean(1)
        allowed = _steepest_share(kernel, line[0])
        is_sharp = allowed < 0.93 and within - out > (allowed + _SHARPER * (1 - allowed)) * (far_in - far_out)
        if is_flat[inside].mean() > 0.85 and is_sharp and far_in - far_out > step:
            yield line


def _measure_depths(away: np.ndarray, step: float) -> np.ndarray:
    """Where each probe first leaves its colour for two pixels; infinite if never."""
    has_left = (away[1:] > step) & (away[:-1] > step)
    return np.where(has_left.any(0), has_left.argmax(0), np.inf)


def _fit_line(places: np.ndarray, depths: np.ndarray) -> np.ndarray | None:
    """The slope and intercept that most of the points lie on, by RANSAC."""
    fewest = _PROBES // 6
    if len(places) < fewest:
        return None
    first, second = np.random.default_rng(0).integers(len(places), size=(2, 200))
    slopes = (depths[first] - depths[second]) / np.where(first == second, 1, places[first] - places[second])
    misses = np.abs(depths[first, None] + slopes[:, None] * (places - places[first, None]) - depths)
    best = (_NEAR - misses).clip(0).sum(1).argmax()
    on_line = misses[best] <= _NEAR
    return np.polyfit(places[on_line], depths[on_line], 1) if on_line.sum() >= fewest else None


def _steepest_share(kernel: np.ndarray, slope: float) -> float:
    """The most of a step across such a line that the kernel leaves within three pixels."""
    rows, columns = np.indices(kernel.shape)
    across = (rows - slope * columns).ravel()
    shares = np.bincount(np.rint(across - across.min()).astype(int), kernel.ravel())
    return float(np.convolve(shares, np.ones(3)).max())
