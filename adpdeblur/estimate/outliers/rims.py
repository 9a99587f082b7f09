"""The outermost lines of a frame, where a sensor's edge or an alignment has left a step."""

import numpy as np

from adpdeblur.estimate.observation import Observation

_SHALLOW, _COMPARED = 6, 10  # lines that any rim may have, and lines behind them that show the scene's own slope
_DEEPEST = 0.1  # of a side: the rim of a registered stack that only some frames cover, and that is darker for it
_ABRUPT = 4.0  # times the largest step among those
_CLEAR = 0.7  # of the spread of the steps along a line


def rims(observation: Observation) -> np.ndarray:
    """H×W, true in them. A volume has the same in every plane."""
    pixels = observation.pixels
    found = np.zeros(pixels.shape[-3:-1], bool)
    for turns in range(4 if min(found.shape) >= 3 * (_SHALLOW + _COMPARED) else 0):
        turned = np.moveaxis(np.rot90(pixels, turns, (-3, -2)), -3, 0)
        depth = max(_SHALLOW, int(_DEEPEST * len(turned)))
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
