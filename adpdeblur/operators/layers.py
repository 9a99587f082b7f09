"""A spatially varying blur of a few kernels, each with its share of each place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.base import Operator
from adpdeblur.operators.blur import Blur, Place
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import around_origin, from_spectrum, grid_of, power, spectrum_of, transfer


def map_over(maps: Tensor, size: Place, corner: Place, shape: Sequence[int]) -> Tensor:
    """(K, *shape) from 0 to 1. The maps (K, rows, columns) go up to 255, and cover a rectangle at this corner."""
    for axis, (side, first, length) in enumerate(zip(size, corner, shape, strict=True), 1):
        cells = maps.shape[axis]
        places = ((torch.arange(length) + 0.5 - first) * (cells / side) - 0.5).clamp(0, cells - 1)
        lower = places.long()
        below, above = (maps.index_select(axis, at).float() for at in (lower, (lower + 1).clamp(max=cells - 1)))
        maps = below.lerp_(above, (places - lower).view(-1, *[1] * (2 - axis)))
    return maps.div_(255)


@dataclass(frozen=True, eq=False)
class Layers(Blur):
    """The parameter is (1 + K, h, w), for all channels. The first is a point, with the rest of the shares."""

    shares: Tensor  # (K, rows, columns) from 0 to 255, on the CPU
    size: tuple[float, ...]  # of the rectangle that they cover, in pixels
    corner: tuple[float, ...] = (0.0, 0.0)

    is_rough: ClassVar[bool] = True

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> "LayeredBlur":
        starts = ([at - rim for at, rim in zip(start, frame.origin, strict=True)] for start in origins or [(0, 0)])
        shares = [map_over(self.shares, self.size, self.seen_from(start).corner, frame.grid) for start in starts]
        blurred = torch.stack(shares, 1)[:, :, None].to(self.parameter)
        return LayeredBlur(self.parameter, torch.cat([1 - blurred.sum(0, keepdim=True), blurred]))

    def seen_from(self, origin: Place) -> Self:
        return replace(self, corner=tuple(at - start for at, start in zip(self.corner, origin, strict=True)))

    def shrunk(self, factor: int) -> Self:
        size, corner = (tuple(length / factor for length in lengths) for lengths in (self.size, self.corner))
        return replace(super().shrunk(factor), size=size, corner=corner)

    @property
    def kernel(self) -> Tensor:
        return self.parameter[1 + int(self.shares[:, ::4, ::4].sum((1, 2)).argmax()), None]

    @property
    def kernels(self) -> Tensor:
        return self.parameter[1:, None]

    @property
    def narrowest(self) -> Tensor:
        return self.parameter[:1]

    @property
    def widest(self) -> Tensor:
        return self.parameter[int(self.parameter.square().sum((1, 2)).argmin()), None]

    @property
    def takes_opponent_colours(self) -> bool:
        return True

    def grey(self) -> Self:
        return self


def layers_of(field: KernelField) -> Layers:
    kernels = functional.pad(torch.tensor(field.layers), (0, 0, 0, 0, 1, 0))
    kernels[0, kernels.shape[1] // 2, kernels.shape[2] // 2] = 1
    return Layers(kernels, torch.tensor(field.shares), field.size, field.corner)


class LayeredBlur(Operator):
    """x ↦ Σₖ sₖ (bₖ ∗ x) on a periodic grid, for shares (K, B, 1, H, W) that sum to 1."""

    def __init__(self, kernels: Tensor, shares: Tensor) -> None:
        self.parameter, self.shares, self.grid = kernels, shares, grid_of(shares)

    def with_parameter(self, parameter: Tensor) -> Self:
        return type(self)(parameter, self.shares)

    @cached_property
    def _responses(self) -> Tensor:
        return transfer(self.parameter, self.grid)

    def __call__(self, x: Tensor) -> Tensor:
        spectrum, total = spectrum_of(x), torch.zeros_like(x)
        for share, response in zip(self.shares, self._responses, strict=True):
            total = total.addcmul(share, from_spectrum(spectrum, self.grid, response))
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.shares, self._responses.conj_physical(), strict=True)
        first, *others = (spectrum_of(share * y, response=response) for share, response in pairs)
        return from_spectrum(sum(others, first), self.grid)

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        spectrum = spectrum_of(x).conj()
        cross = torch.stack([(spectrum * spectrum_of(share * y)).sum((0, 1)) for share in self.shares])
        return around_origin(from_spectrum(cross, self.grid), self.parameter.shape[1:])

    @cached_property
    def gain(self) -> Tensor:
        """(B, 1, ...): each crop's mean over its layers. It is the nearest convolution to BᵀB, and no bound."""
        return torch.einsum("kbc,khw->bchw", self.shares.mean((3, 4)), power(self._responses))

    @cached_property
    def squared_norm(self) -> float:
        """Schur's bound: the largest row sum of |B| times the largest column sum."""
        sizes = self.with_parameter(self.parameter.detach().abs())
        return float(sizes.parameter.sum((1, 2)).max() * sizes.adjoint(torch.ones_like(self.shares[0])).max())
