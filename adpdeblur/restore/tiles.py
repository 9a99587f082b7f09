"""Cuts a picture into overlapping tiles, so that memory does not grow with its size."""

from itertools import pairwise
from typing import NamedTuple

from adpdeblur.estimate.scene import Box

_GRID = 8  # tiles start on JPEG's blocks, which is also where the network's own blocks start


class Tile(NamedTuple):
    kept: Box
    read: Box  # with the margin that is thrown away


def _up(length: float) -> int:
    return int(-(-length // _GRID) * _GRID)


def margin(kernel_size: int) -> int:
    """How far a cut disturbs the result."""
    return _up(20 + 2 * kernel_size)


def _cuts(length: int, side: int, border: int) -> list[int]:
    """Equal parts of at most about `side`, between two thin ones of `border` if that is not 0."""
    if length <= 2 * border + _GRID:
        return [0, length]
    end = (length - border) // _GRID * _GRID if border else length
    parts = -(-(end - border) // side)
    return sorted({0, *(border + _up(i * (end - border) / parts) for i in range(parts)), end, length})


def plan_tiles(whole: Box, kernel_shape: tuple[int, int], side: int | None, thin_frame: bool) -> list[Tile]:
    """In rows from the top. A thin frame of tiles keeps the picture's borders, which cost more, from the large ones."""
    margins = [margin(size) for size in kernel_shape]
    height, width = whole.shape
    side = side or (2**19 if height == 1 else max(640, 6 * max(margins)))
    if height * width <= 1.5 * side * (1 if height == 1 else side):
        return [Tile(whole, whole)]
    rows, columns = (_cuts(n, side, m * thin_frame) for n, m in zip(whole.shape, margins, strict=True))
    boxes = (Box(top, left, bottom, right) for top, bottom in pairwise(rows) for left, right in pairwise(columns))
    return [Tile(box, box.grown(*margins).within(whole)) for box in boxes]
