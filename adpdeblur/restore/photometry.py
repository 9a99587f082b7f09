"""What a restoration did: to the sum of the light, to the width of the stars, and against a reference."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.stars import Points, measure_fwhm, measure_psf
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, full_scale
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


def star_field(observation: Observation) -> Points | None:
    """Its stars, if it shows the sky."""
    if not observation.photons or observation.axes != 2:
        return None
    points = measure_psf(
        observation.pixels, observation.weights, observation.photons, saturation=observation.saturation
    )
    if points is None or observation.header.is_sky:
        return points
    light = np.nan_to_num(observation.pixels[::4, ::4].mean(-1, dtype=np.float32))
    dark, most = np.quantile(light, [0.1, _SKY])
    return points if points.alike > _OF_THE_PEAKS and most - dark < _DARK * points.height else None


def resolution_for(stars: Points) -> float:
    return min(STAR_RESOLUTION, _SHARPER * min(stars.fwhm))


def width_facts(stars: Points | None, image: np.ndarray) -> dict[str, Any]:
    if stars is None:
        return {}
    return {
        "fwhm": {"before": round(float(np.mean(stars.fwhm)), 2), "after": round(measure_fwhm(image, stars.places), 2)}
    }


def flux_of(image: np.ndarray, observation: Observation) -> float | None:
    """The result's light over the input's, where that was observed. Of a photograph, a sample is enough."""
    photons, totals, whole = observation.photons, np.zeros(2), observation.box
    dark = max(photons.offset, photons.low - 10 * photons.variance**0.5) if photons else 0
    every = (slice(None, None, 1 if observation.is_measured else 4),) * observation.axes
    for box in whole.tiles(round(_AT_ONCE ** (1 / observation.axes))):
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


# --- PSNR and SSIM, as scikit-image defines them, a strip at a time.

_WINDOW = 7
_STRIP = 300_000  # pixels


def _unit(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels.astype(np.float64) / full_scale(pixels.dtype))


def _peak(reference: np.ndarray) -> float:
    """Full scale, or the span of a float picture that is far outside 0..1."""
    if reference.dtype.kind != "f":
        return 1.0
    span = float(np.fmax.reduce(reference, axis=None)) - float(np.fmin.reduce(reference, axis=None))
    return span if 2 <= span < math.inf else 1.0


def _similarity(a: Tensor, b: Tensor, window: tuple[int, ...], peak: float) -> Tensor:
    def mean(values: Tensor) -> Tensor:
        for axis, side in enumerate(window):
            values = values.unfold(axis, side, 1).mean(-1)
        return values

    count = math.prod(window)
    unbiased = count / max(count - 1, 1)
    mean_a, mean_b = mean(a), mean(b)
    cross, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    covariance, variances = unbiased * (mean(a * b) - cross), unbiased * (mean(a**2 + b**2) - squares)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * cross + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def psnr_and_ssim(picture: np.ndarray, reference: np.ndarray) -> tuple[float | None, float | None]:
    """For two arrays with their channels last. NaN pixels are left out. PSNR is None where the two are equal."""
    window = tuple(min(_WINDOW, side) for side in picture.shape[:-1])
    peak, rows = _peak(reference), max(1, _STRIP // math.prod(picture.shape[1:-1]))
    totals = np.zeros((2, 2))
    for top in range(0, len(picture), rows):
        a, b = (_unit(pixels[top : top + rows + window[0] - 1]) for pixels in (picture, reference))
        parts = [(a - b)[:rows].square()] + ([_similarity(a, b, window, peak)] if len(a) >= window[0] else [])
        for total, part in zip(totals, parts, strict=False):
            total += float(part.nan_to_num(0, 0, 0).sum()), int(part.isfinite().sum())
    error, similarity = (float(total / count) if count else None for total, count in totals)
    return (10 * math.log10(peak**2 / error) if error else None), similarity
