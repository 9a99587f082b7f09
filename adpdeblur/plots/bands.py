"""The bands that figures are stacked from: pictures, sections, signals, kernels, fields and convergence."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from adpdeblur.blind.kernels import frame_square
from adpdeblur.formats.samples import stretch_asinh
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.preview import kernel_pictures, width_map, without_faint_rim
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale, subsample
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.varying import field_kernel_at
from adpdeblur.plots.canvas import WIDTH, Band, Panel, colour, columns_for, label

_OVERVIEW_SIDE = 1000  # pixels; a larger picture is averaged down
_MARK = "#f0c000"
_USED, _PASSED_OVER = "#20d060", "#f08020"
_LONGEST = 600  # samples along a section; a larger volume is shown around its brightest place
_ZOOM = 300  # samples in a signal's enlarged stretch
_MOST_POINTS = 2000  # in a signal's line
_MOST_CELLS = 7  # of a field, along its longer side
_FILLED = 0.7  # of a cell, by its kernel
_TALLEST = 6.5  # inches

History = Sequence[Mapping[str, Any]]

# Each plot's keys in a history entry, across and up. None counts the steps.
_PLOTS = (("seconds", "loss"), ("lower_iterations", "loss"), (None, "accuracy"), (None, "step"))
_NAMES = {
    "seconds": "seconds",
    "lower_iterations": "lower iterations",
    None: "upper step",
    "loss": "upper loss",
    "accuracy": "accuracy ε (root mean square)",
    "step": "step size",
}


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
    return choose_textured_windows(observation, (max(3 * across // 4, 1), across), 1)[0]


def pictures_band(panels: Sequence[Panel], blurred: np.ndarray, weights: np.ndarray | None = None) -> Band:
    """Pictures side by side, each above an enlarged crop of the same place.

    The crop is where `blurred` has most detail. `weights` run from 0 to 255.
    """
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


def stretch_for(panels: Sequence[Panel]) -> Callable[[np.ndarray], np.ndarray]:
    """To uint8 by an inverse hyperbolic sine, with one black and one white for all panels."""
    samples = np.concatenate([subsample(panel.pixels[..., None]).ravel() for panel in panels]).astype(float)
    samples = samples[np.isfinite(samples)]
    black, white = np.quantile(samples, [0.002, 0.999]) if samples.size else (0, 1)

    def stretched(pixels: np.ndarray) -> np.ndarray:
        light = np.nan_to_num((pixels.astype(np.float32) - black) / (white - black or 1)).clip(0, 1)
        return np.rint(255 * stretch_asinh(light)).astype(np.uint8)

    return stretched


def check_band(pixels: np.ndarray, points: Sequence[Mapping[str, Any]], residual: np.ndarray | None) -> Band:
    """The points that were weighed for the PSF, and the residual. Both pictures are H×W, or H×W×C."""
    planes = np.atleast_3d(pixels)
    columns = bool(points) + (residual is not None)

    def draw(figure: SubFigure) -> None:
        cells = figure.subplots(1, columns, squeeze=False)[0]
        if points:
            show_pixels(cells[0], stretch_for([Panel("", planes)])(planes), Scale(np.dtype(np.uint8)), "antialiased")
            for is_used, edge in (True, _USED), (False, _PASSED_OVER):
                places = [(point["x"] + 0.5, point["y"] + 0.5) for point in points if point["used"] == is_used]
                cells[0].scatter(*np.reshape(places, (-1, 2)).T, s=90, facecolors="none", edgecolors=edge)
            cells[0].set_title("the PSF's points in green, and other peaks in orange")
        if residual is not None:
            grey = np.atleast_3d(residual).mean(2)
            reach = float(np.quantile(np.abs(grey), 0.999)) or 1
            figure.colorbar(cells[-1].imshow(grey, "RdBu_r", vmin=-reach, vmax=reach), ax=cells[-1], shrink=0.7)
            cells[-1].set_title("the input less the result blurred again")
        for axes in cells:
            axes.set(xticks=[], yticks=[])

    return Band(min(max(WIDTH / 2 * planes.shape[0] / planes.shape[1], 1), _TALLEST) + 0.4, draw)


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


class SignalAxis(NamedTuple):
    positions: np.ndarray  # (N,)
    name: str = "sample"
    step: float = 1.0  # between the entries of the kernel
    gaps: Sequence[int] = ()  # the samples that follow one


def _trace(axes: Axes, signal: np.ndarray, part: slice, axis: SignalAxis, **look: object) -> None:
    """Many samples are drawn as the least and the greatest of each run, which is all that would show."""
    values = signal[part].astype(float)
    values[~np.isfinite(values)] = np.nan
    positions, first = axis.positions[part], part.start or 0
    gaps = [axis.positions[at - 1] / 2 + axis.positions[at] / 2 for at in axis.gaps if 0 < at - first < len(values)]
    if len(values) > _MOST_POINTS:
        starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
        extremes = [function.reduceat(values, starts) for function in (np.fmin, np.fmax)]
        positions, values = positions[starts].repeat(2), np.stack(extremes, 1).ravel()
    direction = np.sign(positions[-1] - positions[0])
    breaks = np.searchsorted(direction * positions, direction * np.array(gaps))
    axes.plot(np.insert(positions.astype(float), breaks, gaps), np.insert(values, breaks, np.nan))[0].set(**look)


def signals_band(
    panels: Sequence[Panel], blurred: Panel, reference: np.ndarray | None, axis: SignalAxis | None = None
) -> Band:
    """Signals side by side, each over the input and the truth. A long one also gets an enlarged stretch."""
    along = axis or SignalAxis(np.arange(len(blurred.pixels)))
    parts = [slice(None)]
    if len(blurred.pixels) > 2 * _ZOOM:
        planes = blurred.pixels[:, None]
        parts.append(choose_textured_windows(Observation(planes, Scale.of(planes)), (_ZOOM,), 1)[0].slices[0])
    columns = columns_for(len(panels), 3)
    rows = -(-len(panels) // columns) * len(parts)

    def draw(figure: SubFigure) -> None:
        grid = figure.subplots(rows, columns, squeeze=False, sharey="row")
        for index, panel in enumerate(panels):
            row, column = divmod(index, columns)
            cells = grid[row * len(parts) : (row + 1) * len(parts), column]
            cells[0].set_title(panel.title.replace("\n", ": "))
            for axes, part in zip(cells, parts, strict=True):
                _trace(
                    axes,
                    blurred.pixels,
                    part,
                    along,
                    color="0.72",
                    linewidth=1,
                    label=blurred.title.replace("\n", ": "),
                )
                if reference is not None:
                    _trace(
                        axes, reference, part, along, color="black", linewidth=0.8, linestyle="--", label="reference"
                    )
                _trace(axes, panel.pixels, part, along, color=panel.colour, linewidth=1.3)
                axes.set_xlabel(along.name, parse_math=False)
        for axes in grid.flat:
            axes.set_visible(bool(axes.lines))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)

    return Band(2.4 * rows + 0.3, draw)


def signal_check_band(
    residual: np.ndarray, first: np.ndarray, learned: np.ndarray, axis: SignalAxis, line: str
) -> Band:
    """A signal's residual, and its kernel before and after MAID, both in the units of its axis."""
    first, learned = _align(first, learned)
    offsets = axis.step * (np.arange(len(learned)) - len(learned) // 2)
    reach = 1.5 * np.abs(offsets[learned > 0.01 * learned.max()]).max() + abs(axis.step)

    def draw(figure: SubFigure) -> None:
        left, right = figure.subplots(1, 2, width_ratios=[2, 1])
        _trace(left, residual, slice(None), axis, color="0.35", linewidth=0.6)
        left.set_title("the input less the result blurred again")
        left.set_xlabel(axis.name, parse_math=False)
        right.plot(offsets, first, color="0.72", label="b₀")
        right.plot(offsets, learned, color=line, label="b*")
        right.set(title="the kernel", xlim=(-reach, reach))
        right.set_xlabel(f"offset in {axis.name}", parse_math=False)
        right.legend()

    return Band(2.4, draw)


def _align(*kernels: np.ndarray) -> list[np.ndarray]:
    """Their first planes on one support, with the origins (index `size // 2`) on top of each other."""
    planes = [kernel[..., 0] if kernel.ndim == 3 else kernel for kernel in kernels]
    shape = np.max([plane.shape for plane in planes], 0)
    before = [shape // 2 - np.array(plane.shape) // 2 for plane in planes]
    return [
        np.pad(plane, np.stack([gap, shape - plane.shape - gap], 1)) for plane, gap in zip(planes, before, strict=True)
    ]


def _draw(axes: Axes, values: np.ndarray, limits: tuple[float, float], colours: str, line: str) -> None:
    if values.ndim == 1:
        axes.plot(np.arange(len(values)) - len(values) // 2, values, color=line, marker="." if len(values) < 60 else "")
        axes.set_xlabel("offset")
    else:
        image = axes.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def kernels_band(
    name: str, first: np.ndarray, learned: np.ndarray, line: str, guess: np.ndarray | None = None, symbol: str = "b"
) -> Band:
    """b₀, b* and |b* − b₀|. `guess` is what the user gave, where a search moved on from it before b₀."""
    kernels = [first, learned] if guess is None else [first, learned, guess]
    start, end, *guesses = _align(*kernels)
    channel = ", first channel" if learned.ndim == 3 else ""
    shown = {"the guess": guesses[0]} if guesses else {}
    shown |= {f"{symbol}₀": start, f"{symbol}*, {name}{channel}": end}
    limits = min(0, *(float(v.min()) for v in shown.values())), max(float(v.max()) for v in shown.values())
    change = np.abs(end - start)

    def draw(figure: SubFigure) -> None:
        *cells, last = figure.subplots(1, len(shown) + 1)
        for axes, (title, values) in zip(cells, shown.items(), strict=True):
            _draw(axes, values, limits, "viridis", line)
            axes.set_title(title)
        _draw(last, change, (0, float(change.max()) or 1), "magma", line)
        last.set_title(f"|{symbol}* − {symbol}₀|")

    return Band(2.0 if learned.ndim == 1 else 2.6, draw)


def field_band(field: KernelField, pixels: np.ndarray) -> Band:
    """A varying blur's kernels over the picture, and the map of where it acts.

    `field` lies on `pixels`, which may be a region of the picture that it covers.
    """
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
    kernels = [field_kernel_at(field, (row, column)) for row in rows for column in columns]
    side, planes = max(max(each.shape[1:]) for each in kernels), field.kernels.shape[4]
    framed = [np.dstack([frame_square(plane, side) for plane in each.expand(planes, -1, -1)]) for each in kernels]
    sampled = np.reshape(framed, (*counts, *framed[0].shape))
    pictures = kernel_pictures(without_faint_rim(sampled))
    cell = min(min(side / count for side, count in zip(shape, counts, strict=True)), max(shape) / 4)
    zoom = _FILLED * cell / max(pictures.shape[2:4])
    down, across = (zoom * side / 2 for side in pictures.shape[2:4])
    for i, j in np.ndindex(*counts):
        extent = (columns[j] - across, columns[j] + across, rows[i] + down, rows[i] - down)
        axes.imshow(pictures[i, j], "gray", vmin=0, vmax=255, extent=extent, interpolation="nearest")
    axes.set_title(f"the blur over the picture ({field.kind}), drawn at {zoom:.2g} times its size")


def _fit_scale(axes: Axes, direction: str, values: Sequence[float], least_ratio: float) -> None:
    """Logarithmic where the values span at least this ratio, with labels that need no maths typesetting."""
    axis = axes.xaxis if direction == "x" else axes.yaxis
    positive = [value for value in values if value > 0]
    if positive and max(positive) >= least_ratio * min(positive):
        axes.set(**{f"{direction}scale": "log"})
        few_decades = max(positive) < 30 * min(positive)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,), numticks=7))
        axis.set_minor_formatter(NullFormatter())
    is_large = min(positive, default=0) >= 1 and max(positive) > 5000
    axis.set_major_formatter(EngFormatter(sep="") if is_large else FuncFormatter(lambda value, _: f"{value:.6g}"))


def _plot(axes: Axes, histories: Mapping[str, History], across: str | None, up: str) -> None:
    xs: list[float] = []
    ys: list[float] = []
    for name, history in histories.items():
        points = [(entry[across] if across else index, entry[up]) for index, entry in enumerate(history) if entry[up]]
        if points and (len(history) > 1 or up == "loss"):
            x, y = zip(*points, strict=True)
            marker = "o" if len(points) < 25 else ""
            axes.plot(x, y, color=colour(name), label=label(name), marker=marker, markersize=3.5)
            xs, ys = [*xs, *x], [*ys, *y]
    if across:
        _fit_scale(axes, "x", xs, 30)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    _fit_scale(axes, "y", ys, 5)
    axes.set(xlabel=_NAMES[across], ylabel=_NAMES[up])
    axes.grid()


def convergence_band(histories: Mapping[str, History]) -> Band:
    """The upper loss against time and work, and how ε and the step size moved, for methods on one problem."""

    def draw(figure: SubFigure) -> None:
        cells = figure.subplots(1, len(_PLOTS))
        for axes, (across, up) in zip(cells, _PLOTS, strict=True):
            _plot(axes, histories, across, up)
        if cells[0].lines:
            figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(histories))

    return Band(3.1, draw)
