"""Cheaper ways to deal with the unknown frame around a tile than to infer it at every stage."""

from enum import Flag

import torch
from torch import Tensor

from adpdeblur.guide.masked import MaskedSolver
from adpdeblur.operators.convolution import ramp
from adpdeblur.operators.fourier import fast_length, grid_of, transfer


class Borders(Flag):
    """When the data beyond a crop are inferred. Only ALWAYS copes with holes in the mask."""

    NEVER = 0  # the first guess stays, and a margin must swallow its ringing
    ROWS = 1  # once, from a strip along the top and the bottom
    COLUMNS = 2  # once, from a strip along the sides
    ONCE = ROWS | COLUMNS
    ALWAYS = 4  # at every stage, which more than doubles the cost


def with_filled_borders(
    data: Tensor, mask: Tensor, kernel: Tensor, sigma: float, weights: Tensor, borders: Borders
) -> Tensor:
    """Fills the unknown frame once, from strips along it."""
    size = max(kernel.shape[1:])
    data, gap = data.clone(), size + 4
    for dim in (dim for dim, part in ((-2, Borders.ROWS), (-1, Borders.COLUMNS)) if part in borders):
        length = data.shape[dim]
        known = mask[0, 0].amax(-3 - dim).nonzero()
        first, last = int(known[0]), int(known[-1])
        band = length - 1 - last + first
        count = min(fast_length(band + 2 * (16 + 2 * size) + gap, 2) - gap, length)
        # On the periodic grid, the two opposite borders lie side by side.
        lines = (last - (count - band) // 2 + torch.arange(1, count + 1, device=data.device)) % length
        values, seen = data.index_select(dim, lines), mask.index_select(dim, lines)
        # The strip's own cut gets an unknown gap too. A step there would ring, and the fill would magnify that.
        strip = torch.cat([values, ramp(values, dim, gap)], dim)
        strip_mask = torch.cat([seen, 0 * ramp(seen, dim, gap)], dim)
        solver = MaskedSolver(strip, transfer(kernel, grid_of(strip))[:, None], strip_mask, sigma, size)
        solver.start(weights)
        along = (1 - seen).amin(-3 - dim, keepdim=True)
        data.index_copy_(dim, lines, values.lerp(solver.data.narrow(dim, 0, count), along))
    return data
