"""From a file's numbers to an observation."""

from dataclasses import dataclass, replace

import numpy as np

from adpdeblur.estimate.levels import Scale, thinned
from adpdeblur.estimate.noise import estimate_noise
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.outliers.margins import margins
from adpdeblur.estimate.outliers.overlays import overlays
from adpdeblur.estimate.outliers.rims import rims
from adpdeblur.estimate.outliers.specks import specks
from adpdeblur.estimate.photons import Photons
from adpdeblur.estimate.points import soft_saturation
from adpdeblur.estimate.saturation import saturation_of
from adpdeblur.operators.blur import Blur
from adpdeblur.restore.priors.base import Prior

_LEAST_NOISE = 2e-4  # no kernel is known better than this


def _is_grey(picture: np.ndarray) -> bool:
    """Whether three channels hold one picture, and so one noise."""
    return picture.shape[-1] == 3 and all(
        np.array_equal(part[..., 0], part[..., channel]) for part in (thinned(picture), picture) for channel in (1, 2)
    )


def observe(picture: np.ndarray, mask: np.ndarray | None, prior: Prior, linear: bool, one_kernel: bool) -> Observation:
    """Three equal channels become one if they share their kernel. `linear` makes the working values those of light."""
    seen = None if mask is None else mask.reshape(picture.shape[:-1])
    # A given α refers to the picture's own scale.
    scale = prior.scale(Scale.of(picture, linear, prior.alpha is None, seen), picture)
    pixels = picture[..., :1] if one_kernel and _is_grey(picture) else picture
    return Observation(pixels, scale, seen)


def as_measured(
    observation: Observation, photons: Photons | None, saturation: float | None, guard: bool
) -> Observation:
    """`saturation` is the header's."""
    observation = replace(observation, is_measured=True, photons=photons)
    if not guard:
        return observation
    observation = observation.without(np.broadcast_to(rims(observation), observation.box.shape))
    saturation = saturation_of(observation.pixels, saturation)
    if photons and observation.axes == 2:
        saturation = soft_saturation(observation.pixels, observation.weights, photons, saturation) or saturation
    return replace(observation, saturation=saturation)


@dataclass(frozen=True)
class Screening:
    """Leaves out of a picture what was never blurred."""

    guard: bool
    prior: Prior

    def __call__(self, observation: Observation, blur: Blur) -> Observation:
        """Outliers may have set the scale, which is then chosen again."""
        for finder in (specks, margins, overlays) if self.guard and observation.axes == 2 else ():
            if (places := finder(observation, blur.narrowest)).any():
                observation = observation.without(places)
                if self.prior.alpha is None:
                    scale = Scale.of(observation.pixels, observation.scale.linear, seen=observation.weights)
                    observation = replace(observation, scale=self.prior.scale(scale, observation.pixels))
        return observation


def least_noise(scale: Scale, sigma: float) -> float:
    """No less than the file's rounding."""
    return max(sigma, min(scale.quantum, 0.02) / 12**0.5, _LEAST_NOISE)


def with_noise(observation: Observation, blur: Blur, given: float | None, factor: float = 1.0) -> Observation:
    """`given` is in the file's full scale. `factor` allows for the error of the kernel."""
    noise, scale = estimate_noise(observation, blur), observation.scale
    sigma = noise.sigma if given is None else given / scale.span
    sigma = min(least_noise(scale, sigma) * (factor if given is None else 1), 100)
    sensor = max(noise.sensor, _LEAST_NOISE) * factor if noise.sensor and given is None else None
    noise = noise._replace(sigma=sigma, sensor=sensor, mismatch=observation.noise.mismatch)
    return observation.with_noise(noise.at_least_its_mismatch() if given is None else noise)
