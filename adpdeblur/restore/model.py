"""The forward model under one candidate blur: the blur, the noise, the tone curve and the size to work at."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from adpdeblur.bilevel.problem import History, Stop
from adpdeblur.blind.candidates import Candidate
from adpdeblur.errors import InputError
from adpdeblur.kernels.fields import KernelField
from adpdeblur.mismatch.overlays import screen
from adpdeblur.mismatch.response import is_gamma_encoded
from adpdeblur.observation.box import Box
from adpdeblur.observation.noise import calibrate_noise, least_noise
from adpdeblur.observation.observation import Noise, Observation, cross_fade, holds_bytes, white_of
from adpdeblur.observation.pyramid import downsample
from adpdeblur.operators.blur import Blur, Dense
from adpdeblur.operators.colour import SRGB, ToneCurve
from adpdeblur.operators.matrix import convolution_matrix
from adpdeblur.operators.varying import map_of_nodes
from adpdeblur.regularisers.prior import Prior, make_prior
from adpdeblur.restore.multiscale import Pyramid, at_full_size, choose_factor
from adpdeblur.restore.runtime import choose_device, float64_device
from adpdeblur.settings import Settings

# The model mismatch under a camera's curve, and under a map, which may take a sharp, calm place for a blurred one.
_MISMATCH_ENCODED, _MISMATCH_MAPPED = 0.4, 0.8
_BLURRED, _WHOLLY_BLURRED = 0.5, 0.85  # on a map: from which a place counts as data, and is restored in full
_PART = 1024  # px, the side of what is mapped at once
MOST_SAMPLES = 2048  # of a signal under a matrix, which then has 32 MB; every lower iteration reads it twice


@dataclass(frozen=True)
class Refinement:
    """What the upper level made of a blur."""

    blur: Blur
    stop: Stop = Stop.FIXED
    certified: bool = False  # every step is proved to lower the upper loss
    picture: Tensor | None = None  # (C, ...), if all of it was solved for on the way
    history: History = field(default_factory=History)


@dataclass(frozen=True)
class ForwardModel:
    """All that a deconvolution needs. A search and `--reuse` both end in these."""

    candidate: Candidate
    pyramid: Pyramid  # the data, with their weights, noise and tone curve
    prior: Prior  # fitted to them
    first: Blur  # the candidate's, at the small size and in float64
    refinement: Refinement  # at that size too
    narrowed_to: float = 1.0  # the share of its width that the data allow the blur. At 0 it is given up

    @property
    def blur(self) -> Blur:
        """The refined blur, at the picture's own size."""
        return at_full_size(self.candidate.blur, self.refinement.blur, self.pyramid.factor)

    @property
    def first_kernel(self) -> Tensor:
        """What the refinement started from, at the picture's own size."""
        return at_full_size(self.candidate.blur, self.first, self.pyramid.factor).reported

    @property
    def is_exact(self) -> bool:
        """Whether nothing in the noise speaks of a model mismatch."""
        noise = self.pyramid.small.noise
        return not (self.first.is_layered or noise.processed or noise.mismatch)


@dataclass(frozen=True)
class Calibration:
    """What a model has measured beside its candidate. With it, the model is rebuilt with no estimate at all."""

    levels: tuple[float, float]  # the offset and the span of the working values
    factor: int
    full_noise: Noise
    noise: Noise  # at the small size
    parameter: Tensor  # of the refined blur, at that size
    gamma: float

    @classmethod
    def of(cls, model: ForwardModel) -> "Calibration":
        full, small = model.pyramid.full, model.pyramid.small
        return cls(
            levels=(full.scale.offset, full.scale.span),
            factor=model.pyramid.factor,
            full_noise=full.noise,
            noise=small.noise,
            parameter=model.refinement.blur.parameter,
            gamma=float(small.curve.gamma),
        )


def build_model(observation: Observation, candidate: Candidate, settings: Settings) -> ForwardModel:
    """Estimates the noise and the tone curve under this blur. `observation` is screened for it."""
    blur, noise_factor = candidate.blur, candidate.error.noise_factor
    if observation.is_measured:  # its values are light itself, and nothing of it may be resampled
        if observation.photons and _weighs_by_photons(observation, settings):
            full = _with_white_of_counts(observation).counting(observation.photons, noise_factor)
        else:
            full = calibrate_noise(observation, blur, settings.noise)
        return _assemble(candidate, Pyramid(full, full, 1), settings)

    full = calibrate_noise(observation, blur, settings.noise, noise_factor)
    may_shrink = settings.shrink and settings.alpha is None  # a given α refers to the picture's own size
    factor = (candidate.factor or choose_factor(full, blur)) if may_shrink else 1
    pyramid = Pyramid(full, downsample(full, factor), factor)
    small, small_blur = pyramid.small, blur.downsample(factor)
    if factor > 1:
        small = calibrate_noise(small, small_blur, pyramid.noise(settings.noise), noise_factor)
    if settings.guard and observation.axes == 2 and not blur.is_layered:
        small = _estimate_mismatch(small, replace(candidate, blur=small_blur), settings, holds_bytes(full.pixels))
    return _assemble(candidate, replace(pyramid, small=small), settings)


def rebuild_model(
    observation: Observation, candidate: Candidate, calibration: Calibration, settings: Settings
) -> ForwardModel:
    """As it was calibrated, but for a noise that the settings give."""
    full = _with_white_of_counts(observation).at_levels(*calibration.levels).with_noise(calibration.full_noise)
    curve = ToneCurve(calibration.gamma, full.scale.span, full.scale.offset)
    small = replace(downsample(full, calibration.factor), noise=calibration.noise, curve=curve)
    given_noise = Pyramid(full, small, calibration.factor).noise(settings.noise)
    if given_noise is not None:
        small = small.with_noise(small.noise._replace(sigma=least_noise(small.scale, given_noise / full.scale.span)))
    pyramid = Pyramid(small if calibration.factor == 1 else full, small, calibration.factor)
    model = _assemble(candidate, pyramid, settings)
    refined = model.first.with_parameter(calibration.parameter.to(model.first.parameter))
    return replace(model, refinement=Refinement(refined))


def _assemble(candidate: Candidate, pyramid: Pyramid, settings: Settings) -> ForwardModel:
    first = candidate.blur.downsample(pyramid.factor).to(float64_device(choose_device(settings.device)))
    if pyramid.small.axes == 1:  # a signal's prior asks whether its blur was found, in this run or in a reused one
        settings = replace(settings, search=candidate.description is not None)
    prior = make_prior(settings).fit(pyramid.small, first)
    if settings.operator == "matrix":
        first = _as_matrix(first, pyramid.small, settings.preset)
    return ForwardModel(candidate, pyramid, prior, first, Refinement(first))


def _weighs_by_photons(observation: Observation, settings: Settings) -> bool:
    """Unasked, only under a prior that is made for them: the others take one σ for their weight."""
    is_asked = settings.noise_model == "photon" or settings.gain is not None or settings.offset is not None
    return is_asked or observation.has_variance or make_prior(settings).photon_limited


def _with_white_of_counts(observation: Observation) -> Observation:
    """Floats may hold a sensor's counts too."""
    if not observation.photons:
        return observation
    return replace(observation, scale=replace(observation.scale, white=white_of(observation.pixels, counts=True)))


def _estimate_mismatch(seen: Observation, candidate: Candidate, settings: Settings, eight_bits: bool) -> Observation:
    """With the tone curve that the blur acted under, and with how far the model is to be doubted."""
    error = candidate.error
    if not make_prior(settings).follows_curve():
        is_encoded = False
    elif settings.linear or (candidate.in_light and eight_bits):
        is_encoded = True
    else:
        is_encoded = not error.contradicted and is_gamma_encoded(
            seen, candidate.blur, fitted=settings.search, eight_bits=eight_bits, from_camera=seen.header.from_camera
        )
    is_mapped = candidate.field is not None and candidate.field.blurred is not None
    mismatch = max(error.mismatch, _MISMATCH_ENCODED if is_encoded else 0, _MISMATCH_MAPPED if is_mapped else 0)
    if error.may_be_exact and not (is_encoded or is_mapped or seen.noise.processed):
        mismatch = 0.0
    noise = seen.noise._replace(mismatch=mismatch)
    curve = ToneCurve(SRGB if is_encoded else 1.0, seen.scale.span, seen.scale.offset)
    return replace(seen, noise=noise.at_least_its_mismatch() if settings.noise is None else noise, curve=curve)


def _as_matrix(blur: Blur, observation: Observation, preset: str) -> Dense:
    option = f"--preset {preset}" if preset.startswith("paper-1d") else "--operator matrix"
    length = observation.box.size
    if observation.axes != 1:
        raise InputError(f"{option} is for 1D signals: leave it out for a picture, or use --preset paper.")
    if length > MOST_SAMPLES:
        raise InputError(
            f"{option} learns an N×N matrix, so it takes at most {MOST_SAMPLES:,} samples, not {length:,}: "
            f"leave it out to learn a kernel, or add --region 0,0,{MOST_SAMPLES},1."
        )
    return Dense(convolution_matrix(blur.kernel.flatten(), length)[None])


def screen_for(candidate: Candidate, observation: Observation, settings: Settings) -> Observation:
    """Without what this blur cannot have made."""
    if candidate.blur.is_layered or candidate.kind == "none":
        return observation
    return screen(without_sharp_places(observation, candidate.field), candidate.blur, settings)


def _local_map(field: KernelField | None, whole: Box) -> Iterator[tuple[Box, np.ndarray]]:
    """Part by part, from 0 to 1. Nothing unless the nodes' kernels are all there is, and act in part of the picture."""
    if field is not None and field.blurred is not None and field.layers is None:
        yield from ((box, map_of_nodes(field, box.start, box.shape).numpy()) for box in whole.tiles(_PART))


def without_sharp_places(observation: Observation, field: KernelField | None) -> Observation:
    """And without mixed ones, so that nothing of a subject is spread over its surroundings."""
    sharp = np.zeros(observation.box.shape, bool)
    for box, blurred in _local_map(field, observation.box):
        sharp[box.slices] = blurred < _BLURRED
    return observation.without(sharp)


def fade_to_sharp(restored: np.ndarray, before: np.ndarray, field: KernelField | None) -> None:
    """In place: the restoration fades out towards the places that `without_sharp_places` left out."""
    for box, blurred in _local_map(field, Box.of(before.shape[:2])):
        weights = (blurred - _BLURRED) / (_WHOLLY_BLURRED - _BLURRED)
        restored[box.slices] = cross_fade(before[box.slices], restored[box.slices], weights)
