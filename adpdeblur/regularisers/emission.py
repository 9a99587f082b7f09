"""For things that shine: cells, beads and stars. It has no learned part.

Above a floor, the scene is smooth. How smooth, at each place and in each direction, is read from a restoration of it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.models.crops import Crops
from adpdeblur.observation.background import estimate_picture_floor, estimate_volume_floor, shines
from adpdeblur.observation.observation import Observation, sum_pairs
from adpdeblur.operators.base import dot, rms
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.filters import binomial_filter
from adpdeblur.operators.fourier import fast_length, laplacian, power, space_of, transfer
from adpdeblur.regularisers.prior import ACCURACY, AdaptivePrior, LowerLevel, fill_precision
from adpdeblur.solvers.lower import Expansion, LowerProblem, LowerSolver, Misfit, Regulariser, Solution
from adpdeblur.solvers.proximal import Stride, advance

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
        return self.add_to(x.new_zeros(x.shape), x)

    def add_to(self, total: Tensor, x: Tensor) -> Tensor:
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


_BETWEEN_CHECKS = 10  # iterations


def projected_fista(problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
    """The residual is the shortest subgradient: a gradient that only pushes against the floor does not count."""
    regulariser = problem.regulariser
    assert isinstance(regulariser, Steered)
    floor, x = regulariser.floor, regulariser.prox(start, 0)
    around = regulariser.around(x)
    assert around.diagonal is not None
    steps = problem.diagonal_bound(*around.diagonal()).reciprocal()
    root = math.sqrt(float((regulariser.tether * steps).min()))  # of 1 / the condition number, at the least
    stride, iterations = Stride(x, x), 0
    while True:
        gradient = problem.gradient(stride.x)
        residual = rms(torch.where(stride.x > floor, gradient, gradient.clamp(max=0)))
        if not residual > tolerance or iterations >= max_iterations:
            return Solution(stride.x, iterations, residual)
        if dot(gradient, stride.ahead - stride.x) > 0:  # the momentum leads uphill
            stride = Stride(stride.x, stride.x)
        times = min(_BETWEEN_CHECKS, max_iterations - iterations)
        stride = advance(stride, problem.gradient, steps, floor, times, (1 - root) / (1 + root))
        iterations += times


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


class Steering:
    """Holds the roughness from one reading to the next. The grid's sides are even."""

    def __init__(self, kernel: Tensor, precision: Tensor, sigma: float, floor: Tensor) -> None:
        """`precision` is W², with a guess where nothing was seen."""
        self.shares, self.sigma, self.floor = _resolved_shares(kernel), sigma, floor
        self.per_sigma = precision.sqrt() / sigma
        self.by_light = _BY_LIGHT if floor.isfinite().all() else 0.0  # dark detail has no light to go by
        self.roughness: Tensor | None = None

    def light(self, x: Tensor) -> Tensor:
        """Above the floor, in σ. Without a floor it is the same everywhere."""
        return (x - self.floor).mul_(self.per_sigma).nan_to_num_(posinf=1)

    def _evidence(self, energy: Tensor, roughness: Tensor) -> Tensor:
        """MacKay's update: a restoration shows only the resolved share of the scene's roughness."""
        place = roughness.log10().sub_(_DECADES[0]).mul_(_PER_DECADE).round_().clamp_(0, len(self.shares) - 1)
        return (energy / self.shares[place.int()]).add_(_SMOOTHEST)

    def _directions(self, slopes: dict[int, Tensor]) -> Field:
        """The inverse of the structure tensor, with its size divided out. It varies slowly, so it has half the grid."""
        pairs = combinations_with_replacement(slopes, 2)
        field = {(a, b): binomial_filter(sum_pairs(slopes[a] * slopes[b]) / 2 ** len(slopes), 2) for a, b in pairs}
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
        energy = binomial_filter(energy).mul_(self.per_sigma).mul_(self.per_sigma)
        if (roughness := self.roughness) is None:  # x is still blurred
            energy.mul_(4).add_(0.3)
            roughness = self._evidence(energy, self._evidence(energy, energy))
        return self._evidence(energy, roughness), self._directions(slopes)

    def stiffness(self, x: Tensor) -> Stiffness:
        """Soft across edges, filaments and spots, and stiff along them and where the scene is even."""
        self.roughness, directions = self._read(x)
        # size = stiffness · W² / (roughness^(1 − p) · light^2p)
        size = self.light(x).add_(_FAINT).log_().mul_(-2 * self.by_light)
        size.sub_(self.roughness.log(), alpha=1 - self.by_light).exp_()
        size.mul_(self.per_sigma).mul_(self.per_sigma).mul_(_STIFFNESS * self.sigma**2)
        enlarged = partial(functional.interpolate, size=space_of(x), mode=_ENLARGING[x.dim() - 2])
        return Stiffness(x.shape, ((pair, enlarged(part).mul_(size)) for pair, part in directions.items()))


class _Effort(NamedTuple):
    readings: int  # of the roughness
    iterations: int  # after each
    overstep: float = 1.0  # times the inverse of a bound on the Hessian. With momentum, a quadratic is stable up to 4/3
    head_start: int = 0  # the iterations' worth of momentum to begin with
    momentum: float = 0.95  # the most


_EFFORT = {2: _Effort(8, 12), 3: _Effort(7, 11, 1.3, 15, 0.98)}  # by the number of axes
_QUICK = _EFFORT[3]._replace(readings=5, iterations=8)
_ROBUST_FROM, _INLIER = 2, 3.5  # from this reading on, a sample that misses by more σ counts as that much noisier
_OF_THE_LIGHT = 0.2  # above the floor, by which it may miss besides
_OUTLIER = 0.5  # a factor on W² below this marks a defect
_RISING = 0.3  # σ, added to the light that a place's step is in proportion to, so that it can leave the floor
_TETHER = 0.01  # of the curvature at each place
_SIEVE = 0.08  # of a voxel, which goes to each neighbour in its plane


def _sieved(x: Tensor) -> Tensor:
    """In the planes above and below a bright thing the prior is soft, and noise would break their light into specks."""
    for axis in (-1, -2):
        x = x.roll(1, axis).add_(x.roll(-1, axis)).mul_(_SIEVE).add_(x, alpha=1 - 2 * _SIEVE)
    return x


def _trust(misfit: Misfit, x: Tensor, floor: Tensor, sigma: float) -> Tensor:
    """A factor on W² that leaves out a sensor's defects. A bright star may miss too, but only by a share of itself."""
    predicted = misfit.operator(x)
    allowed = _INLIER * sigma + _OF_THE_LIGHT * misfit.weights * (predicted - floor).clamp(min=0).nan_to_num(posinf=0)
    trust = (allowed / (misfit.weights * (predicted - misfit.data))).square_().clamp_(max=1)
    # A line with half the inliers of those beside it is bad throughout, also where bright light hides that.
    is_inlier = (trust >= _OUTLIER) & (misfit.weights > 0)
    for along, across in (-1, -2), (-2, -1):
        count = is_inlier.sum(along, keepdim=True)
        trust *= 2 * count >= count.roll(2, across).minimum(count.roll(-2, across))
    return trust


def _defects(misfit: Misfit, x: Tensor, trust: Tensor, sigma: float) -> Tensor:
    """1 on bad lines, and where an outlier misses abruptly. A wrong PSF misses smoothly, and is no defect."""
    misses = misfit.misfit(x)
    abrupt = (misses - binomial_filter(misses, 2)).abs_() > _INLIER * sigma / _OUTLIER**0.5
    return ((abrupt & (trust < _OUTLIER)) | (trust == 0)).to(x)


def _gradient(misfit: Misfit, stiffness: Stiffness) -> Callable[[Tensor], Tensor]:
    of_data = misfit.operator.misfit_gradient(misfit.weights, misfit.data)
    return lambda x: stiffness.add_to(of_data(x).contiguous(), x)


@dataclass(frozen=True)
class EmissionPrior(AdaptivePrior):
    least: float = -math.inf  # the lowest floor, in working values
    has_floor: bool = True  # under the background. Without one, detail may be dark as well as bright

    is_smooth = False
    least_window = 64

    def check(self, device: torch.device, axes: int = 2) -> None:
        if axes == 1:
            raise InputError("--regulariser emission needs a picture or a stack: use tv or elastic-net for a signal.")

    def fit(self, observation: Observation, blur: Blur) -> Self:
        photons = observation.noise.photons
        no_light = photons.offset if photons else -math.inf
        if not shines(observation):
            return replace(self, has_floor=False)
        if observation.axes == 3:
            return replace(self, least=max(no_light, estimate_volume_floor(observation, blur.kernel)))
        return replace(self, least=no_light)

    def solve(self, crops: Crops, accuracy: float = ACCURACY) -> LowerLevel:
        """Restores and reads the roughness in turn. The lower level then holds the last reading fixed."""
        data, weights, sigma = crops.data, crops.weights, self.assumed_noise(crops.sigma)
        blur, axes = crops.operator, data.dim() - 2
        precision = fill_precision(weights).expand_as(data)
        floor = data.new_tensor(self.least)
        if axes == 2 and self.has_floor:
            floor = floor.maximum(estimate_picture_floor(data, weights, precision, crops.sigma, crops.kernel))
        steering, misfit = Steering(crops.kernel, precision, sigma, floor), Misfit(blur, data, weights)
        least_curvature, x = precision.mean(), binomial_filter(data, 3).maximum(floor)
        readings, iterations, overstep, head_start, momentum = (
            _QUICK if axes == 3 and self.settings.guide == "shallow" else _EFFORT[axes]
        )
        stride, trusted, trust = Stride(x, x, head_start), misfit, None
        del precision, x  # here and below: memory limits the size of a block

        def profile(x: Tensor) -> Tensor:
            return steering.light(x).add_(_RISING).div_(steering.per_sigma)

        for reading in range(readings):
            if self.settings.guard and reading >= _ROBUST_FROM:
                trust = _trust(misfit, stride.x, floor, sigma)
                trusted = replace(misfit, weights=weights * trust.sqrt())
            stiffness = steering.stiffness(stride.x)
            steps = trusted.diagonal_bound(stiffness.diagonal_bound(), profile(stride.x)).reciprocal_().mul_(overstep)
            stride = advance(stride, _gradient(trusted, stiffness), steps, floor, iterations, momentum)
            if axes == 3:
                stride = Stride(_sieved(stride.x), _sieved(stride.ahead), stride.taken)
            if reading < readings - 1:
                del stiffness, steps
        tether = _TETHER * (overstep / steps + least_curvature)
        x = stride.x
        del stride, steps, trusted
        defects = None if trust is None else _defects(misfit, x, trust, sigma)
        return LowerLevel.of(crops, Steered(stiffness, floor, x, tether, profile(x)), x, trust, defects)

    def solver(self, differentiable: bool = False, limited: bool = True) -> LowerSolver:
        if self.settings.lower_solver == "cg" and not differentiable:
            return projected_fista
        return super().solver(differentiable, limited)
