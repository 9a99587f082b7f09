"""A spatially varying blur: kernels at the nodes of a grid, blended bilinearly between them (Nagy and O'Leary 1998)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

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
    fast_length,
    filtered,
    from_spectrum,
    power,
    spectrum_of,
    transfer,
    zero_filled,
)


@dataclass(frozen=True, eq=False)
class Field(Blur):
    """The parameter is (1 or C, rows, columns, h, w), with odd h and w.

    The outer nodes lie on the sides of a rectangle, and their kernels also hold beyond it.
    """

    size: tuple[float, ...]  # of the rectangle, in pixels
    corner: tuple[float, ...] = (0.0, 0.0)  # its top left; the first pixel reaches from 0 to 1

    def operator(self, frame: Frame, origins: Sequence[Place] | None = None, opponent: bool = False) -> "FieldBlur":
        grids = (np.subtract(origin, frame.origin).tolist() for origin in origins or [(0, 0)])
        return FieldBlur([self.seen_from(start) for start in grids], frame.grid, opponent)

    def seen_from(self, origin: Place) -> Self:
        return replace(self, corner=tuple(at - start for at, start in zip(self.corner, origin, strict=True)))

    def shrunk(self, factor: int) -> Self:
        size, corner = (tuple(length / factor for length in lengths) for lengths in (self.size, self.corner))
        return replace(super().shrunk(factor), size=size, corner=corner)

    def shares(self, axis: int, places: Tensor) -> Tensor:
        """(nodes, places) along one axis. Each column sums to 1."""
        nodes = self.parameter.shape[1 + axis]
        steps = ((places.to(self.parameter) - self.corner[axis]) / self.size[axis]).clamp(0, 1) * (nodes - 1)
        return (1 - (steps - torch.arange(nodes).to(steps)[:, None]).abs()).clamp(min=0)

    def sampled(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The kernels (1 or C, rows, columns, h, w) at these places."""
        return torch.einsum("ir,jc,pijhw->prchw", self.shares(0, rows), self.shares(1, columns), self.parameter)

    def kernel_at(self, place: Place) -> Tensor:
        return self.sampled(*torch.tensor(place)[:, None])[:, 0, 0]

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

    @property
    def takes_opponent_colours(self) -> bool:
        """Its operator makes the change itself."""
        return True


def blur_of(field: KernelField, channels: int) -> Blur:
    """For a picture with so many channels. One node is one kernel."""
    planes = torch.tensor(field.kernels).movedim(-1, 0)
    if channels == 1 or bool((planes == planes[:1]).all()):
        planes = planes.mean(0, keepdim=True)
    if len(planes) not in (1, channels):
        raise InputError(f"--kernel has {len(planes)} planes and the picture {channels} channels: give a grey kernel.")
    if planes.shape[1:3] == (1, 1):
        return Uniform(planes[:, 0, 0].contiguous())
    return Field(planes.contiguous(), field.size, field.corner)


class _Piece(NamedTuple):
    """Where one node acts in one item of the batch."""

    item: int
    node: tuple[int, int]
    written: tuple[slice, ...]
    read: tuple[slice, ...]  # in the padded picture
    share: Tensor
    grid: Grid


def _pieces(field: Field, item: int, grid: Grid) -> list[_Piece]:
    lines = []
    for axis, length in enumerate(grid):
        shares = field.shares(axis, torch.arange(length) + 0.5)
        used = [(node, share.nonzero()) for node, share in enumerate(shares) if share.any()]
        lines.append([(node, slice(int(at[0]), int(at[-1]) + 1), shares[node, at[:, 0]]) for node, at in used])
    pieces = []
    for row, column in product(*lines):
        node, written = (row[0], column[0]), (row[1], column[1])
        sides = zip(written, field.parameter.shape[-2:], strict=True)
        read = tuple(slice(part.start, part.stop + size - 1) for part, size in sides)
        fast = tuple(fast_length(part.stop - part.start, 8) for part in read)
        pieces.append(_Piece(item, node, written, read, row[2][:, None] * column[2], fast))
    return pieces


class FieldBlur(Operator):
    """x ↦ Σⱼ wⱼ (bⱼ ∗ x) on a periodic grid, where the shares wⱼ sum to 1. Even light stays even.

    A batch (B, C, *grid) holds crops of one picture, and each has the field as it is seen from there.
    """

    def __init__(self, fields: Sequence[Field], grid: Grid, opponent: bool = False) -> None:
        """With `opponent`, x is in opponent colours while the planes are red, green and blue."""
        self.fields, self.grid, self.parameter = fields, grid, fields[0].parameter
        self.opponent = opponent and len(self.parameter) > 1
        self._pieces = [piece for item, field in enumerate(fields) for piece in _pieces(field, item, grid)]
        self._reach = [size // 2 for size in self.parameter.shape[-2:]]

    def with_parameter(self, parameter: Tensor) -> Self:
        return type(self)([field.with_parameter(parameter) for field in self.fields], self.grid, self.opponent)

    @cached_property
    def _responses(self) -> list[Tensor]:
        """Of correlations with the turned kernels, which put what is valid at the start of each piece."""
        turned = self.parameter.flip(-2, -1)
        return [spectrum_of(turned[:, *piece.node], piece.grid).conj_physical() for piece in self._pieces]

    def _wrapped(self, axis: int) -> Tensor:
        reach, length = self._reach[axis], self.grid[axis]
        return torch.arange(-reach, length + reach, device=self.parameter.device) % length

    def _padded(self, x: Tensor) -> Tensor:
        x = self._colours(x)
        for axis, reach in enumerate(self._reach):
            before, _, after = self._wrapped(axis).split([reach, self.grid[axis], reach])
            x = torch.cat([x.index_select(2 + axis, before), x, x.index_select(2 + axis, after)], 2 + axis)
        return x

    def _colours(self, x: Tensor) -> Tensor:
        return from_opponent(x) if self.opponent else x

    def __call__(self, x: Tensor) -> Tensor:
        padded, total = self._padded(x), torch.zeros_like(x)
        for piece, response in zip(self._pieces, self._responses, strict=True):
            part = zero_filled(padded[piece.item][:, *piece.read], piece.grid)
            blurred = filtered(part, response)[:, *map(slice, piece.share.shape)]
            total[piece.item][:, *piece.written].addcmul_(blurred, piece.share)
        return to_opponent(total) if self.opponent else total

    def _shared(self, y: Tensor, piece: _Piece) -> Tensor:
        return spectrum_of(y[piece.item][:, *piece.written] * piece.share, piece.grid)

    def adjoint(self, y: Tensor) -> Tensor:
        y, (down, across) = self._colours(y), self._reach
        total = functional.pad(torch.zeros_like(y), (across, across, down, down))
        for piece, response in zip(self._pieces, self._responses, strict=True):
            spread = from_spectrum(self._shared(y, piece), piece.grid, response.conj())
            total[piece.item][:, *piece.read] += spread[:, *(slice(part.stop - part.start) for part in piece.read)]
        for axis, length in enumerate(self.grid):
            shape = [length if dim == 2 + axis else size for dim, size in enumerate(total.shape)]
            total = total.new_zeros(shape).index_add_(2 + axis, self._wrapped(axis), total)
        return to_opponent(total) if self.opponent else total

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        padded, y, total = self._padded(x), self._colours(y), torch.zeros_like(self.parameter)
        for piece in self._pieces:
            cross = spectrum_of(padded[piece.item][:, *piece.read], piece.grid) * self._shared(y, piece).conj()
            lags = from_spectrum(cross.unflatten(0, (-1, len(total))).sum(0), piece.grid)
            total[:, piece.node[0], piece.node[1]] += lags[:, *map(slice, total.shape[-2:])].flip(-2, -1)
        return total

    @cached_property
    def gain(self) -> Tensor:
        """(B, 1, ...): each crop's mean over its nodes. It is the nearest convolution to BᵀB, and no bound."""
        gains = self.parameter.new_zeros(len(self.fields), 1, self.grid[0], self.grid[1] // 2 + 1)
        for piece in self._pieces:
            gain = power(transfer(self.parameter[:, piece.node[0], piece.node[1]], self.grid)).mean(0)
            gains[piece.item] += gain * piece.share.sum() / math.prod(self.grid)
        return gains

    @cached_property
    def squared_norm(self) -> float:
        """Schur's bound: the largest row sum of |B| times the largest column sum."""
        sizes = self.with_parameter(self.parameter.detach().abs())
        sizes.opponent = False
        columns = sizes.adjoint(sizes.parameter.new_ones(len(self.fields), len(self.parameter), *self.grid))
        return float(sizes.parameter.sum((-2, -1)).max() * columns.max())
