"""A colour camera's mosaic. It is interpolated to RGB for restoring, and each pixel gets its own colour back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from adpdeblur.formats.errors import Refusal, Warn
from adpdeblur.formats.samples import round_to

KEYS = ("BAYERPAT", "COLORTYP")
_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_NO_PATTERN = ("", "NONE", "MONO", "INVALID", "FALSE", "NO", "N/A")
_UNNAMED_PATTERN = ("VALID", "TRUE", "YES")
_GREEN = 1
_BLOCK = 8  # cells of 2×2 along the side of a block, over which the noise averages out
_SITES = [(0, 0), (0, 1), (1, 0), (1, 1)]
# The neighbours that have a missing colour. Sharper interpolations make errors at edges that a restoration amplifies.
_ROW, _COLUMN, _CORNERS = [(0, -1), (0, 1)], [(-1, 0), (1, 0)], [(-1, -1), (-1, 1), (1, -1), (1, 1)]


@dataclass(frozen=True)
class Mosaic:
    channels: np.ndarray  # 2×2: the channel of the first stored pixels
    counts_from_last_row: bool  # as some programs mean the pattern

    @classmethod
    def of(cls, header: Any, frame: np.ndarray, warn: Warn) -> Mosaic | None:
        pattern = _pattern(header)
        if pattern is None or min(frame.shape) < 3:
            return None
        offsets = [int(header.get(key) or 0) for key in ("YBAYROFF", "XBAYROFF")]
        channels = np.roll(np.reshape(["RGB".index(letter) for letter in pattern], (2, 2)), offsets, (0, 1))
        # Programs disagree on which row comes first, so the pattern may be meant from the last.
        is_flipped = _has_greens_elsewhere(frame, on_main_diagonal=channels[0, 0] == _GREEN)
        if is_flipped and _text(header, "ROWORDER") == "TOP-DOWN":
            warn(f"the greens do not lie where {pattern} has them, so the pattern's two rows were swapped")
        return cls(channels[::-1] if is_flipped else channels, is_flipped)

    def interpolated(self, frame: np.ndarray) -> np.ndarray:
        """H×W×3, in which the measured values are unchanged."""
        padded = np.pad(frame.astype(np.result_type(frame.dtype, np.float32)), 1, "reflect")
        colour = np.empty((*frame.shape, 3), frame.dtype)
        for row, column in _SITES:
            own, beside = self.channels[row, column], self.channels[row, 1 - column]
            if own == _GREEN:
                sources = {beside: _ROW, 2 - beside: _COLUMN}
            else:
                sources = {_GREEN: _ROW + _COLUMN, 2 - own: _CORNERS}
            site = colour[row::2, column::2]
            site[..., own] = frame[row::2, column::2]
            height, width = site.shape[:2]
            for channel, offsets in sources.items():
                total = sum(padded[1 + row + y :: 2, 1 + column + x :: 2][:height, :width] for y, x in offsets)
                site[..., channel] = round_to(np.divide(total, len(offsets)), frame.dtype)
        return colour

    def sampled(self, colour: np.ndarray, first_row: int, first_column: int) -> np.ndarray:
        """The mosaic of 3×H×W planes that begin at this stored pixel."""
        frame = np.empty(colour.shape[1:], colour.dtype)
        for row, column in _SITES:
            channel = self.channels[(first_row + row) % 2, (first_column + column) % 2]
            frame[row::2, column::2] = colour[channel, row::2, column::2]
        return frame

    def move_pattern(self, header: Any, rows_before: int, rows_after: int, columns_before: int) -> None:
        """After a crop has cut away so many rows and columns."""
        shifts = (rows_after if self.counts_from_last_row else rows_before), columns_before
        named = [key for key in KEYS if _text(header, key) in _PATTERNS]
        for key in named:
            header[key] = "".join(np.roll(np.reshape(list(_text(header, key)), (2, 2)), shifts, (0, 1)).ravel())
        if not named:
            for key, shift in zip(("YBAYROFF", "XBAYROFF"), shifts, strict=True):
                header[key] = (int(header.get(key) or 0) + shift) % 2


def _text(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip().upper()


def _pattern(header: Any) -> str | None:
    stated = _text(header, KEYS[0])
    named = [_text(header, key) for key in KEYS if _text(header, key) in _PATTERNS]
    if named:
        return named[0]
    if stated in _NO_PATTERN:
        return None
    if stated in _UNNAMED_PATTERN:
        return _PATTERNS[0]  # red and blue may be swapped, which the mosaic that is written does not show
    raise Refusal(f"its BAYERPAT, {stated[:12]}, is not a 2×2 Bayer pattern of R, G and B; debayer it first")


def _has_greens_elsewhere(frame: np.ndarray, on_main_diagonal: bool) -> bool:
    """Whether the claimed greens clearly see different light, while the other two sites see the same.

    Single pixels cannot tell: on a dark sky the greens, being the brightest, are the noisiest.
    """
    rows, columns = (len(frame) - 1) // 2, (frame.shape[1] - 2) // 2
    step = 2 * (1 + max(rows, columns) // 500)

    def at(row: int, column: int) -> np.ndarray:
        return frame[row : row + 2 * rows : step, column : column + 2 * columns : step].astype(float)

    # Each site less its two neighbours along a diagonal, in which an even slope cancels.
    main, other = at(1, 1) - (at(0, 0) + at(2, 2)) / 2, at(1, 2) - (at(0, 3) + at(2, 1)) / 2
    if not min(main.shape):
        return False
    (claimed, error), (alternative, _) = map(_local_level, (main, other) if on_main_diagonal else (other, main))
    return claimed > 3 * max(alternative, error)


def _local_level(differences: np.ndarray) -> tuple[float, float]:
    """The mean size of their averages over blocks, and the standard error of such an average."""
    height, width = (min(side, _BLOCK) for side in differences.shape)
    rows, columns = len(differences) // height, differences.shape[1] // width
    blocks = differences[: rows * height, : columns * width].reshape(rows, height, columns, width)
    level, spread = np.nanmean(abs(np.nanmean(blocks, (1, 3)))), np.nanmean(np.nanstd(blocks, (1, 3)))
    return float(level), float(spread / np.sqrt(height * width))
