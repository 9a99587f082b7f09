"""From a file's numbers to an observation. This settles the noise model, the prior and the working values."""

from dataclasses import replace

import numpy as np

from adpdeblur.blind.points import find_soft_saturation
from adpdeblur.errors import InputError
from adpdeblur.formats.header import Header
from adpdeblur.mismatch.outliers import find_fill_values, find_glare, find_rims, find_zero_fill
from adpdeblur.observation.observation import Observation, Scale, Variance, subsample
from adpdeblur.observation.photons import estimate_photons, may_be_measured, weigh_by_variance
from adpdeblur.observation.saturation import find_saturation
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore.runtime import choose_device
from adpdeblur.restore.stored import StoredRun
from adpdeblur.settings import Settings

_DEFAULT_REGULARISER = {1: "peaks-or-tv", 2: "guided", 3: "emission"}  # by the number of axes of space
_FLAT = 0.1  # of a signal's samples, that equal their neighbour


def complete_settings(settings: Settings, axes: int = 2, is_measured: bool = False) -> Settings:
    """With the choices that depend on the input. Raises what would stop every input of this kind."""
    usual = "emission" if is_measured and axes > 1 else _DEFAULT_REGULARISER[axes]
    if axes == 1 and (settings.alpha or settings.nu or settings.operator == "matrix"):  # these are options of TV
        usual = "tv"
    regulariser = settings.regulariser or usual
    settings = replace(settings, regulariser=regulariser, highlights=settings.highlights and axes == 2)
    prior = make_prior(settings)
    prior.check(choose_device(settings.device), axes)
    if settings.borders == "replicate" and (prior.is_unrolled or prior.photon_limited):
        raise InputError(f"The regulariser {regulariser} cannot replicate borders: add --borders unknown.")
    return replace(settings, upper_kernel=settings.upper_kernel or prior.default_upper_kernel)


def observe(
    picture: np.ndarray,
    mask: np.ndarray | None,
    header: Header,
    settings: Settings,
    *,
    one_kernel: bool = True,
    earlier: StoredRun | None = None,
    variance: Variance | None = None,
) -> tuple[Observation, Settings]:
    """The observation of a signal, a picture or a volume (..., C), and the settings as completed for it.

    `mask` (...) is false where nothing was seen. If all channels have `one_kernel`, three equal ones become one.
    An `earlier` run on the same picture gives the noise model. A `variance` takes the place of its estimate.
    """
    axes = picture.ndim - 1
    mask = None if mask is None else mask.reshape(picture.shape[:-1])
    if settings.guard and axes > 1:
        mask = _without(mask, find_fill_values(picture))
        if picture.shape[-1] == 3 and not header.from_instrument and settings.noise_model != "photon":
            mask = _without(mask, find_glare(picture, mask))

    photons = earlier.photons if earlier else estimate_photons(picture, mask, header, settings)
    is_from_instrument = axes == 2 and bool(header.from_instrument) and may_be_measured(settings)
    zero_fill = find_zero_fill(picture) if settings.guard and (photons or is_from_instrument or axes == 3) else None
    if zero_fill is not None:
        mask = _without(mask, zero_fill)
        if not earlier:
            photons = estimate_photons(picture, mask, replace(header, from_instrument=True), settings)

    weights: np.ndarray | None = mask
    if variance:
        photons, weights = weigh_by_variance(picture, mask, variance)

    settings = complete_settings(settings, axes, bool(photons) or is_from_instrument)
    prior = make_prior(settings)
    is_measured = photons is not None or is_from_instrument or axes == 3 or prior.photon_limited
    follows_curve = settings.guard and axes == 2 and prior.follows_curve() and not is_measured
    # A given α refers to the picture's own scale, so that is not stretched.
    scale = Scale.of(picture, linear=settings.linear and not follows_curve, stretch=settings.alpha is None, seen=mask)
    pixels = picture[..., :1] if one_kernel and _is_grey(picture) else picture
    observation = Observation(
        pixels,
        prior.choose_scale(scale, picture),
        weights,
        is_measured=is_measured,
        photons=photons,
        header=header,
        has_variance=variance is not None,
    )
    return _screen_measured(observation) if is_measured and settings.guard else observation, settings


def _without(mask: np.ndarray | None, places: np.ndarray | None) -> np.ndarray | None:
    if places is None:
        return mask
    return ~places if mask is None else mask & ~places


def _is_grey(picture: np.ndarray) -> bool:
    """Whether three channels hold one picture, and so one noise. A sample settles that for most pictures."""
    return picture.shape[-1] == 3 and all(
        np.array_equal(part[..., 0], part[..., channel]) for part in (subsample(picture), picture) for channel in (1, 2)
    )


def _screen_measured(observation: Observation) -> Observation:
    """Without the frame's rims, and with the level at which its sensor saturates."""
    if observation.axes > 1:
        observation = observation.without(np.broadcast_to(find_rims(observation), observation.box.shape))
    pixels, photons = observation.pixels, observation.photons
    saturation = find_saturation(pixels, observation.header.saturation)
    if observation.axes == 1 and saturation is not None and _has_other_plateaus(pixels[:, 0], saturation):
        saturation = None
    if photons and observation.axes == 2:
        saturation = find_soft_saturation(pixels, observation.weights, photons, saturation) or saturation
    return replace(observation, saturation=saturation)


def _has_other_plateaus(signal: np.ndarray, top: float) -> bool:
    """Without noise, a signal is flat in many places. Its top is then a step's, rather than the detector's limit."""
    return bool(np.mean(np.diff(signal[signal < top]) == 0) > _FLAT) if np.sum(signal < top) > 1 else True
