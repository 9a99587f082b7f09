"""What is settled before the blur is known: the noise model, the prior and the working values."""

from dataclasses import replace
from typing import Any

import numpy as np

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.outliers.extremes import fill_values, glare
from adpdeblur.estimate.outliers.fill import zero_fill
from adpdeblur.restore.counting import Counting, counted, may_be_measured
from adpdeblur.restore.hardware import choose_device
from adpdeblur.restore.layout import with_channels
from adpdeblur.restore.learning.plan import Learning
from adpdeblur.restore.model import Findings
from adpdeblur.restore.modelling import Modelling
from adpdeblur.restore.observing import as_measured, observe
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.restoring import Steps
from adpdeblur.restore.settings import REGULARISERS, Settings, code_of
from adpdeblur.restore.tiling.solving import Solving

_DEFAULT_REGULARISER = {1: "tv", 2: "guided", 3: "emission"}  # by the number of axes of space


def prepared(settings: Settings, axes: int = 2, photons: bool = False) -> tuple[Settings, Prior]:
    """The settings with the choices that depend on the input, and their prior. Raises what would stop every input."""
    regulariser = settings.regulariser or ("emission" if photons else _DEFAULT_REGULARISER[axes])
    prior: Prior = settings.part(code_of(REGULARISERS, regulariser))
    prior.check(choose_device(settings.device), axes)
    upper_kernel, highlights = settings.upper_kernel or prior.default_upper_kernel, settings.highlights and axes == 2
    return replace(settings, regulariser=regulariser, upper_kernel=upper_kernel, highlights=highlights), prior


def _without(mask: np.ndarray | None, places: np.ndarray | None) -> np.ndarray | None:
    return mask if places is None else ~places if mask is None else mask.reshape(places.shape) & ~places


def set_up(
    pixels: np.ndarray,
    settings: Settings,
    mask: np.ndarray | None = None,
    one_kernel: bool = True,
    reuse: Findings | None = None,
    **told: Any,
) -> tuple[Observation, Settings, Steps]:
    """`told` is what the file says of its camera, as `Counting` has it."""
    picture, device = with_channels(pixels, volume=settings.volume), choose_device(settings.device)
    counting = settings.part(Counting, **told)
    if settings.guard and picture.ndim > 2:
        mask = _without(mask, fill_values(picture))
        if picture.shape[-1] == 3 and not counting.from_instrument and settings.noise_model != "photon":
            mask = _without(mask, glare(picture, mask))
    photons = reuse.photons if reuse else counted(picture, mask, counting)
    is_told = picture.ndim == 3 and bool(counting.from_instrument) and may_be_measured(counting)
    if (photons or is_told or settings.volume) and settings.guard and (fill := zero_fill(picture)) is not None:
        mask = _without(mask, fill)
        photons = photons if reuse else counted(picture, mask, replace(counting, from_instrument=True))
    settings, prior = prepared(settings, picture.ndim - 1, bool(photons) or is_told)
    measured = photons is not None or settings.volume or prior.photon_limited
    follows_curve = settings.guard and picture.ndim == 3 and prior.follows_curve() and not measured
    observation = observe(picture, mask, prior, settings.linear and not follows_curve, one_kernel)
    modelling = settings.part(Modelling, follows_curve=follows_curve, from_camera=counting.from_camera)
    matrix = (pixels.shape, settings.preset) if settings.operator == "matrix" else None
    steps = Steps(modelling, prior, settings.part(Learning), settings.part(Solving), device, matrix)
    if not measured:
        return observation, settings, steps
    return as_measured(observation, photons, counting.stated_saturation, settings.guard), settings, steps
