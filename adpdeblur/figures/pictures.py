"""Pictures side by side, each above an enlarged crop of the same place."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.patches import Rectangle

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.figures.canvas import WIDTH, Band
from adpdeblur.figures.panel import Panel, columns_for

_OVERVIEW_SIDE = 1000  # pixels; a larger picture is averaged down
_MARK = "#f0c000"


def _visible(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    """H×W×3 in 0..1. All panels share the input's levels, whatever their own type."""
    shrink = -(-max(pixels.shape[:2]) // _OVERVIEW_SIDE)
    down, across = (min(shrink, side) for side in pixels.shape[:2])
    rows, columns = pixels.shape[0] // down, pixels.shape[1] // across
    blocks = pixels[: rows * down, : columns * across].reshape(rows, down, columns, across, -1)
    with np.errstate(invalid="ignore", over="ignore"):
        values = Scale(pixels.dtype, scale.offset, scale.span).to_unit(blocks.mean((1, 3)))
    values = np.nan_to_num(values).clip(0, 1)
    return values if values.shape[2] == 3 else values.mean(2, keepdims=True).repeat(3, 2)


def show_pixels(axes: Axes, pixels: np.ndarray, scale: Scale, interpolation: str) -> None:
    height, width = pixels.shape[:2]
    axes.imshow(_visible(pixels, scale), interpolation=interpolation, extent=(0, width, height, 0))


def _zoomed_box(observation: Observation) -> Box:
    across = min(max(observation.box.shape[1] // 4, 24), 160)
    return textured_windows(observation, (max(3 * across // 4, 1), across), 1)[0]


def pictures_band(panels: Sequence[Panel], blurred: np.ndarray, weights: np.ndarray | None = None) -> Band:
    """The crop is where `blurred` has most detail. `weights` run from 0 to 255."""
    planes = np.atleast_3d(blurred)
    scale = Scale.of(planes, stretch=planes.dtype != np.uint8)
    box = _zoomed_box(Observation(planes, scale))
    shown = [(panel, scale) for panel in panels]
    if weights is not None:
        shown.append((Panel("weights: black is doubted", weights), Scale(weights.dtype)))
    columns = columns_for(len(shown), 4)
    rows, cell = -(-len(shown) // columns), WIDTH / columns - 0.1
    heights = [min(cell * min(max(h / w, 0.15), 1.5), 4) for h, w in (planes.shape[:2], box.shape)]

    def draw(figure: SubFigure) -> None:
        grid = figure.subplots(2 * rows, columns, squeeze=False, height_ratios=heights * rows)
        for axes in grid.flat:
            axes.set_axis_off()
        for index, (panel, levels) in enumerate(shown):
            row, column = divmod(index, columns)
            whole, zoom, pixels = grid[2 * row, column], grid[2 * row + 1, column], np.atleast_3d(panel.pixels)
            show_pixels(whole, pixels, levels, "antialiased")
            whole.add_patch(
                Rectangle((box.start[1], box.start[0]), box.shape[1], box.shape[0], fill=False, edgecolor=_MARK)
            )
            whole.set_title(panel.title)
            show_pixels(zoom, pixels[box.slices], levels, "nearest")

    return Band(rows * (sum(heights) + 0.6), draw)
