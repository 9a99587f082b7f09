"""For things that shine: cells, beads and stars. It has no learned part."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.background import picture_floor, volume_floor
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.smoothing import binomial
from adpdeblur.regularisers.steered import Steered, Stiffness
from adpdeblur.restore.priors.base import Built, Prior
from adpdeblur.restore.priors.steering import Steering
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Misfit
from adpdeblur.solvers.projected import Stride, advanced, projected_fista


class _Effort(NamedTuple):
    readings: int  # of the roughness
    iterations: int  # after each
    overstep: float = 1.0  # times the inverse of a bound on the Hessian. With momentum, a quadratic is stable up to 4/3
    head_start: int = 0  # the iterations' worth of momentum to begin with
    momentum: float = 0.95  # the most


_EFFORT = {2: _Effort(8, 12), 3: _Effort(7, 11, 1.3, 15, 0.98)}  # by the number of axes
_QUICK = _EFFORT[3]._replace(readings=5, iterations=8)
_FIRST_DOUBT, _BELIEVED = 2, 3.5  # from this reading on, a sample that misses by more σ counts as that much noisier
_DOUBTED = 0.5  # a trust below this marks a defect
_OF_THE_LIGHT = 0.2  # above the floor, by which it may miss besides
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
    allowed = _BELIEVED * sigma + _OF_THE_LIGHT * misfit.weights * (predicted - floor).clamp(min=0)
    trust = (allowed / (misfit.weights * (predicted - misfit.data))).square_().clamp_(max=1)
    # A line that is believed half as often as those beside it is bad throughout, also where bright light hides that.
    believed = (trust >= _DOUBTED) & (misfit.weights > 0)
    for along, across in (-1, -2), (-2, -1):
        count = believed.sum(along, keepdim=True)
        trust *= 2 * count >= count.roll(2, across).minimum(count.roll(-2, across))
    return trust


def _defects(misfit: Misfit, x: Tensor, trust: Tensor, sigma: float) -> Tensor:
    """1 on bad lines, and where a doubted sample misses abruptly. A wrong PSF misses smoothly, and is no defect."""
    misses = misfit.misfit(x)
    abrupt = (misses - binomial(misses, 2)).abs_() > _BELIEVED * sigma / _DOUBTED**0.5
    return ((abrupt & (trust < _DOUBTED)) | (trust == 0)).to(x)


def _gradient(misfit: Misfit, stiffness: Stiffness) -> Callable[[Tensor], Tensor]:
    of_data = misfit.operator.misfit_gradient(misfit.weights, misfit.data)
    return lambda x: stiffness.added_to(of_data(x).contiguous(), x)


@dataclass(frozen=True)
class EmissionPrior(Prior):
    guard: bool = True
    guide: str = "deep"  # shallow halves the work on a volume
    least: float = -math.inf  # the lowest floor, in working values

    is_smooth = False
    photon_limited = True
    least_window = 64

    def check(self, device: torch.device, axes: int = 2) -> None:
        if axes == 1:
            raise InputError("--regulariser emission needs a picture or a stack: use tv or elastic-net for a signal.")

    def fitted(self, observation: Observation, blur: Blur) -> Self:
        photons = observation.noise.photons
        no_light = photons.offset if photons else -math.inf
        return replace(
            self, least=max(no_light, volume_floor(observation, blur.kernel)) if observation.axes == 3 else no_light
        )

    def beta(self, learned: bool) -> float:
        """The roughness already follows the evidence, so a freer kernel would only undo the smoothing."""
        return 100 * super().beta(learned)

    def assumed_noise(self, sigma: float) -> float:
        return self.weight(sigma**2) ** 0.5

    def build(self, crops: Crops) -> Built:
        """Restores and reads the roughness in turn. The lower level then holds the last reading fixed."""
        data, weights, sigma = crops.data, crops.weights, self.assumed_noise(crops.sigma)
        blur, axes = crops.operator, data.dim() - 2
        precision = filled(weights, weights.sign()).clamp(min=1e-4).square().expand_as(data)
        floor = data.new_tensor(self.least)
        if axes == 2:
            floor = floor.maximum(picture_floor(data, weights, precision, crops.sigma, crops.kernel))
        steering, misfit = Steering(crops.kernel, precision, sigma, floor), Misfit(blur, data, weights)
        least_curvature, x = precision.mean(), binomial(data, 3).maximum(floor)
        readings, iterations, overstep, head_start, momentum = (
            _QUICK if axes == 3 and self.guide == "shallow" else _EFFORT[axes]
        )
        stride, trusted, trust = Stride(x, x, head_start), misfit, None
        del precision, x  # here and below: memory limits the size of a block

        def profile(x: Tensor) -> Tensor:
            return (_RISING / steering.per_sigma).add_(x).sub_(floor)

        for reading in range(readings):
            if self.guard and reading >= _FIRST_DOUBT:
                trust = _trust(misfit, stride.x, floor, sigma)
                trusted = replace(misfit, weights=weights * trust.sqrt())
            stiffness = steering.stiffness(stride.x)
            steps = trusted.diagonal_bound(stiffness.diagonal_bound(), profile(stride.x)).reciprocal_().mul_(overstep)
            stride = advanced(stride, _gradient(trusted, stiffness), steps, floor, iterations, momentum)
            if axes == 3:
                stride = Stride(_sieved(stride.x), _sieved(stride.ahead), stride.taken)
            if reading < readings - 1:
                del stiffness, steps
        tether = _TETHER * (overstep / steps + least_curvature)
        x = stride.x
        del stride, steps, trusted
        # A restored volume is far brighter than its data, so there a sample that came back would be a hole.
        defects = None if trust is None or axes == 3 else _defects(misfit, x, trust, sigma)
        return Built(Steered(stiffness, floor, x, tether, profile(x)), x, trust, defects)

    def solver(self, differentiable: bool = False, limited: bool = True) -> LowerSolver:
        if self.lower_solver == "cg" and not differentiable:
            return projected_fista
        return super().solver(differentiable, limited)

    def solved(self, problem: LowerProblem, start: Tensor, accuracy: float) -> Tensor:
        return start
