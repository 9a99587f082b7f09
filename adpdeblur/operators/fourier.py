"""Frequency responses on a periodic grid, in the layout of `rfftn`. A grid spans the last one to three axes."""

import math
from functools import reduce

import torch
from torch import Tensor

Grid = tuple[int, ...]

_LARGE_PLANE = 300_000


def grid_of(x: Tensor, axes: int = 2) -> Grid:
    return tuple(x.shape[-axes:])


def space_of(batch: Tensor) -> Grid:
    """The grid of a batch (B, C, ...) of signals, pictures or volumes."""
    return tuple(batch.shape[2:])


def along(line: Tensor, axis: int) -> Tensor:
    """A vector, shaped to broadcast along a negative axis."""
    return line.view(-1, *[1] * (-1 - axis))


def outer(lines: list[Tensor]) -> Tensor:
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


def _wrapped(size: int, period: int, device: torch.device) -> Tensor:
    return (torch.arange(size, device=device) - size // 2) % period


def spectrum_of(x: Tensor, grid: Grid) -> Tensor:
    return torch.fft.rfftn(x, s=grid)


def transfer(kernel: Tensor, grid: Grid) -> Tensor:
    """The response of a kernel whose origin is `size // 2`. A kernel larger than the grid wraps."""
    for axis, period in enumerate(grid, kernel.dim() - len(grid)):
        shape = (*kernel.shape[:axis], period, *kernel.shape[axis + 1 :])
        kernel = kernel.new_zeros(shape).index_add(axis, _wrapped(kernel.shape[axis], period, kernel.device), kernel)
    return spectrum_of(kernel, grid)


def around_origin(periodic: Tensor, shape: Grid) -> Tensor:
    """The kernel of this shape that a periodic array holds around its first sample."""
    for axis, size in enumerate(shape, -len(shape)):
        periodic = periodic.index_select(axis, _wrapped(size, periodic.shape[axis], periodic.device))
    return periodic


def laplacian(grid: Grid, like: Tensor) -> Tensor:
    """|D|², the response of DᵀD for forward differences D along every axis."""
    terms = []
    for axis, period in enumerate(grid, -len(grid)):
        frequencies = (torch.fft.rfftfreq if axis == -1 else torch.fft.fftfreq)(
            period, dtype=like.dtype, device=like.device
        )
        terms.append(along(4 * torch.sin(math.pi * frequencies) ** 2, axis))
    return reduce(torch.add, terms)


def power(spectrum: Tensor) -> Tensor:
    """|spectrum|², without the square root that `abs` would take."""
    return spectrum.real.square() + spectrum.imag.square()


def as_complex(response: Tensor) -> Tensor:
    """For a real response that is applied many times: torch would convert it in every product."""
    return response.to(response.dtype.to_complex())


def from_spectrum(spectrum: Tensor, grid: Grid) -> Tensor:
    """`irfftn`. It copies its input twice, so large planes go one by one and stay in the cache: a fifth faster."""
    channel = -1 - len(grid)
    if math.prod(grid) < _LARGE_PLANE or spectrum.dim() <= len(grid) or spectrum.shape[channel] == 1:
        return torch.fft.irfftn(spectrum, s=grid)
    return torch.stack([torch.fft.irfftn(plane, s=grid) for plane in spectrum.unbind(channel)], channel)


def filtered(x: Tensor, response: Tensor, axes: int = 2) -> Tensor:
    grid = grid_of(x, axes)
    return from_spectrum(spectrum_of(x, grid) * response, grid)


def smoothed(x: Tensor, variance: float) -> Tensor:
    """Pictures under a wide Gaussian. The columns of the spectrum that it wipes out are not transformed."""
    response = torch.exp(-variance / 2 * laplacian(grid_of(x), x))
    kept = int((response[0] > 1e-5).sum())
    spectrum = torch.fft.fft(torch.fft.rfft(x)[..., :kept], dim=-2) * response[:, :kept]
    return torch.fft.irfft(torch.fft.ifft(spectrum, dim=-2), x.shape[-1])
