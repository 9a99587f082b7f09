"""What a restoration did to the light: its sum, and the width of the stars."""

import math
from typing import Any

import numpy as np

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.points import Points, point_spread, width_at
from adpdeblur.operators.blur import Blur

STAR_RESOLUTION = 2.0  # px, the least width at which a point is round wherever it lies
_SHARPER = 0.7  # of the stars' own width, which is the most that is left of it
_OF_THE_PEAKS, _SKY = (
    0.5,
    0.85,
)  # in a star field, the shares of the peaks that are alike and of the picture that is dark
_DARK = 0.01  # of the brightest star
_KEPT = {2: 0.1, 3: 0.25}  # by the number of axes: how far the flux may be off, since light crosses the borders
_AT_ONCE = 1 << 22


def star_field(observation: Observation, is_sky: bool) -> Points | None:
    """`is_sky` is the file's own word."""
    if not observation.photons or observation.axes != 2:
        return None
    points = point_spread(
        observation.pixels, observation.weights, observation.photons, saturation=observation.saturation
    )
    if points is None or is_sky:
        return points
    light = np.nan_to_num(observation.pixels[::4, ::4].mean(-1, dtype=np.float32))
    dark, most = np.quantile(light, [0.1, _SKY])
    return points if points.alike > _OF_THE_PEAKS and most - dark < _DARK * points.height else None


def resolution_for(stars: Points) -> float:
    return min(STAR_RESOLUTION, _SHARPER * min(stars.fwhm))


def width_facts(stars: Points | None, image: np.ndarray) -> dict[str, Any]:
    if stars is None:
        return {}
    return {"fwhm": {"before": round(float(np.mean(stars.fwhm)), 2), "after": round(width_at(image, stars.places), 2)}}


def flux_of(image: np.ndarray, observation: Observation) -> float | None:
    """The result's light over the input's, where that was observed. Of a photograph, a sample is enough."""
    photons, totals, whole = observation.photons, np.zeros(2), observation.box
    dark = max(photons.offset, photons.low - 10 * photons.variance**0.5) if photons else 0
    every = (slice(None, None, 1 if observation.is_measured else 4),) * observation.axes
    for box in (block.within(whole) for block in whole.blocks(round(_AT_ONCE ** (1 / observation.axes)))):
        seen = observation.observed(box)[every]
        totals += [
            each[box.slices][every][seen].sum(dtype=float) - dark * seen.sum() * each.shape[-1]
            for each in (image, observation.pixels)
        ]
    flux = float(totals[0] / totals[1]) if totals[1] > 0 else math.nan
    return round(flux, 4) if math.isfinite(flux) else None


def flux_warnings(flux: float | None, observation: Observation, blur: Blur) -> list[str]:
    """A thin stack rightly gets back what its blur had cast beyond the first and the last plane."""
    if flux is None or not observation.is_measured or (observation.saturation is not None and flux > 1):
        return []
    kernel, allowed = blur.kernel.mean(0), _KEPT[observation.axes]
    in_view = Box.of(
        observation.box.shape,
        [(size - side) // 2 for size, side in zip(kernel.shape, observation.box.shape, strict=True)],
    )
    held = float(kernel[in_view.within(Box.of(kernel.shape)).slices].sum())
    if 1 - allowed <= flux <= (1 + allowed) / held:
        return []
    return [f"the result has {flux:.0%} of the input's light; the PSF may be of another kind or width than the data's"]
