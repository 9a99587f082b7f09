"""The elastic net's automatic choices: the level that it shrinks towards, and the weight of its square."""

from dataclasses import replace

import numpy as np

from adpdeblur.estimate.levels import Scale, thinned
from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Scene
from adpdeblur.restore.settings import Settings

_NEAR_ZERO = 0.03  # in working values
_DENSE = 0.55  # the density from which a picture counts as not sparse at all; Gaussian noise has 2/π


def _sample(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    values = scale.to_unit(thinned(pixels))
    values = values[np.isfinite(values)].astype(float)
    return values if values.size else np.zeros(1)


def on_background(scale: Scale, pixels: np.ndarray) -> Scale:
    """The scale whose zero is the median, such as the sky behind stars. A median near the file's own zero is that."""
    level = scale.offset + scale.span * float(np.median(_sample(pixels, scale)))
    return replace(scale, offset=0.0 if abs(level) < _NEAR_ZERO * scale.span else level)


def with_alpha2(scene: Scene, noise: Noise, settings: Settings) -> Settings:
    """Where little is zero, only the square holds the noise back. Where most is, it would only widen the peaks."""
    values = _sample(scene.pixels, scene.scale)
    density = float(np.abs(values).mean() ** 2 / (np.square(values).mean() + 1e-30))  # the share of equal non-zeros
    return replace(settings, alpha2=settings.alpha2 or 2 * noise.sigma * min(max((density / _DENSE) ** 6, 0.01), 1))
