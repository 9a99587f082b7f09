"""Bars, mounts and the fill around a turned picture: one colour, from the border to a straight, unblurred edge."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from adpdeblur.estimate.observation import Observation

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


def margins(observation: Observation, kernel: Tensor) -> np.ndarray:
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
