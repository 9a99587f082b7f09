"""A quick look for places that are too sharp for the kernel, with one filter over the whole picture."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import around_origin, fast_length, from_spectrum, laplacian, power, transfer

_NOISE = 0.005  # that the filter is made for
_SCENE = 1 / 300  # a scene's power, times |D|²


def surprise_filter(kernel: Tensor) -> tuple[Tensor, float]:
    """The error of the best guess at a blurred pixel from its neighbours, and its peak for a blurred step of 1."""
    plane = kernel.mean(0).cpu().double()
    reach = min(max(*plane.shape, 4), 8)
    grid = tuple(fast_length(size + 4 * reach + 32) for size in plane.shape)
    response = transfer(plane, grid)
    covariance = from_spectrum(_SCENE * power(response) / (laplacian(grid, plane) + 1e-4) + _NOISE**2, grid)
    rows, columns = torch.cartesian_prod(*[torch.arange(2 * reach + 1)] * 2).T
    matrix = covariance[(rows[:, None] - rows) % grid[0], (columns[:, None] - columns) % grid[1]]
    centre = len(rows) // 2
    taps = torch.linalg.solve(matrix, torch.eye(len(rows), dtype=matrix.dtype)[centre])
    taps = (taps / taps[centre]).view(2 * reach + 1, -1)
    taps -= taps.mean()
    left = around_origin(from_spectrum(transfer(taps, grid) * response, grid), grid)
    # The scene's sharpest plausible detail: an edge or a corner.
    corners = torch.stack([left.cumsum(0).cumsum(1), left.flip(0).cumsum(0).cumsum(1)])
    return taps.float(), float(corners.abs().max())
