"""The upper loss against time and work, and how ε and the step size moved."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from adpdeblur.figures.canvas import Band, colour, label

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
            axes.plot(x, y, color=colour(name), label=label(name), marker="o" * (len(points) < 25), markersize=3.5)
            xs, ys = [*xs, *x], [*ys, *y]
    if across:
        _fit_scale(axes, "x", xs, 30)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    _fit_scale(axes, "y", ys, 5)
    axes.set(xlabel=_NAMES[across], ylabel=_NAMES[up])
    axes.grid()


def convergence_band(histories: Mapping[str, History]) -> Band:
    """The histories must be of one problem, or their losses cannot share an axis."""

    def draw(figure: SubFigure) -> None:
        cells = figure.subplots(1, len(_PLOTS))
        for axes, (across, up) in zip(cells, _PLOTS, strict=True):
            _plot(axes, histories, across, up)
        if cells[0].lines:
            figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(histories))

    return Band(3.1, draw)
