"""Hot and dead pixels: single samples that stand out more sharply than the kernel lets anything."""

import numpy as np
from torch import Tensor

from adpdeblur.estimate.observation import Observation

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


def specks(observation: Observation, kernel: Tensor) -> np.ndarray:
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
