"""Frequency responses on a periodic grid, in the layout of `rfftn`. A grid spans the last one to three axes."""

import math
from functools import lru_cache, reduce

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur import compiled

Grid = tuple[int, ...]

_LARGE_PLANE = 300_000  # samples


def grid_of(x: Tensor, axes: int = 2) -> Grid:
    """The sizes of the last axes."""
    return tuple(x.shape[-axes:])


def space_of(batch: Tensor) -> Grid:
    """The grid of a batch (B, C, ...) of signals, pictures or volumes."""
    return tuple(batch.shape[2:])


def along(line: Tensor, axis: int) -> Tensor:
    """A vector, shaped to broadcast along a negative axis."""
    return line.view(-1, *[1] * (-1 - axis))


def outer(lines: list[Tensor]) -> Tensor:
    """The outer product of vectors, with an axis for each."""
    return reduce(lambda product, line: product[..., None] * line, lines)


def fast_length(length: int, multiple: int = 1) -> int:
    """The least multiple of `multiple` from `length` up that has no prime factor above 7."""
    candidate = -(-length // multiple) * multiple
    while True:
        rest = candidate
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return candidate
        candidate += multiple


@lru_cache(maxsize=1024)
@torch.inference_mode(False)
def _wrapped_places(size: int, period: int, device: torch.device) -> Tensor:
    """Where a kernel's entries lie on a periodic axis, with its origin at 0."""
    return (torch.arange(size, device=device) - size // 2) % period


def pad_with_zeros(x: Tensor, grid: Grid) -> Tensor:
    """At the far end of each of the grid's axes."""
    if grid == grid_of(x, len(grid)):
        return x
    return functional.pad(x, [n for axis in range(1, len(grid) + 1) for n in (0, grid[-axis] - x.shape[-axis])])


def spectrum_of(x: Tensor, grid: Grid | None = None, response: Tensor | None = None) -> Tensor:
    """`rfftn`, times a response if there is one. Zeros fill x up to the grid, by default that of its last two axes."""
    grid = grid or grid_of(x)
    x = pad_with_zeros(x, grid)
    if compiled.can_transform(x, grid, response):
        return compiled.transform(x, grid, response, to_spectrum=True)
    return torch.fft.rfftn(x, s=grid) if response is None else spectrum_of(x, grid) * response


def transfer(kernel: Tensor, grid: Grid) -> Tensor:
    """The response of a kernel whose origin is `size // 2`. A kernel larger than the grid wraps."""
    for axis, period in enumerate(grid, kernel.dim() - len(grid)):
        shape = (*kernel.shape[:axis], period, *kernel.shape[axis + 1 :])
        kernel = kernel.new_zeros(shape).index_add_(
            axis, _wrapped_places(kernel.shape[axis], period, kernel.device), kernel
        )
    return spectrum_of(kernel, grid)


def around_origin(periodic: Tensor, shape: Grid) -> Tensor:
    """The kernel of this shape that a periodic array holds around its first sample."""
    for axis, size in enumerate(shape, -len(shape)):
        periodic = periodic.index_select(axis, _wrapped_places(size, periodic.shape[axis], periodic.device))
    return periodic


def laplacian(grid: Grid, like: Tensor) -> Tensor:
    """|D|², the response of DᵀD for forward differences D along every axis."""
    terms = []
    for axis, period in enumerate(grid, -len(grid)):
        frequencies_of = torch.fft.rfftfreq if axis == -1 else torch.fft.fftfreq
        frequencies = frequencies_of(period, dtype=like.dtype, device=like.device)
        terms.append(along(4 * torch.sin(math.pi * frequencies) ** 2, axis))
    return reduce(torch.add, terms)


def power(spectrum: Tensor) -> Tensor:
    """|spectrum|², without the square root that `abs` would take."""
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


def from_spectrum(spectrum: Tensor, grid: Grid, response: Tensor | None = None) -> Tensor:
    """`irfftn`, of the product with a response if there is one."""
    if spectrum.is_complex() and compiled.can_transform(spectrum, grid, response):
        return compiled.transform(spectrum, grid, response)
    if response is not None:
        return from_spectrum(spectrum * response, grid)
    channel = -1 - len(grid)
    if math.prod(grid) < _LARGE_PLANE or spectrum.dim() <= len(grid) or spectrum.shape[channel] == 1:
        return torch.fft.irfftn(spectrum, s=grid)
    # torch copies its input twice, so large planes go one by one and stay in the cache: a fifth faster.
    return torch.stack([torch.fft.irfftn(plane, s=grid) for plane in spectrum.unbind(channel)], channel)


def apply_filter(x: Tensor, response: Tensor, axes: int = 2) -> Tensor:
    """x times a frequency response, along its last axes."""
    grid = grid_of(x, axes)
    if compiled.can_transform(x, grid, response):
        return compiled.transform(x, grid, response)
    return from_spectrum(spectrum_of(x, grid), grid, response)


def gaussian_filter(x: Tensor, variance: float) -> Tensor:
    """Pictures (..., H, W) under a periodic Gaussian.

    For σ = 4 on 1000×1000 samples it takes 5 ms, and `ndimage.gaussian_filter` 22.
    """
    lines = [torch.exp(-variance / 2 * laplacian(grid, x)) for grid in ((x.shape[-2], 1), x.shape[-1:])]
    return apply_filter(x, lines[0] * lines[1])
