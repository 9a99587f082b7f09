"""The look that all figures share, their parts, and how one becomes a file. Nothing here needs a display."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure, SubFigure

WIDTH = 12.0  # inches
_TITLE_HEIGHT = 0.35
_LONGEST_TITLE = 110
_STYLE = {
    "text.parse_math": False,  # a file's name may hold dollar signs
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = {"maid": "#0072b2", "ift": "#d55e00", "lista": "#009e73", "fixed": "#555555"}
_OTHER_COLOUR = "#cc79a7"
_LABELS = {
    "maid": "MAID",
    "maid, whitened": "MAID, whitened",
    "ift": "IFT",
    "lista": "LISTA",
    "fixed": "fixed kernel",
    "tv": "TV",
    "anisotropic-tv": "anisotropic TV",
    "colour-tv": "colour TV",
    "elastic-net": "elastic net",
    "wiener": "Wiener",
    "richardson-lucy": "Richardson-Lucy",
}
_drawing = threading.Lock()  # matplotlib's settings are global, and a cluster's worker has several threads


class Band(NamedTuple):
    """A part of a figure, of its full width."""

    height: float  # inches
    draw: Callable[[SubFigure], None]


def colour(method: str) -> str:
    return _COLOURS.get(method, _OTHER_COLOUR)


def label(method: str) -> str:
    return _LABELS.get(method, method)


def _legible(title: str) -> str:
    text = "".join(character if character.isprintable() else "?" for character in title)
    half = _LONGEST_TITLE // 2
    return text if len(text) <= _LONGEST_TITLE else f"{text[:half]}…{text[-half:]}"


def write_figure(file: BinaryIO, title: str, bands: Sequence[Band], dpi: int = 130) -> None:
    """Stacks the bands under the title and writes a PNG. The user's own matplotlib settings have no say."""
    heights = [band.height for band in bands]
    with _drawing, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((WIDTH, sum(heights) + _TITLE_HEIGHT), dpi, layout="constrained")
        figure.suptitle(_legible(title), fontweight="bold")
        parts = figure.subfigures(len(bands), 1, squeeze=False, height_ratios=heights)
        for band, part in zip(bands, parts[:, 0], strict=True):
            band.draw(part)
        figure.savefig(file, format="png")


class Panel(NamedTuple):
    """One picture or signal on a sheet."""

    title: str
    pixels: np.ndarray
    colour: str = "0.45"  # of a signal's line


def add_scores(name: str, metrics: Mapping[str, Any], suffix: str = "") -> str:
    """The name, with PSNR and SSIM if there are any."""
    psnr, ssim = metrics.get(f"psnr{suffix}"), metrics.get(f"ssim{suffix}")
    return name if psnr is None or ssim is None else f"{name}\n{psnr:.2f} dB, SSIM {ssim:.3f}"


def columns_for(count: int, most: int) -> int:
    """As few rows as possible, evenly filled."""
    rows = -(-count // most)
    return -(-count // rows)
