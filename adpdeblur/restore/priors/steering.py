"""How rough the scene is at each place and in each direction, read from a restoration of it."""

from functools import partial
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import fast_length, laplacian, power, space_of, transfer
from adpdeblur.operators.smoothing import binomial
from adpdeblur.regularisers.steered import Field, Stiffness

# Tuned together on simulated cells and galaxies. Variances are in units of the noise's at the same place.
_STIFFNESS = 1.4
_SMOOTHEST = 0.02  # variance of the gradient; a background is still averaged over several pixels
_BY_LIGHT = 0.2  # the exponent of the light above the floor: a dip beside a spot must not earn itself more freedom
_FAINT = 0.2  # σ, added to that light
_ANY_DIRECTION = 0.03  # share of the variance that every direction has
_AIMLESS = 0.3  # gradients below this variance show no direction: noise must not draw faint spots out into lines
_ENLARGING = {2: "bilinear", 3: "nearest"}  # trilinear is slow, and gains nothing
_DECADES, _PER_DECADE = (-4, 8), 8  # of the table of resolved shares


def _resolved_shares(kernel: Tensor) -> Tensor:
    """γ(r) = mean of r |B|² / (r |B|² + |D|²): the share of frequencies that rise above the noise at a roughness r."""
    grid = tuple(fast_length(max(size, 24 if kernel.dim() == 4 else 48)) for size in kernel.shape[1:])
    gain, steepness = power(transfer(kernel.mean(0), grid)).flatten(), laplacian(grid, kernel).flatten()
    thresholds = ((steepness + 1e-9) / (gain + 1e-30))[:: len(gain) // 8000 * 2 + 1]
    ratios = torch.logspace(*_DECADES, (_DECADES[1] - _DECADES[0]) * _PER_DECADE + 1).to(kernel)[:, None]
    return (ratios / (ratios + thresholds)).mean(1)


def _inverse(field: Field) -> Field:
    if len(field) == 3:
        scale = (field[2, 2] * field[3, 3] - field[2, 3].square()).reciprocal()
        return {(2, 2): field[3, 3] * scale, (2, 3): -field[2, 3] * scale, (3, 3): field[2, 2] * scale}

    def at(row: int, column: int) -> Tensor:
        first, second = sorted(2 + (axis - 2) % 3 for axis in (row, column))
        return field[first, second]

    cofactors = {(a, b): at(a + 1, b + 1) * at(a + 2, b + 2) - at(a + 1, b + 2) * at(a + 2, b + 1) for a, b in field}
    determinant = sum(field[2, axis] * cofactors[2, axis] for axis in (2, 3, 4))
    return {pair: cofactor / determinant for pair, cofactor in cofactors.items()}


def _halved(batch: Tensor) -> Tensor:
    for axis in range(2, batch.dim()):
        batch = torch.add(*batch.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return batch / 2 ** (batch.dim() - 2)


class Steering:
    """Holds the roughness from one reading to the next. The grid's sides are even."""

    def __init__(self, kernel: Tensor, precision: Tensor, sigma: float, floor: Tensor) -> None:
        """`precision` is W², with a guess where nothing was seen."""
        self.shares, self.sigma, self.floor = _resolved_shares(kernel), sigma, floor
        self.per_sigma = precision.sqrt() / sigma
        self.roughness: Tensor | None = None

    def _evidence(self, energy: Tensor, roughness: Tensor) -> Tensor:
        """MacKay's update: a restoration shows only the resolved share of the scene's roughness."""
        place = roughness.log10().sub_(_DECADES[0]).mul_(_PER_DECADE).round_().clamp_(0, len(self.shares) - 1)
        return (energy / self.shares[place.int()]).add_(_SMOOTHEST)

    def _directions(self, slopes: dict[int, Tensor]) -> Field:
        """The inverse of the structure tensor, with its size divided out. It varies slowly, so it has half the grid."""
        pairs = combinations_with_replacement(slopes, 2)
        field = {(a, b): binomial(_halved(slopes[a] * slopes[b]), 2) for a, b in pairs}
        mean = sum(field[axis, axis] for axis in slopes) / len(slopes) + _AIMLESS
        for (a, b), part in field.items():
            part.add_(_AIMLESS * (a == b)).div_(mean).add_(_ANY_DIRECTION * (a == b))
        return _inverse(field)

    def _read(self, x: Tensor) -> tuple[Tensor, Field]:
        """The roughness, and the directions."""
        slopes, energy = {}, torch.zeros_like(x)
        for axis in range(2, x.dim()):
            forward = x.roll(-1, axis).sub_(x)
            backward = forward.roll(1, axis)
            energy.addcmul_(forward, forward, value=0.5).addcmul_(backward, backward, value=0.5)
            slopes[axis] = forward.add_(backward).mul_(self.per_sigma).mul_(0.5)
        energy = binomial(energy).mul_(self.per_sigma).mul_(self.per_sigma)
        if (roughness := self.roughness) is None:  # x is still blurred
            energy.mul_(4).add_(0.3)
            roughness = self._evidence(energy, self._evidence(energy, energy))
        return self._evidence(energy, roughness), self._directions(slopes)

    def stiffness(self, x: Tensor) -> Stiffness:
        """Soft across edges, filaments and spots, and stiff along them and where the scene is even."""
        self.roughness, directions = self._read(x)
        # size = stiffness · W² / (roughness^(1 − p) · light^2p)
        size = (x - self.floor).mul_(self.per_sigma).add_(_FAINT).log_().mul_(-2 * _BY_LIGHT)
        size.sub_(self.roughness.log(), alpha=1 - _BY_LIGHT).exp_()
        size.mul_(self.per_sigma).mul_(self.per_sigma).mul_(_STIFFNESS * self.sigma**2)
        enlarged = partial(functional.interpolate, size=space_of(x), mode=_ENLARGING[x.dim() - 2])
        return Stiffness(x.shape, ((pair, enlarged(part).mul_(size)) for pair, part in directions.items()))
