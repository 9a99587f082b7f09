"""Signals side by side, each over the input and the truth. A long one also gets an enlarged stretch."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.figures.canvas import Band
from adpdeblur.figures.panel import Panel, columns_for

_ZOOM = 300  # samples
_MOST_POINTS = 2000


def _trace(axes: Axes, signal: np.ndarray, part: slice, **look: object) -> None:
    """Many samples are drawn as the least and the greatest of each run, which is all that would show."""
    values = signal[part].astype(float)
    values[~np.isfinite(values)] = np.nan
    positions = np.arange(len(signal))[part]
    if len(values) > _MOST_POINTS:
        starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
        extremes = [function.reduceat(values, starts) for function in (np.fmin, np.fmax)]
        positions, values = positions[starts].repeat(2), np.stack(extremes, 1).ravel()
    axes.plot(positions, values)[0].set(**look)


def signals_band(panels: Sequence[Panel], blurred: Panel, reference: np.ndarray | None) -> Band:
    parts = [slice(None)]
    if len(blurred.pixels) > 2 * _ZOOM:
        planes = blurred.pixels[:, None]
        parts.append(textured_windows(Observation(planes, Scale.of(planes)), (_ZOOM,), 1)[0].slices[0])
    columns = columns_for(len(panels), 3)
    rows = -(-len(panels) // columns) * len(parts)

    def draw(figure: SubFigure) -> None:
        grid = figure.subplots(rows, columns, squeeze=False, sharey="row")
        for index, panel in enumerate(panels):
            row, column = divmod(index, columns)
            cells = grid[row * len(parts) : (row + 1) * len(parts), column]
            cells[0].set_title(panel.title.replace("\n", ": "))
            for axes, part in zip(cells, parts, strict=True):
                _trace(axes, blurred.pixels, part, color="0.72", linewidth=1, label=blurred.title.replace("\n", ": "))
                if reference is not None:
                    _trace(axes, reference, part, color="black", linewidth=0.8, linestyle="--", label="reference")
                _trace(axes, panel.pixels, part, color=panel.colour, linewidth=1.3)
                axes.set_xlabel("sample")
        for axes in grid.flat:
            axes.set_visible(bool(axes.lines))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)

    return Band(2.4 * rows + 0.3, draw)
