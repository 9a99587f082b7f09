"""The outermost lines of a frame, where a sensor's edge or an alignment has left a step."""

import numpy as np

from adpdeblur.estimate.observation import Observation

_DEEPEST, _COMPARED = 6, 10  # lines that a rim may have, and lines behind them that show the scene's own slope
_ABRUPT = 4.0  # times the largest step among those
_CLEAR = 0.7  # of the spread of the steps along a line


def rims(observation: Observation) -> np.ndarray:
    """H×W, true in them. A volume has the same in every plane."""
    pixels = observation.pixels
    found = np.zeros(pixels.shape[-3:-1], bool)
    for turns in range(4 if min(found.shape) >= 3 * (_DEEPEST + _COMPARED) else 0):
        lines = np.moveaxis(np.rot90(pixels, turns, (-3, -2)), -3, 0)[: _DEEPEST + _COMPARED + 1]
        steps = np.diff(np.nan_to_num(lines.reshape(len(lines), -1).astype(np.float32), posinf=0, neginf=0), axis=0)
        low, middle, high = np.quantile(steps, [0.16, 0.5, 0.84], axis=1)
        least = max(
            _ABRUPT * np.abs(middle[_DEEPEST:]).max(), _CLEAR * np.median(high - low) / 2, pixels.dtype.kind != "f"
        )
        if (abrupt := np.flatnonzero(np.abs(middle[:_DEEPEST]) > least)).size:
            np.rot90(found, turns)[: abrupt[-1] + 1] = True
    return found
