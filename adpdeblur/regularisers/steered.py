"""A smoothness that is steered from place to place, above a floor."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from adpdeblur.operators.fourier import laplacian, space_of
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, Regulariser

Field = dict[tuple[int, int], Tensor]  # a symmetric matrix at each place, by its pairs of axes a ≤ b of a batch

_PIECE = 200_000  # samples that stay in the cache while all their neighbours are added


class Stiffness:
    """x ↦ Q x, for xᵀQx = Σ ∇xᵀ T ∇x with T positive at each place.

    T's diagonal takes the mean square of the forward and backward differences, and the rest takes the central ones.
    That is never less than the central differences throughout, so Q is positive too, and has no blind frequency.
    The grid is one long ring, with each row joined to the next, so a neighbour is always a fixed step away.
    """

    def __init__(self, shape: torch.Size, field: Iterable[tuple[tuple[int, int], Tensor]]) -> None:
        """Takes the items of a `Field` one at a time, so that they need not all be in memory."""
        self.shape = shape
        steps = {axis: math.prod(self.shape[axis + 1 :]) for axis in range(2, len(self.shape))}
        self.reach = steps[2] + steps[3]
        self.links: list[tuple[int, Tensor]] = []  # xᵀQx = Σ weight(i) (x(i + step) − x(i))²
        for (a, b), part in field:
            ring = self._ring(part)
            if a == b:
                self._link(steps[a], (self._at(ring, 0) + self._at(ring, steps[a])).mul_(0.5))
            for sign in (1, -1) if a != b else ():
                weight = self._at(ring, steps[a]) + self._at(ring, sign * steps[b])
                self._link(steps[a] + sign * steps[b], weight.mul_(sign / 4))
        self.centre = self._summed(lambda weight: weight)
        self.typical = self.centre[..., ::997].median() / (2 * len(steps))

    def _ring(self, values: Tensor) -> Tensor:
        flat = values.flatten(2)
        return torch.cat([flat[..., -self.reach :], flat, flat[..., : self.reach]], -1)

    def _at(self, ring: Tensor, step: int) -> Tensor:
        return ring.narrow(-1, self.reach + step, ring.shape[-1] - 2 * self.reach)

    def _link(self, step: int, weight: Tensor) -> None:
        ring = self._ring(weight)
        self.links += [(step, self._at(ring, 0)), (-step, self._at(ring, -step))]

    def _summed(self, term: Callable[[Tensor], Tensor]) -> Tensor:
        total = torch.zeros_like(self.links[0][1])
        for _, weight in self.links:
            total += term(weight)
        return total

    def __call__(self, x: Tensor) -> Tensor:
        return self.added_to(x.new_zeros(x.shape), x)

    def added_to(self, total: Tensor, x: Tensor) -> Tensor:
        """Adds Q x in place, to a contiguous `total`."""
        ring, flat = self._ring(x), total.view(*x.shape[:2], -1)
        ring -= ring[..., ::997].detach().median()  # Q ignores a constant, but its rounding errors would not
        terms = [(self.centre, self._at(ring, 0), 1), *((weight, self._at(ring, by), -1) for by, weight in self.links)]
        for first in range(0, flat.shape[-1], _PIECE):
            at = ..., slice(first, first + _PIECE)
            part = flat[at]
            for weight, values, sign in terms:
                part.addcmul_(weight[at], values[at], value=sign)
        return total

    def diagonal_bound(self) -> Tensor:
        """A diagonal matrix above Q, by Gershgorin."""
        return self._summed(torch.abs).add_(self.centre).view(self.shape)


class Steered(Regulariser):
    """½ Σ ∇xᵀ T ∇x + ½ Σ ρ (x − z)², where x ≥ floor. The tether ρ to a restoration z makes it strongly convex."""

    certified = True

    def __init__(self, stiffness: Stiffness, floor: Tensor, anchor: Tensor, tether: Tensor, profile: Tensor) -> None:
        self.stiffness, self.floor, self.anchor, self.tether, self.profile = stiffness, floor, anchor, tether, profile
        self.convexity = float(tether.min())

    @cached_property
    def _diagonal(self) -> Tensor:
        return self.stiffness.diagonal_bound() + self.tether

    def smoothness(self, x: Tensor) -> float:
        return float(self._diagonal.max())

    def _hessian(self, direction: Tensor) -> Tensor:
        return self.stiffness(direction).addcmul_(self.tether, direction)

    def value(self, x: Tensor) -> Tensor:
        away = x - self.anchor
        return (dot(x, self.stiffness(x)) + dot(away, self.tether * away)) / 2

    def around(self, x: Tensor) -> Expansion:
        return Expansion(
            gradient=self.stiffness(x).addcmul_(self.tether, x - self.anchor),
            hessian=self._hessian,
            curvature=lambda direction: dot(direction, self._hessian(direction)),
            response=lambda: self.stiffness.typical * laplacian(space_of(x), x) + self.tether.median(),
            diagonal=lambda: (self._diagonal, self.profile),
        )

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x.maximum(self.floor)

    def support(self, x: Tensor) -> Tensor:
        """What lies on the floor stays there under a small change of the kernel."""
        return (x > self.floor).to(x.dtype)
