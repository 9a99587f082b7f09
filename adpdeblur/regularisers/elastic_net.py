"""The elastic net (Zou and Hastie 2005), for things that are mostly zero: spikes and stars."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.models.crops import Crops
from adpdeblur.observation.observation import Observation, Scale, subsample
from adpdeblur.operators.base import dot
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.prior import LowerLevel, Prior, start_from_data
from adpdeblur.solvers.lower import Expansion, Regulariser

_NEAR_ZERO = 0.03  # in working values
_DENSE = 0.55  # the density from which a picture counts as not sparse at all; Gaussian noise has 2/π


class ElasticNet(Regulariser):
    """α₁ ‖x‖₁ + α₂ ‖x‖². The square is the smooth part, and makes the lower level strongly convex with μ = 2 α₂."""

    certified = True

    def __init__(self, alpha1: float, alpha2: float) -> None:
        if not (alpha1 >= 0 and alpha2 > 0):
            raise InputError(f"ElasticNet has α₁ = {alpha1} and α₂ = {alpha2}: give α₁ ≥ 0 and α₂ > 0, as μ is 2 α₂.")
        self.alpha1, self.alpha2 = alpha1, alpha2
        self.convexity = 2 * alpha2

    def smoothness(self, x: Tensor) -> float:
        return self.convexity

    def value(self, x: Tensor) -> Tensor:
        return self.alpha1 * x.abs().sum() + self.alpha2 * dot(x, x)

    def around(self, x: Tensor) -> Expansion:
        return Expansion(
            gradient=self.convexity * x,
            hessian=lambda direction: self.convexity * direction,
            curvature=lambda direction: self.convexity * dot(direction, direction),
            response=lambda: x.new_tensor(self.convexity),
        )

    def prox(self, x: Tensor, step: float) -> Tensor:
        return functional.softshrink(x, step * self.alpha1)

    def support(self, x: Tensor) -> Tensor:
        """A zero of x̂ stays zero under a small change of the kernel, so only the rest enters the hypergradient."""
        return (x != 0).to(x.dtype)


def _sample(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    """Some of the finite pixels, in working values."""
    values = scale.to_unit(subsample(pixels))
    values = values[np.isfinite(values)].astype(float)
    return values if values.size else np.zeros(1)


@dataclass(frozen=True)
class ElasticNetPrior(Prior):
    """It chooses the level to shrink towards, and the two weights."""

    is_smooth = False

    def choose_scale(self, scale: Scale, pixels: np.ndarray) -> Scale:
        """Its zero is the median, such as the sky behind stars. A median near the file's own zero is that."""
        if self.settings.alpha is not None:
            return scale
        level = scale.offset + scale.span * float(np.median(_sample(pixels, scale)))
        return replace(scale, offset=0.0 if abs(level) < _NEAR_ZERO * scale.span else level)

    def fit(self, observation: Observation, blur: Blur) -> Self:
        """Where little is zero, only the square holds the noise back. Where most is, it would only widen the peaks."""
        values = _sample(observation.pixels, observation.scale)
        density = float(np.abs(values).mean() ** 2 / (np.square(values).mean() + 1e-30))  # the share of equal non-zeros
        automatic = 2 * observation.noise.sigma * min(max((density / _DENSE) ** 6, 0.01), 1)
        return self.with_settings(alpha2=self.settings.alpha2 or automatic)

    def lower_level(self, crops: Crops) -> LowerLevel:
        # σ ‖b‖ is the noise in Bᵀy, which the threshold α₁ must hold back.
        threshold = crops.sigma * float(crops.kernel.norm()) / len(crops.kernel) ** 0.5
        alpha2 = self.settings.smooth * (self.settings.alpha2 or crops.sigma)
        return start_from_data(crops, ElasticNet(self.alpha(threshold), alpha2))
