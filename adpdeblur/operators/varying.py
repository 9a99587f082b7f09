"""Spatially varying blur, Σₖ wₖ (bₖ ∗ x).

In a `Field` the kernels stand at the nodes of a grid, and are blended bilinearly between them (Nagy and O'Leary 1998).
In `Layers` each of a few kernels has a map of its blend weight. A `KernelField` is either, as users hold it.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.base import Operator
from adpdeblur.operators.blur import Blur, Place, Uniform
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import (
    Grid,
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    grid_of,
    pad_with_zeros,
    power,
    spectrum_of,
    transfer,
)


@dataclass(frozen=True, eq=False)
class VaryingBlur(Blur):
    """Σₖ wₖ (bₖ ∗ x), with weights wₖ that are laid over a rectangle of the picture."""

    size: tuple[float, ...]  # of the rectangle, in pixels
    _: KW_ONLY
    corner: tuple[float, ...] = (0.0, 0.0)  # its top left; the first pixel reaches from 0 to 1

    def relative_to(self, origin: Place) -> Self:
        return replace(self, corner=tuple(at - start for at, start in zip(self.corner, origin, strict=True)))

    def downsample(self, factor: int) -> Self:
        size = tuple(side / factor for side in self.size)
        corner = tuple(at / factor for at in self.corner)
        return replace(super().downsample(factor), size=size, corner=corner)

    @property
    def takes_opponent_colours(self) -> bool:
        """Layers serve all channels alike, and a field's operator makes the change of colours itself."""
        return True


@dataclass(frozen=True, eq=False)
class Field(VaryingBlur):
    """The parameter is (1 or C, rows, columns, h, w), with odd h and w.

    The outer nodes lie on the sides of a rectangle, and their kernels also hold beyond it.
    """

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> "FieldBlur":
        grids = (np.subtract(origin, frame.origin).tolist() for origin in origins or [(0, 0)])
        return FieldBlur([self.relative_to(start) for start in grids], frame.grid, opponent)

    def blend_weights(self, axis: int, places: Tensor) -> Tensor:
        """(nodes, places) along one axis. Each column sums to 1."""
        nodes = self.parameter.shape[1 + axis]
        steps = ((places.to(self.parameter) - self.corner[axis]) / self.size[axis]).clamp(0, 1) * (nodes - 1)
        return (1 - (steps - torch.arange(nodes).to(steps)[:, None]).abs()).clamp(min=0)

    def sample(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The kernels (1 or C, rows, columns, h, w) at these places."""
        down, across = self.blend_weights(0, rows), self.blend_weights(1, columns)
        return torch.einsum("ir,jc,pijhw->prchw", down, across, self.parameter)

    def kernel_at(self, place: Place) -> Tensor:
        return self.sample(*torch.tensor(place)[:, None])[:, 0, 0]

    @property
    def kernel(self) -> Tensor:
        return self.kernel_at([at + size / 2 for at, size in zip(self.corner, self.size, strict=True)])

    @property
    def kernels(self) -> Tensor:
        return self.parameter[:, ::2, ::2].flatten(1, 2).transpose(0, 1)

    @cached_property
    def _by_spread(self) -> Tensor:
        nodes = self.parameter.flatten(1, 2).transpose(0, 1)
        rows, columns = ((torch.arange(size).to(nodes) - size // 2).square() for size in nodes.shape[2:])
        return nodes[(nodes * (rows[:, None] + columns)).sum((1, 2, 3)).argsort()]

    @property
    def narrowest(self) -> Tensor:
        return self._by_spread[0]

    @property
    def widest(self) -> Tensor:
        return self._by_spread[-1]


class _Piece(NamedTuple):
    """Where one node acts in one item of the batch."""

    item: int
    node: tuple[int, int]
    written: tuple[slice, ...]
    read: tuple[slice, ...]  # in the padded picture
    weight: Tensor  # its blend weight, where it writes
    grid: Grid  # of its transforms


class _Span(NamedTuple):
    """Where one row or column of nodes acts, along its axis."""

    node: int
    places: slice
    weight: Tensor


def _find_spans(field: Field, axis: int, length: int) -> list[_Span]:
    spans = []
    for node, weight in enumerate(field.blend_weights(axis, torch.arange(length) + 0.5)):
        places = weight.nonzero()[:, 0]
        if len(places):
            spans.append(_Span(node, slice(int(places[0]), int(places[-1]) + 1), weight[places]))
    return spans


def _find_pieces(field: Field, item: int, grid: Grid) -> list[_Piece]:
    pieces = []
    for row, column in product(_find_spans(field, 0, grid[0]), _find_spans(field, 1, grid[1])):
        written = row.places, column.places
        sides = zip(written, field.parameter.shape[-2:], strict=True)
        read = tuple(slice(part.start, part.stop + size - 1) for part, size in sides)
        fast = tuple(fast_length(part.stop - part.start, 8) for part in read)
        pieces.append(_Piece(item, (row.node, column.node), written, read, row.weight[:, None] * column.weight, fast))
    return pieces


class FieldBlur(Operator):
    """x ↦ Σⱼ wⱼ (bⱼ ∗ x) on a periodic grid, where the blend weights wⱼ sum to 1. Even light stays even.

    A batch (B, C, *grid) holds crops of one picture, and each has the field as it is seen from there.
    """

    def __init__(self, fields: Sequence[Field], grid: Grid, opponent: bool = False) -> None:
        """With `opponent`, x is in opponent colours while the planes are red, green and blue."""
        self.fields, self.grid, self.parameter = fields, grid, fields[0].parameter
        self.opponent = opponent and len(self.parameter) > 1
        self._pieces = [piece for item, field in enumerate(fields) for piece in _find_pieces(field, item, grid)]
        self._reach = [size // 2 for size in self.parameter.shape[-2:]]

    def with_parameter(self, parameter: Tensor) -> Self:
        return type(self)([field.with_parameter(parameter) for field in self.fields], self.grid, self.opponent)

    @cached_property
    def _responses(self) -> list[Tensor]:
        """Of correlations with the turned kernels, which put what is valid at the start of each piece."""
        turned = self.parameter.flip(-2, -1)
        return [spectrum_of(turned[:, *piece.node], piece.grid).conj_physical() for piece in self._pieces]

    def _wrapped_places(self, axis: int) -> Tensor:
        reach, length = self._reach[axis], self.grid[axis]
        return torch.arange(-reach, length + reach, device=self.parameter.device) % length

    def _pad(self, x: Tensor) -> Tensor:
        x = self._to_rgb(x)
        for axis, reach in enumerate(self._reach):
            before, _, after = self._wrapped_places(axis).split([reach, self.grid[axis], reach])
            x = torch.cat([x.index_select(2 + axis, before), x, x.index_select(2 + axis, after)], 2 + axis)
        return x

    def _to_rgb(self, x: Tensor) -> Tensor:
        return from_opponent(x) if self.opponent else x

    def __call__(self, x: Tensor) -> Tensor:
        padded, total = self._pad(x), torch.zeros_like(x)
        for piece, response in zip(self._pieces, self._responses, strict=True):
            part = pad_with_zeros(padded[piece.item][:, *piece.read], piece.grid)
            blurred = apply_filter(part, response)[:, *map(slice, piece.weight.shape)]
            total[piece.item][:, *piece.written].addcmul_(blurred, piece.weight)
        return to_opponent(total) if self.opponent else total

    def _weighted_spectrum(self, y: Tensor, piece: _Piece) -> Tensor:
        return spectrum_of(y[piece.item][:, *piece.written] * piece.weight, piece.grid)

    def adjoint(self, y: Tensor) -> Tensor:
        y, (down, across) = self._to_rgb(y), self._reach
        total = functional.pad(torch.zeros_like(y), (across, across, down, down))
        for piece, response in zip(self._pieces, self._responses, strict=True):
            spread = from_spectrum(self._weighted_spectrum(y, piece), piece.grid, response.conj())
            total[piece.item][:, *piece.read] += spread[:, *(slice(part.stop - part.start) for part in piece.read)]
        for axis, length in enumerate(self.grid):
            shape = [length if dim == 2 + axis else size for dim, size in enumerate(total.shape)]
            total = total.new_zeros(shape).index_add_(2 + axis, self._wrapped_places(axis), total)
        return to_opponent(total) if self.opponent else total

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        padded, y, total = self._pad(x), self._to_rgb(y), torch.zeros_like(self.parameter)
        for piece in self._pieces:
            cross = (
                spectrum_of(padded[piece.item][:, *piece.read], piece.grid) * self._weighted_spectrum(y, piece).conj()
            )
            lags = from_spectrum(cross.unflatten(0, (-1, len(total))).sum(0), piece.grid)
            total[:, piece.node[0], piece.node[1]] += lags[:, *map(slice, total.shape[-2:])].flip(-2, -1)
        return total

    @cached_property
    def gain(self) -> Tensor:
        """(B, 1, ...): each crop's mean over its nodes. It is the nearest convolution to BᵀB, and no bound."""
        gains = self.parameter.new_zeros(len(self.fields), 1, self.grid[0], self.grid[1] // 2 + 1)
        for piece in self._pieces:
            gain = power(transfer(self.parameter[:, piece.node[0], piece.node[1]], self.grid)).mean(0)
            gains[piece.item] += gain * piece.weight.sum() / math.prod(self.grid)
        return gains

    @cached_property
    def squared_norm(self) -> float:
        """Schur's bound: the largest row sum of |B| times the largest column sum."""
        sizes = self.with_parameter(self.parameter.detach().abs())
        sizes.opponent = False
        columns = sizes.adjoint(sizes.parameter.new_ones(len(self.fields), len(self.parameter), *self.grid))
        return float(sizes.parameter.sum((-2, -1)).max() * columns.max())


def sample_maps(maps: Tensor, size: Place, corner: Place, shape: Sequence[int]) -> Tensor:
    """(K, *shape) from 0 to 1. The maps (K, rows, columns) go up to 255, and cover a rectangle at this corner."""
    for axis, (side, first, length) in enumerate(zip(size, corner, shape, strict=True), 1):
        cells = maps.shape[axis]
        places = ((torch.arange(length) + 0.5 - first) * (cells / side) - 0.5).clamp(0, cells - 1)
        lower = places.long()
        below, above = (maps.index_select(axis, at).float() for at in (lower, (lower + 1).clamp(max=cells - 1)))
        maps = below.lerp_(above, (places - lower).view(-1, *[1] * (2 - axis)))
    return maps.div_(255)


@dataclass(frozen=True, eq=False)
class Layers(VaryingBlur):
    """The parameter is (1 + K, h, w), for all channels. The first is a point, which acts where no other does."""

    shares: Tensor  # the blend weights (K, rows, columns), from 0 to 255, on the CPU

    is_layered: ClassVar[bool] = True

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> "LayeredBlur":
        starts = ([at - rim for at, rim in zip(start, frame.origin, strict=True)] for start in origins or [(0, 0)])
        shares = [sample_maps(self.shares, self.size, self.relative_to(start).corner, frame.grid) for start in starts]
        blurred = torch.stack(shares, 1)[:, :, None].to(self.parameter)
        return LayeredBlur(self.parameter, torch.cat([1 - blurred.sum(0, keepdim=True), blurred]))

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

    def grey(self) -> Self:
        return self


class LayeredBlur(Operator):
    """x ↦ Σₖ sₖ (bₖ ∗ x) on a periodic grid, for blend weights (K, B, 1, H, W) that sum to 1."""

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


# --- Between a `KernelField` and a `Blur`.


def blur_of(field: KernelField, channels: int) -> Blur:
    """The nodes' blur, for a picture with so many channels. A single node gives a `Uniform` one."""
    planes = torch.tensor(field.kernels).movedim(-1, 0)
    if channels == 1 or bool((planes == planes[:1]).all()):
        planes = planes.mean(0, keepdim=True)
    if len(planes) not in (1, channels):
        raise InputError(f"--kernel has {len(planes)} planes and the picture {channels} channels: give a grey kernel.")
    if planes.shape[1:3] == (1, 1):
        return Uniform(planes[:, 0, 0].contiguous())
    return Field(planes.contiguous(), field.size, corner=field.corner)


def layers_of(field: KernelField) -> Layers:
    """The field's layers, after a first one that leaves the picture sharp."""
    kernels = functional.pad(torch.tensor(field.layers), (0, 0, 0, 0, 1, 0))
    kernels[0, kernels.shape[1] // 2, kernels.shape[2] // 2] = 1
    return Layers(kernels, field.size, torch.tensor(field.shares), corner=field.corner)


def with_learned(field: KernelField, learned: Blur) -> KernelField:
    """The field with the kernels of a blur that was made from it and then refined."""
    parameter = learned.parameter.double().cpu()
    if field.layers is not None:
        middle = learned.kernel.double().cpu().movedim(0, -1)[None, None]
        return replace(field, kernels=middle.numpy().copy(), layers=parameter[1:].numpy().copy())
    nodes = parameter.reshape(-1, *field.kernels.shape[:2], *learned.kernel.shape[1:])
    return replace(field, kernels=nodes.movedim(0, -1).numpy().copy())


def field_kernel_at(field: KernelField, place: Place) -> Tensor:
    """(1 or C, h, w): the nodes' kernel there, or the layer that has a larger blend weight."""
    pixel = [int(at) for at in place]
    if field.layers is not None:
        layers = layers_of(field)
        shares = layers.operator(Frame.whole((1, 1)), [pixel]).shares.flatten()
        of_nodes = map_of_nodes(field, pixel, (1, 1)).item()
        shares[0] -= of_nodes
        if shares.max() > of_nodes:
            return layers.parameter[int(shares.argmax()), None]
    return blur_of(field, field.kernels.shape[4]).kernel_at(place)


def map_of_nodes(field: KernelField, start: Place, shape: Sequence[int]) -> Tensor:
    """From 0 to 1: how far the nodes' kernels act, in the part of the picture that has this start and shape."""
    if field.blurred is None:
        return torch.ones(tuple(shape))
    return sample_maps(torch.tensor(field.blurred[None]), field.size, field.relative_to(*start).corner, shape)[0]
