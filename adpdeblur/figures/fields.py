"""A blur that varies: its kernels over the picture, and the map of where it acts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from adpdeblur.estimate.levels import Scale
from adpdeblur.figures.canvas import WIDTH, Band
from adpdeblur.figures.pictures import show_pixels
from adpdeblur.kernels.field_preview import kernel_pictures, width_map, without_faint_rim
from adpdeblur.kernels.fields import KernelField
from adpdeblur.psf.tidy import framed_to
from adpdeblur.restore.fields import kernel_at

_MOST_CELLS = 7  # along the longer side
_FILLED = 0.7  # of a cell, by its kernel
_TALLEST = 6.5  # inches


def field_band(field: KernelField, pixels: np.ndarray) -> Band:
    """`field` lies on `pixels`, which may be a region of the picture that it covers."""
    planes = np.atleast_3d(pixels)
    scale, shape = Scale.of(planes, stretch=planes.dtype != np.uint8), planes.shape[:2]
    columns = 1 if field.blurred is None else 2

    def draw(figure: SubFigure) -> None:
        cells = figure.subplots(1, columns, squeeze=False)[0]
        show_pixels(cells[0], planes, scale, "antialiased")
        _draw_kernels(cells[0], field, shape)
        if field.blurred is not None:
            (top, left), (height, width) = field.corner, field.size
            extent = (left, left + width, top + height, top)
            shown = cells[1].imshow(width_map(field), "magma", vmin=0, extent=extent, interpolation="bilinear")
            figure.colorbar(shown, ax=cells[1], shrink=0.7, label="px")
            cells[1].set_title("the length of the blur: black is sharp")
        for axes in cells:
            axes.set(xlim=(0, shape[1]), ylim=(shape[0], 0), xticks=[], yticks=[])
            axes.spines[:].set_visible(True)

    return Band(min(max(WIDTH / columns * shape[0] / shape[1], 1), _TALLEST) + 0.4, draw)


def _draw_kernels(axes: Axes, field: KernelField, shape: tuple[int, ...]) -> None:
    """Each is the blur at the middle of its cell. The nodes would not do, as a region may hold none."""
    most = _MOST_CELLS if max(field.kernels.shape[:2]) > 1 or field.layers is not None else 1
    counts = [max(1, round(most * side / max(shape))) for side in shape]
    rows, columns = ((np.arange(count) + 0.5) * side / count for count, side in zip(counts, shape, strict=True))
    kernels = [kernel_at(field, (row, column)) for row in rows for column in columns]
    side, planes = max(max(each.shape[1:]) for each in kernels), field.kernels.shape[4]
    framed = [np.dstack([framed_to(plane, side) for plane in each.expand(planes, -1, -1)]) for each in kernels]
    sampled = np.reshape(framed, (*counts, *framed[0].shape))
    pictures = kernel_pictures(without_faint_rim(sampled))
    cell = min(min(side / count for side, count in zip(shape, counts, strict=True)), max(shape) / 4)
    zoom = _FILLED * cell / max(pictures.shape[2:4])
    down, across = (zoom * side / 2 for side in pictures.shape[2:4])
    for i, j in np.ndindex(*counts):
        extent = (columns[j] - across, columns[j] + across, rows[i] + down, rows[i] - down)
        axes.imshow(pictures[i, j], "gray", vmin=0, vmax=255, extent=extent, interpolation="nearest")
    axes.set_title(f"the blur over the picture ({field.kind}), drawn at {zoom:.2g} times its size")
