"""Convolution by Fourier transforms, and the larger periodic grid on which a picture's borders are unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.operators.base import Operator, require_tensors
from adpdeblur.operators.fourier import (
    Grid,
    along,
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    power,
    spectrum_of,
    transfer,
)

_WIDEST_BORDER = 32  # samples, in a volume
_CACHED_SAMPLES = 50_000  # so many stay in the cache while they are transformed


class Convolution(Operator):
    """x ↦ b ∗ x on a periodic grid of one to three axes. x is a batch (B, C, *grid).

    The kernel is (1 or C, ...), and its origin lies at `size // 2` along each axis.
    """

    def __init__(self, kernel: Tensor, grid: Grid) -> None:
        if not isinstance(kernel, Tensor):
            require_tensors(kernel=kernel)
        self.parameter, self.grid = kernel, tuple(grid)
        if kernel.dim() < len(self.grid):
            raise InputError(f"The grid {self.grid} has more axes than the kernel: give only the axes of space.")
        self.response = transfer(kernel, self.grid)

    def check_data(self, data: Tensor) -> None:
        kernel = self.parameter
        if data.shape[2:] != self.grid:
            wanted = ", ".join(map(str, self.grid))
            raise InputError(f"The data have the shape {tuple(data.shape)}: give (batch, channels, {wanted}).")
        if kernel.dim() != 1 + len(self.grid) or len(kernel) not in (1, data.shape[1]):
            raise InputError(
                f"The kernel has the shape {tuple(kernel.shape)}: give it a first axis with one plane, "
                "as kernel[None] has, or with one for each channel."
            )

    def __call__(self, x: Tensor) -> Tensor:
        return apply_filter(x, self.response, len(self.grid))

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_filter(y, self.conjugate, len(self.grid))

    def with_parameter(self, parameter: Tensor) -> Self:
        return type(self)(parameter, self.grid)

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        cross = spectrum_of(x, self.grid).conj() * spectrum_of(y, self.grid)
        return around_origin(self.correlation(cross), self.parameter.shape[1:])

    def misfit_gradient(self, weights: Tensor, data: Tensor) -> Callable[[Tensor], Tensor]:
        if len(self.grid) < 3:
            return super().misfit_gradient(weights, data)
        precision, seen = weights.square(), weights.amax((0, 1, 3, 4)).bool().tolist()
        return lambda x: self._planewise_gradient(x, precision, data, seen)

    def _planewise_gradient(self, x: Tensor, precision: Tensor, data: Tensor, seen: list[bool]) -> Tensor:
        """Bᵀ P (B x − y) for a volume, with its transforms in slabs that stay in the cache: a third faster.

        `seen` is false for the planes whose precision P is 0 throughout.
        """
        plane = tuple(x.shape[-2:])
        thickness = max(_CACHED_SAMPLES // x[..., 0, :, :].numel(), 1)
        slabs = [slice(first, first + thickness) for first in range(0, len(seen), thickness)]
        spectrum = self.response.new_empty(*x.shape[:-1], self.response.shape[-1])
        for slab in slabs:
            spectrum[:, :, slab] = spectrum_of(x[:, :, slab])
        _filter_along_depth(spectrum, self.response)
        for slab in slabs:
            if any(seen[slab]):
                misfit = from_spectrum(spectrum[:, :, slab], plane).sub_(data[:, :, slab])
                spectrum[:, :, slab] = spectrum_of(misfit.mul_(precision[:, :, slab]))
            else:
                spectrum[:, :, slab] = 0
        _filter_along_depth(spectrum, self.conjugate)
        gradient = torch.empty_like(x)
        for slab in slabs:
            gradient[:, :, slab] = from_spectrum(spectrum[:, :, slab], plane)
        return gradient

    def correlation(self, cross: Tensor) -> Tensor:
        """From a batch's cross spectrum, summed over all that share a plane of the kernel."""
        by_plane = cross.flatten(0, -1 - len(self.grid)).unflatten(0, (-1, len(self.parameter)))
        return from_spectrum(by_plane.sum(0), self.grid)

    @cached_property
    def conjugate(self) -> Tensor:
        return self.response.conj_physical()

    @cached_property
    def gain(self) -> Tensor:
        return power(self.response)

    @property
    def squared_norm(self) -> float:
        return float(self.gain.detach().max())


def _filter_along_depth(spectrum: Tensor, response: Tensor) -> None:
    """In place, for a volume whose planes are transformed already."""
    rows = max(_CACHED_SAMPLES // spectrum[..., 0, :].numel(), 1)
    for part, factors in zip(spectrum.split(rows, -2), response.split(rows, -2), strict=True):
        part.copy_(torch.fft.ifft(torch.fft.fft(part, dim=-3).mul_(factors), dim=-3))


class ReplicatedConvolution(Convolution):
    """x ↦ b ∗ x for a picture whose outermost samples are repeated beyond its borders.

    The periodic convolution on the same grid gives its `gain`, and so preconditions it.
    """

    def __init__(self, kernel: Tensor, grid: Grid) -> None:
        super().__init__(kernel, grid)
        sizes = kernel.shape[-len(self.grid) :]
        padded = tuple(fast_length(side + size - 1, 2) for side, size in zip(self.grid, sizes, strict=True))
        self._frame = Frame(self.grid, padded, tuple((size - 1) // 2 for size in sizes))
        self._periodic = Convolution(kernel, padded)
        # Along each axis, the sample of the picture that each place of the padded grid repeats.
        self._sources = [
            (torch.arange(length, device=kernel.device) - first).clamp(0, side - 1)
            for length, first, side in zip(padded, self._frame.origin, self.grid, strict=True)
        ]

    def _pad(self, x: Tensor) -> Tensor:
        for axis, sources in enumerate(self._sources, -len(self.grid)):
            x = x.index_select(axis, sources)
        return x

    def __call__(self, x: Tensor) -> Tensor:
        return self._frame.crop(self._periodic(self._pad(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._periodic.adjoint(self._frame.embed(y))
        for axis, sources in enumerate(self._sources, -len(self.grid)):
            shape = list(x.shape)
            shape[axis] = self.grid[axis]
            x = x.new_zeros(shape).index_add_(axis, sources, x)
        return x

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self._periodic.parameter_gradient(self._pad(x), self._frame.embed(y))

    def misfit_gradient(self, weights: Tensor, data: Tensor) -> Callable[[Tensor], Tensor]:
        return Operator.misfit_gradient(self, weights, data)

    @cached_property
    def squared_norm(self) -> float:
        """Schur's bound: the largest row sum of |B| times the largest column sum."""
        sizes = self.with_parameter(self.parameter.detach().abs())
        columns = sizes.adjoint(sizes.parameter.new_ones(1, len(self.parameter), *self.grid))
        return float(sizes.parameter.flatten(1).sum(1).max() * columns.max())


class Frames(Convolution):
    """One scene under several kernels: x ↦ (b₁ ∗ x, …, bₙ ∗ x), from (B, 1, H, W) to (B, n, H, W)."""

    def adjoint(self, y: Tensor) -> Tensor:
        return from_spectrum(spectrum_of(y, response=self.conjugate).sum(1, keepdim=True), self.grid)

    @cached_property
    def gain(self) -> Tensor:
        return power(self.response).sum(0, keepdim=True)


def ramp(picture: Tensor, dim: int, count: int) -> Tensor:
    """So many slices along a negative `dim`, which lead from the picture's last one to its first."""
    share = torch.linspace(0, 1, count + 2, dtype=picture.dtype, device=picture.device)[1:-1]
    return torch.lerp(picture.narrow(dim, -1, 1), picture.narrow(dim, 0, 1), along(share, dim))


def unknown_border(kernel_shape: Grid) -> Grid:
    """On both sides together. In a volume, the faint outer part of a wide kernel is left to wrap around."""
    return kernel_shape if len(kernel_shape) < 3 else tuple(min(size, _WIDEST_BORDER) for size in kernel_shape)


@dataclass(frozen=True)
class Frame:
    """A picture's place in a periodic grid that is so much larger that no blur wraps from one side to the other."""

    shape: Grid  # of the picture
    grid: Grid
    origin: Grid  # where the picture starts in the grid

    @classmethod
    def around(cls, shape: Grid, kernel_shape: Grid, multiple: int = 1) -> "Frame":
        """For a picture and a kernel of these shapes. The grid's sides and the origin are multiples of `multiple`."""
        grid, origin = [], []
        for size, reach in zip(shape, unknown_border(kernel_shape), strict=True):
            # A few pixels beyond the kernel's reach let the two sides meet without a step.
            origin.append(-(-(reach // 2 + 2) // multiple) * multiple)
            grid.append(fast_length(origin[-1] + size + reach // 2 + 2, max(multiple, 2)))
        return cls(shape, tuple(grid), tuple(origin))

    @classmethod
    def whole(cls, shape: Grid) -> "Frame":
        """For a picture that is its own grid."""
        return cls(shape, shape, (0,) * len(shape))

    @property
    def _margins(self) -> list[tuple[int, int]]:
        """Before and after, from the last axis to the first."""
        sides = zip(self.origin, self.shape, self.grid, strict=True)
        return [(before, period - size - before) for before, size, period in sides][::-1]

    def embed(self, picture: Tensor) -> Tensor:
        """With zeros around it."""
        return functional.pad(picture, [margin for pair in self._margins for margin in pair])

    def extend(self, picture: Tensor) -> Tensor:
        """With ramps around it that lead from each side to the opposite one."""
        for back, (before, after) in enumerate(self._margins, 1):
            lines = ramp(picture, -back, before + after)
            picture = torch.cat([lines.narrow(-back, after, before), picture, lines.narrow(-back, 0, after)], -back)
        return picture

    def crop(self, x: Tensor) -> Tensor:
        """The picture's part of something on the grid."""
        for axis, (first, size) in enumerate(zip(self.origin, self.shape, strict=True), -len(self.shape)):
            x = x.narrow(axis, first, size)
        return x
