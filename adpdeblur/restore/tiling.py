"""Cuts a signal, a picture or a volume into overlapping tiles, so that memory does not grow with its size.

Measured data are cut into blocks that fade into each other: their backgrounds differ a little, and a plain cut would
show in an even sky. Other signals are cut into segments, since many short Fourier transforms beat one long one.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.kernels.description import length_of
from adpdeblur.models.blur_map import ALIGNMENT, MARGIN
from adpdeblur.models.crops import Borders
from adpdeblur.observation.box import Box
from adpdeblur.operators.convolution import Frame, unknown_border
from adpdeblur.operators.fourier import Grid, laplacian, power, transfer
from adpdeblur.restore.multiscale import coarse_factor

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
    whole: Box, kernel: Tensor, sigma: float, side: int | None, is_unrolled: bool, is_layered: bool = False
) -> list[Tile]:
    """In rows from the top. An unrolled network takes a coarse solution and cheap borders."""
    pixels = whole.size
    if pixels <= 1.5 * (side or _SIDE) ** 2:
        return [Tile(whole, whole)]
    margins: Grid
    if is_unrolled and is_layered:  # nothing is deconvolved, so nothing rings
        margins, inner = (MARGIN, MARGIN), Borders.ALWAYS
    elif is_unrolled and coarse_factor(kernel) > 1:  # the coarse solution holds what would ring far
        margins, inner = _plain_margins(kernel), Borders.ALWAYS
    else:
        margins, inner = _margins(kernel, sigma, is_unrolled and pixels >= _SHORTCUTS_FROM)
    widest = min(max(margins), _WIDEST)
    side = side or max(_SMALL_SIDE, min(8 * widest, _SIDE), 4 * widest)
    if pixels <= 1.5 * side**2:
        return [Tile(whole, whole)]
    rims = margins if inner is Borders.ONCE else (0, 0)  # there the outer tiles are dear, so they are kept thin
    grid = ALIGNMENT if is_layered else _GRID
    rows, columns = (_cuts(length, side, rim, grid) for length, rim in zip(whole.shape, rims, strict=True))
    boxes = (Box((top, left), (bottom, right)) for top, bottom in pairwise(rows) for left, right in pairwise(columns))
    return [_tile(box, box.grow(margins), whole, inner) for box in boxes]


FADE = 4  # samples to each side of a cut, over which neighbours overlap
# Samples in a block's grid, by the number of axes; each takes about 190 bytes.
_LARGEST = {1: 50_000, 2: 600_000, 3: 5_200_000}
_FAINT = 0.01  # of the kernel's peak: light that is spread thinner is explained as well by the unknown border


def kernel_reaches(kernel: Tensor) -> list[int]:
    """How far a kernel (planes, ...) casts more than faint light, along each axis."""
    plane = kernel.abs().amax(0)
    offsets = (plane > _FAINT * plane.max()).nonzero().cpu() - torch.tensor(plane.shape) // 2
    return offsets.abs().amax(0).tolist()


def _block_cuts(length: int, count: int, margin: int) -> list[int]:
    """The outer blocks have one margin, so they keep more, and all read as much."""
    more = min(margin, length // (2 * count))
    return [0, *(more + (length - 2 * more) * at // count for at in range(1, count)), length]


def plan_blocks(whole: Box, kernel: Tensor, side: int | None) -> list[Tile]:
    """In reading order. The longest side is cut until a block fits, or would be mostly margin."""
    margins = [2 * FADE + reach for reach in kernel_reaches(kernel)]
    borders, axes = unknown_border(kernel.shape[1:]), range(len(whole.shape))
    counts = [math.ceil(length / side) if side else 1 for length in whole.shape]
    while True:
        ranges = product(*map(pairwise, map(_block_cuts, whole.shape, counts, margins)))
        boxes = (Box(*zip(*each, strict=True)) for each in ranges)
        blocks = [Tile(box.grow(FADE).within(whole), box.grow(margins).within(whole)) for box in boxes]
        sides = [length / count for length, count in zip(whole.shape, counts, strict=True)]
        worth = [axis for axis in axes if sides[axis] > 2 * margins[axis] + borders[axis]]
        if side or not worth or largest_grid(blocks, kernel) <= _LARGEST[len(axes)]:
            return blocks
        counts[max(worth, key=sides.__getitem__)] += 1


def largest_grid(blocks: list[Tile], kernel: Tensor) -> int:
    return max(math.prod(Frame.around(shape, kernel.shape[1:]).grid) for shape in {each.read.shape for each in blocks})


_LEAST_MARGIN = 128  # TV averages along a flat stretch, so a cut is felt further than the kernel reaches


def plan_segments(length: int, kernel_size: int, side: int | None) -> list[Tile]:
    """All are read at one width, so the first and last reach further inwards."""
    extra = max(margin(kernel_size), _LEAST_MARGIN)
    side = side or 12 * extra
    width = min(side + 2 * extra, length)
    if width == length:
        return [Tile(Box.of([length]), Box.of([length]))]
    starts = [(first, min(max(first - extra, 0), length - width)) for first in range(0, length, side)]
    return [Tile(Box.of([min(side, length - first)], [first]), Box.of([width], [read])) for first, read in starts]
