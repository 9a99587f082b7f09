"""The light in a restoration: its sum, the width of its stars, and a number type that holds it."""

import math
from typing import Any

import numpy as np
import scipy  # which loads its parts when they are first used

from adpdeblur.blind.lines import choose_line_resolution
from adpdeblur.blind.points import Peak, choose_narrowest, find_peaks, light_of, measure_fwhm
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, round_to_type
from adpdeblur.operators.blur import Blur
from adpdeblur.restore.model import ForwardModel

_STAR_RESOLUTION = 2.0  # px, the least width at which a point is round wherever it lies
_SHARPER = 0.7  # of the stars' own width, which is the most that is left of it
_FEWEST_STARS = 3
# In a star field, the shares of the peaks that are alike and of the picture that is dark.
_OF_THE_PEAKS, _SKY = 0.5, 0.85
_DARK = 0.01  # of the brightest star
_KEPT = {1: 0.1, 2: 0.1, 3: 0.25}  # by the number of axes: how far the flux may be off, since light crosses the borders
_AT_ONCE = 1 << 22  # samples
_MOST_ROUNDED = 0.01  # of the light, that rounding may take or add
_MOST_SPREADS = 60


def find_stars(observation: Observation) -> list[tuple[int, ...]]:
    """The places of its stars, if it shows the sky."""
    if not observation.photons or observation.axes != 2:
        return []
    box, light = light_of(observation.pixels, observation.weights, observation.saturation)
    peaks = find_peaks(light, observation.photons)
    stars = choose_narrowest(peaks, _FEWEST_STARS)
    if not (stars and (observation.header.is_sky or _is_sky(light.numpy(), stars, peaks))):
        return []
    return [tuple(np.add(star.place, box.start).tolist()) for star in stars]


def _is_sky(light: np.ndarray, stars: list[Peak], peaks: list[Peak]) -> bool:
    dark, most = np.nanquantile(light[::4, ::4], [0.1, _SKY])
    return len(stars) > _OF_THE_PEAKS * len(peaks) and most - dark < _DARK * max(peak.height for peak in peaks)


def choose_resolution(observation: Observation, stars: list[tuple[int, ...]], model: ForwardModel) -> float | None:
    """The FWHM of the Gaussian to restore to, under a PSF that was estimated: its finest detail is the least certain.

    Stars then stay round, and a PSF that is narrower than they are needs less. A round blur that was read from the
    spectrum has only its width from there, and would magnify any ripple of a sensor or a resampling.
    """
    if model.candidate.description is None:
        return None
    if observation.axes == 1:
        return choose_line_resolution(model.blur)
    if not stars and model.candidate.kind != "moffat":
        return None
    kernel = model.blur.kernel.movedim(0, -1).cpu().numpy()
    of_psf = measure_fwhm(np.pad(kernel, [(2, 2), (2, 2), (0, 0)]), [tuple(side // 2 + 2 for side in kernel.shape[:2])])
    of_points = measure_fwhm(observation.pixels, stars) if stars else of_psf
    left = max(of_points**2 - of_psf**2, 0)
    missing = min(_STAR_RESOLUTION, _SHARPER * of_points) ** 2 - left
    return round(math.sqrt(missing), 2) if missing > 0 else None


def width_facts(stars: list[tuple[int, ...]], before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    if not stars:
        return {}
    return {"fwhm": {"before": round(measure_fwhm(before, stars), 2), "after": round(measure_fwhm(after, stars), 2)}}


def measure_flux(image: np.ndarray, observation: Observation) -> float | None:
    """The light of the image (..., C) over the input's, where that was observed."""
    photons, totals = observation.photons, np.zeros(2)
    dark = max(photons.offset, photons.low - 10 * photons.variance**0.5) if photons else 0
    for box in observation.box.tiles(round(_AT_ONCE ** (1 / observation.axes))):
        seen = observation.observed(box)
        of_dark = dark * np.count_nonzero(seen)
        for at, pixels in enumerate((image, observation.pixels)):
            own = pixels[box.slices] if seen.all() else pixels[box.slices][seen]
            totals[at] += own.sum(dtype=float) / own.shape[-1] - of_dark
    flux = float(totals[0] / totals[1]) if totals[1] > 0 else math.nan
    return round(flux, 4) if math.isfinite(flux) else None


def flux_warnings(flux: float | None, observation: Observation, blur: Blur) -> list[str]:
    """A thin stack rightly gets back what its blur had cast beyond the first and the last plane."""
    if flux is None or not observation.is_measured or (observation.saturation is not None and flux > 1):
        return []
    if observation.axes == 1 and not _is_counts(observation):  # its sum may be near 0, and no ratio holds
        return []
    kernel, allowed = blur.kernel.mean(0), _KEPT[observation.axes]
    held = float(kernel[Box.of(kernel.shape).centred(observation.box.shape).slices].sum())
    if 1 - allowed <= flux <= (1 + allowed) / held:
        return []
    return [f"the result has {flux:.0%} of the input's light; the PSF may be of another kind or width than the data's"]


def _is_counts(observation: Observation) -> bool:
    """Whether it is a measured signal that is nowhere negative."""
    return observation.axes == 1 and observation.is_measured and not (observation.pixels < 0).any()


def fit_into_type(image: np.ndarray, observation: Observation, may_widen: bool) -> np.ndarray:
    """Restored floats (..., C) in the input's number type, with all their light. `image` may be overwritten.

    A sharpened point may outgrow that type, and a ring may fall below it. Then the floats stay, if they
    `may_widen` it. Otherwise what is too high flows over into the pixels around it.
    """
    dtype = observation.pixels.dtype
    if _is_counts(observation):
        image = image.clip(0)
    if image.dtype == dtype:
        return image
    if dtype.kind == "b":
        return round_to_type(image, dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    bottom, top = float(limits.min), float(limits.max)
    if np.fmax.reduce(image, axis=None) > top + 0.5:
        if may_widen:
            return image
        np.minimum(image, top, out=image, where=observation.pixels >= top)  # that light was never in the file
        _spread_excess(image, top)
    rounded = _dither(image.copy(), dtype)
    exact, left = (measure_flux(each, observation) or 0 for each in (image, rounded))
    if abs(exact - left) <= _MOST_ROUNDED:
        return rounded
    if may_widen:
        return image
    _spread_excess(np.negative(image, out=image), -bottom)  # a prior with no floor may ring below 0
    return _dither(np.negative(image, out=image), dtype)


def _dither(image: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounds without bias. `image` is overwritten.

    With its noise gone, an even sky would be rounded the same way everywhere, and so shift each faint star's flux.
    The dither is random, since a regular one could pass for a lattice in the specimen. Its seed is fixed.
    """
    if dtype.kind != "f":
        rng = np.random.default_rng(0)
        for part in np.array_split(image, math.ceil(image.size / _AT_ONCE)):
            part += rng.uniform(-0.49, 0.49, (*part.shape[:-1], 1))
    return round_to_type(image, dtype)


def _spread_excess(image: np.ndarray, top: float) -> None:
    """In place, within each plane."""
    labels, _ = scipy.ndimage.label(image > top + 0.5)
    window = [1] * (image.ndim - 3) + [3] * min(image.ndim - 1, 2) + [1]
    reaches = [_MOST_SPREADS // 4 * (side > 1) for side in window]
    for bounds in scipy.ndimage.find_objects(labels):
        box = Box(tuple(part.start for part in bounds), tuple(part.stop for part in bounds))
        part = image[box.grow(reaches).within(Box.of(image.shape)).slices]
        for _ in range(_MOST_SPREADS):
            excess = np.nan_to_num(part - top).clip(0)
            if excess.max() < 0.5:
                break
            part += scipy.ndimage.uniform_filter(excess, window) - excess
