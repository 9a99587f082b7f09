"""True convolution, and the larger grid on which a picture's borders are unknown."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import Grid, around_origin, fast_length, filtered, power, transfer


class Convolution:
    """x ↦ b ∗ x on a periodic grid. Pictures are (B, C, H, W); the kernel is (1, h, w) or (C, h, w)."""

    def __init__(self, kernel: Tensor, grid: Grid) -> None:
        self.parameter, self.grid = kernel, grid
        self.response = transfer(kernel, grid)

    def __call__(self, x: Tensor) -> Tensor:
        return filtered(x, self.response)

    def adjoint(self, y: Tensor) -> Tensor:
        return filtered(y, self._conjugate)

    def with_parameter(self, parameter: Tensor) -> "Convolution":
        return Convolution(parameter, self.grid)

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        planes, height, width = self.parameter.shape
        cross = (torch.fft.rfft2(x).conj() * torch.fft.rfft2(y)).flatten(0, -3)
        correlation = torch.fft.irfft2(cross.unflatten(0, (-1, planes)).sum(0), s=self.grid)
        return around_origin(correlation, (height, width))

    @cached_property
    def _conjugate(self) -> Tensor:
        return self.response.conj_physical()

    @cached_property
    def gain(self) -> Tensor:
        return power(self.response)

    @property
    def squared_norm(self) -> float:
        return float(self.gain.detach().max())


def ramp(picture: Tensor, dim: int, count: int) -> Tensor:
    """So many rows (dim = -2) or columns (-1) that lead from the picture's last one to its first."""
    share = torch.linspace(0, 1, count + 2, dtype=picture.dtype, device=picture.device)[1:-1]
    return torch.lerp(picture.narrow(dim, -1, 1), picture.narrow(dim, 0, 1), share if dim == -1 else share[:, None])


@dataclass(frozen=True)
class Frame:
    """A picture's place in a periodic grid that is so much larger that no blur wraps from one side to the other."""

    shape: Grid
    grid: Grid
    origin: Grid

    @classmethod
    def around(cls, shape: Grid, kernel_shape: Grid, multiple: int = 1) -> "Frame":
        """Sides and origin are multiples of `multiple`."""
        grid, origin = [], []
        for size, reach in zip(shape, kernel_shape, strict=True):
            if size == reach == multiple == 1:  # across a 1D signal
                grid.append(1)
                origin.append(0)
                continue
            # A few pixels beyond the kernel's reach let the two sides meet without a step.
            origin.append(-(-(reach // 2 + 2) // multiple) * multiple)
            grid.append(fast_length(origin[-1] + size + reach // 2 + 2, max(multiple, 2)))
        return cls(shape, (grid[0], grid[1]), (origin[0], origin[1]))

    @property
    def _margins(self) -> tuple[int, int, int, int]:
        top, left = self.origin
        return left, self.grid[1] - self.shape[1] - left, top, self.grid[0] - self.shape[0] - top

    def embed(self, picture: Tensor) -> Tensor:
        """With zeros around it."""
        return functional.pad(picture, self._margins)

    def extend(self, picture: Tensor) -> Tensor:
        """With ramps around it that lead from each side to the opposite one."""
        left, right, top, bottom = self._margins
        for dim, before, after in ((-1, left, right), (-2, top, bottom)):
            lines = ramp(picture, dim, before + after)
            picture = torch.cat([lines.narrow(dim, after, before), picture, lines.narrow(dim, 0, after)], dim)
        return picture

    def crop(self, x: Tensor) -> Tensor:
        top, left = self.origin
        return x[..., top : top + self.shape[0], left : left + self.shape[1]]
