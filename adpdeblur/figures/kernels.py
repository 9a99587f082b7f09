"""The kernel before and after: b₀, b* and |b* − b₀|."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from adpdeblur.figures.canvas import Band


def _aligned(*kernels: np.ndarray) -> list[np.ndarray]:
    """Their first planes on one support, with the origins (index `size // 2`) on top of each other."""
    planes = [kernel[..., 0] if kernel.ndim == 3 else kernel for kernel in kernels]
    shape = np.max([plane.shape for plane in planes], 0)
    before = [shape // 2 - np.array(plane.shape) // 2 for plane in planes]
    return [
        np.pad(plane, np.stack([gap, shape - plane.shape - gap], 1)) for plane, gap in zip(planes, before, strict=True)
    ]


def _draw(axes: Axes, values: np.ndarray, limits: tuple[float, float], colours: str, line: str) -> None:
    if values.ndim == 1:
        axes.plot(np.arange(len(values)) - len(values) // 2, values, color=line, marker="." * (len(values) < 60))
        axes.set_xlabel("offset")
    else:
        image = axes.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def kernels_band(
    name: str, first: np.ndarray, learned: np.ndarray, line: str, guess: np.ndarray | None = None, symbol: str = "b"
) -> Band:
    """`guess` is what the user gave, where a search moved on from it before b₀."""
    start, end, *guesses = _aligned(first, learned, *([] if guess is None else [guess]))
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
