"""Cuts a picture into overlapping tiles, so that memory does not grow with its size."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.guide.borders import Borders
from adpdeblur.kernels.description import length_of
from adpdeblur.local.network import ALIGNMENT
from adpdeblur.local.running import MARGIN
from adpdeblur.operators.fourier import Grid, laplacian, power, transfer
from adpdeblur.restore.tiling.coarse import shrink_factor

_GRID = 8  # tiles start on JPEG's blocks, which is also where the guide's own blocks start
_SIDE, _SMALL_SIDE = 800, 608  # where margins are narrow, small tiles are as quick and take less memory
_SHORTCUTS_FROM = 2_000_000  # pixels; in a smaller picture the borders are too large a share for them
_NARROWEST = 24  # margin: what the network itself passes on from a cut
_WIDEST = 384  # margin, unless the kernel itself is wider: memory grows with its square


class Tile(NamedTuple):
    kept: Box
    read: Box  # with the margin that is thrown away
    borders: Borders = Borders.ALWAYS


class _Shortcut(NamedTuple):
    """A cut keeps a seam at about 55 dB if the deconvolution filter has less energy than `tail` beyond the margin."""

    borders: Borders
    tail: float
    widest: int  # margin, beyond which the next way is cheaper


_SHORTCUTS = (_Shortcut(Borders.NEVER, 1e-6, 48), _Shortcut(Borders.ONCE, 2e-3, 160))
_EXACT_TAIL = 3e-3


def _up(length: float) -> int:
    return int(-(-length // _GRID) * _GRID)


def margin(kernel_size: int) -> int:
    """The margin that a kernel needs even if it does not ring."""
    return _up(min(20 + 2 * kernel_size, max(_WIDEST, kernel_size)))


def _plain_margins(kernel: Tensor) -> Grid:
    """A soft or a learned blur fills only a part of its frame."""
    length = length_of(kernel.mean(0).clamp(min=0).cpu())
    return tuple(margin(min(size, round((size + length) / 2))) for size in kernel.shape[1:])


def _tails(kernel: Tensor, sigma: float) -> list[Tensor]:
    """The energy of the deconvolution filter beyond each distance, down and across. Long, clean blurs ring far."""
    side = 1024
    response = transfer(kernel.mean(0), (side, side))
    inverse = response.conj() / (power(response) + 300 * sigma**2 * laplacian((side, side), kernel))
    energy = torch.fft.irfft2(inverse).square()
    folded = [(line + line.flip(0))[: side // 2] for line in (energy.sum(1), energy.sum(0))]
    return [line.flip(0).cumsum(0).flip(0) for line in folded]


def _margins(kernel: Tensor, sigma: float, shortcuts: bool) -> tuple[Grid, Borders]:
    """Down and across, and how an inner tile may then treat its cuts."""
    tails, sizes = _tails(kernel, sigma), kernel.shape[1:]

    def fading_to(tail: float, least: Sequence[int]) -> Grid:
        rows, columns = (_up(max(int((line > tail).sum()), m)) for line, m in zip(tails, least, strict=True))
        return rows, columns

    plain = _plain_margins(kernel)
    for borders, tail, widest in _SHORTCUTS if shortcuts else ():
        margins = fading_to(tail, plain if borders is Borders.ONCE else [max(_NARROWEST, size) for size in sizes])
        if max(margins) <= widest:
            return margins, borders
    rows, columns = (
        min(wanted, max(m, min(3 * m, _WIDEST))) for wanted, m in zip(fading_to(_EXACT_TAIL, plain), plain, strict=True)
    )
    return (rows, columns), Borders.ALWAYS


def _cuts(length: int, side: int, rim: int, grid: int) -> list[int]:
    """Equal parts of at most about `side`, between two rims of about `rim`."""
    start, end = (rim, (length - rim) // _GRID * _GRID) if 0 < 4 * rim < length else (0, length)
    parts = -(-(end - start) // side)
    inner = (start + grid * round(i * (end - start) / parts / grid) for i in range(1, parts))
    return sorted({0, start, *(min(cut, end) for cut in inner), end, length})


def _tile(kept: Box, wanted: Box, whole: Box, inner: Borders) -> Tile:
    """No margin hides the picture's own border, so it is treated one degree better than a cut."""
    read = wanted.within(whole)
    if inner is not Borders.NEVER:
        return Tile(kept, read, inner if read == wanted else Borders.ALWAYS)
    rows = Borders.ROWS if read.shape[0] < wanted.shape[0] else inner
    columns = Borders.COLUMNS if read.shape[1] < wanted.shape[1] else inner
    return Tile(kept, read, Borders(rows.value | columns.value))


def plan_tiles(
    whole: Box, kernel: Tensor, sigma: float, side: int | None, restores: bool, is_rough: bool = False
) -> list[Tile]:
    """In rows from the top. A prior that `restores` takes a coarse solution and cheap borders."""
    pixels = whole.size
    if pixels <= 1.5 * (side or _SIDE) ** 2:
        return [Tile(whole, whole)]
    margins: Grid
    if restores and is_rough:  # nothing is deconvolved, so nothing rings
        margins, inner = (MARGIN, MARGIN), Borders.ALWAYS
    elif restores and shrink_factor(kernel) > 1:  # the coarse solution holds what would ring far
        margins, inner = _plain_margins(kernel), Borders.ALWAYS
    else:
        margins, inner = _margins(kernel, sigma, restores and pixels >= _SHORTCUTS_FROM)
    widest = min(max(margins), _WIDEST)
    side = side or max(_SMALL_SIDE, min(8 * widest, _SIDE), 4 * widest)
    if pixels <= 1.5 * side**2:
        return [Tile(whole, whole)]
    rims = margins if inner is Borders.ONCE else (0, 0)  # there the outer tiles are dear, so they are kept thin
    grid = ALIGNMENT if is_rough else _GRID
    rows, columns = (_cuts(length, side, rim, grid) for length, rim in zip(whole.shape, rims, strict=True))
    boxes = (Box((top, left), (bottom, right)) for top, bottom in pairwise(rows) for left, right in pairwise(columns))
    return [_tile(box, box.grown(margins), whole, inner) for box in boxes]
