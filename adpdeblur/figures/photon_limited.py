"""Photon-limited data, stretched so that their faint parts show, and volumes as their sections."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import SubFigure

from adpdeblur.estimate.levels import thinned
from adpdeblur.figures.canvas import WIDTH, Band
from adpdeblur.figures.panel import Panel, columns_for

_KNEE = 0.05  # of the range: the stretch is linear below it, and logarithmic above
_LONGEST = 600  # samples along a section; a larger volume is shown around its brightest place


def stretch_for(panels: Sequence[Panel]) -> Callable[[np.ndarray], np.ndarray]:
    """To uint8 by an inverse hyperbolic sine, with one black and one white for all panels."""
    samples = np.concatenate([thinned(panel.pixels[..., None]).ravel() for panel in panels]).astype(float)
    samples = samples[np.isfinite(samples)]
    black, white = np.quantile(samples, [0.002, 0.999]) if samples.size else (0, 1)

    def stretched(pixels: np.ndarray) -> np.ndarray:
        light = np.nan_to_num((pixels.astype(np.float32) - black) / (white - black or 1)).clip(0, 1)
        return np.rint(255 * np.arcsinh(light / _KNEE) / np.arcsinh(1 / _KNEE)).astype(np.uint8)

    return stretched


def _brightest(volume: np.ndarray) -> tuple[int, int, int]:
    """Judged by whole columns and then by a patch, so that a hot pixel does not decide."""
    columns = np.nan_to_num(np.fmin(volume[:, 1:], volume[:, :-1]).sum(0, dtype=float) if volume.shape[1] > 1 else 0)
    y, x = np.unravel_index(np.argmax(columns), np.shape(columns) or (1, 1))
    patch = np.nan_to_num(volume[:, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2])
    return int(np.median(patch, axis=(1, 2)).argmax()), int(y), int(x)


def sections_band(panels: Sequence[Panel], blurred: np.ndarray) -> Band:
    """XY, with XZ below it and ZY to its right, through the brightest place of `blurred`."""
    (z, y, x), stretched = _brightest(blurred), stretch_for(panels)
    starts = [
        min(max(at - _LONGEST // 2, 0), max(side - _LONGEST, 0))
        for at, side in zip((z, y, x), blurred.shape, strict=True)
    ]
    deep, down, across = (slice(start, start + _LONGEST) for start in starts)
    depth, height, width = blurred[deep, down, across].shape
    columns = columns_for(len(panels), 3)
    rows = -(-len(panels) // columns)

    def draw(figure: SubFigure) -> None:
        cells = figure.subplots(rows, columns, squeeze=False)
        for axes in cells.flat:
            axes.set_axis_off()
        for axes, (title, volume, _) in zip(cells.flat, panels, strict=False):
            gap = 1 + max(height, width) // 80
            sheet = np.full((height + gap + depth, width + gap + depth), 255, np.uint8)
            sheet[:height, :width] = stretched(volume[z, down, across])
            sheet[-depth:, :width] = stretched(volume[deep, y, across])
            sheet[:height, -depth:] = stretched(volume[deep, down, x].T)
            axes.imshow(sheet, cmap="gray", vmin=0, vmax=255)
            axes.set_title(title)
        figure.supxlabel(
            f"XY, XZ below and ZY to the right, through Z {z}, Y {y}, X {x}; faint light is stretched", size=9
        )

    return Band(rows * (min(WIDTH / columns * (height + depth) / (width + depth), 7) + 0.6) + 0.3, draw)
