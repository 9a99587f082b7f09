"""The elastic net, with its automatic choices: the level that it shrinks towards, and its two weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adpdeblur.estimate.levels import Scale, thinned
from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.restore.priors.base import Built, Prior

_NEAR_ZERO = 0.03  # in working values
_DENSE = 0.55  # the density from which a picture counts as not sparse at all; Gaussian noise has 2/π


def _sample(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    values = scale.to_unit(thinned(pixels))
    values = values[np.isfinite(values)].astype(float)
    return values if values.size else np.zeros(1)


@dataclass(frozen=True)
class ElasticNetPrior(Prior):
    alpha2: float | None = None

    is_smooth = False

    def scale(self, scale: Scale, pixels: np.ndarray) -> Scale:
        """Its zero is the median, such as the sky behind stars. A median near the file's own zero is that."""
        if self.alpha is not None:
            return scale
        level = scale.offset + scale.span * float(np.median(_sample(pixels, scale)))
        return replace(scale, offset=0.0 if abs(level) < _NEAR_ZERO * scale.span else level)

    def fitted(self, observation: Observation, blur: Blur) -> Self:
        """Where little is zero, only the square holds the noise back. Where most is, it would only widen the peaks."""
        values = _sample(observation.pixels, observation.scale)
        density = float(np.abs(values).mean() ** 2 / (np.square(values).mean() + 1e-30))  # the share of equal non-zeros
        automatic = 2 * observation.noise.sigma * min(max((density / _DENSE) ** 6, 0.01), 1)
        return replace(self, alpha2=self.alpha2 or automatic)

    def build(self, crops: Crops) -> Built:
        # σ ‖b‖ is the noise in Bᵀy, which the threshold α₁ must hold back.
        threshold = crops.sigma * float(crops.kernel.norm()) / len(crops.kernel) ** 0.5
        return Built(ElasticNet(self.weight(threshold), self.smooth * (self.alpha2 or crops.sigma)), crops.data)
