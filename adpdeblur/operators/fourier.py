"""Frequency responses on a periodic grid, in the layout of `rfft2`."""

import math

import torch
from torch import Tensor

Grid = tuple[int, int]

_LARGE_PLANE = 300_000


def grid_of(x: Tensor) -> Grid:
    return x.shape[-2], x.shape[-1]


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


def transfer(kernel: Tensor, grid: Grid) -> Tensor:
    """The response of a kernel (..., h, w) whose origin is `size // 2`. A kernel larger than the grid wraps."""
    *batch, height, width = kernel.shape
    rows = kernel.new_zeros(*batch, grid[0], width).index_add(-2, _wrapped(height, grid[0], kernel.device), kernel)
    return torch.fft.rfft2(kernel.new_zeros(*batch, *grid).index_add(-1, _wrapped(width, grid[1], kernel.device), rows))


def around_origin(periodic: Tensor, shape: Grid) -> Tensor:
    """The kernel of this shape that a periodic picture holds around its pixel (0, 0)."""
    rows = periodic.index_select(-2, _wrapped(shape[0], periodic.shape[-2], periodic.device))
    return rows.index_select(-1, _wrapped(shape[1], periodic.shape[-1], periodic.device))


def laplacian(grid: Grid, like: Tensor) -> Tensor:
    """|D|², the response of DᵀD for forward differences D in both directions."""
    rows = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)
    columns = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    return 4 * torch.sin(math.pi * rows)[:, None] ** 2 + 4 * torch.sin(math.pi * columns) ** 2


def power(spectrum: Tensor) -> Tensor:
    """|spectrum|², without the square root that `abs` would take."""
    return spectrum.real.square() + spectrum.imag.square()


def as_complex(response: Tensor) -> Tensor:
    """For a real response that is applied many times: torch would convert it in every product."""
    return response.to(response.dtype.to_complex())


def from_spectrum(spectrum: Tensor, grid: Grid) -> Tensor:
    """`irfft2`. It copies its input twice, so large planes go one by one and stay in the cache: a fifth faster."""
    if grid[0] * grid[1] < _LARGE_PLANE or spectrum.dim() < 3 or spectrum.shape[-3] == 1:
        return torch.fft.irfft2(spectrum, s=grid)
    return torch.stack([torch.fft.irfft2(plane, s=grid) for plane in spectrum.unbind(-3)], -3)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    return from_spectrum(torch.fft.rfft2(x) * response, grid_of(x))


def smoothed(x: Tensor, variance: float) -> Tensor:
    """Under a wide Gaussian. The columns of the spectrum that it wipes out are not transformed."""
    response = torch.exp(-variance / 2 * laplacian(grid_of(x), x))
    kept = int((response[0] > 1e-5).sum())
    spectrum = torch.fft.fft(torch.fft.rfft(x)[..., :kept], dim=-2) * response[:, :kept]
    return torch.fft.irfft(torch.fft.ifft(spectrum, dim=-2), x.shape[-1])
