"""The rest of the forward model, once the blur is known: the noise, the size to work at, and the tone curve."""

from dataclasses import dataclass, replace

from adpdeblur.estimate.curve import is_gamma_encoded
from adpdeblur.estimate.levels import holds_bytes, white_of
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.psf.estimate import Candidate
from adpdeblur.restore.model import Model, at_levels
from adpdeblur.restore.observing import least_noise, with_noise
from adpdeblur.restore.reduction import Reduction, factor_for

# The model mismatch under a camera's curve, and under a map, which may take a sharp, calm place
# for a blurred one.
_MISMATCH_ENCODED, _MISMATCH_MAPPED = 0.4, 0.8


@dataclass(frozen=True)
class Modelling:
    """Fields without a default are the settings of the same names."""

    noise: float | None
    guard: bool
    shrink: bool
    linear: bool
    alpha: float | None
    search: bool
    follows_curve: bool = True  # of the prior
    from_camera: bool = False  # by the file's own word


def modelled(observation: Observation, candidate: Candidate, plan: Modelling) -> Reduction:
    blur, noise_factor = candidate.blur, candidate.error.noise_factor
    if observation.is_measured:  # its values are light itself, and nothing of it may be resampled
        if observation.photons:
            full = _with_counts_white(observation).counting(observation.photons, noise_factor)
        else:
            full = with_noise(observation, blur, plan.noise)
        return Reduction(full, full, 1)
    full = with_noise(observation, blur, plan.noise, noise_factor)
    # A given α refers to the picture's own size.
    factor = (candidate.factor or factor_for(full, blur)) if plan.shrink and plan.alpha is None else 1
    reduction = Reduction(full, shrunk(full, factor), factor)
    small = reduction.small
    if factor > 1:
        small = with_noise(small, blur.shrunk(factor), reduction.noise(plan.noise), noise_factor)
    if plan.guard and observation.axes == 2 and not blur.is_rough:
        shrunk_candidate = replace(candidate, blur=blur.shrunk(factor))
        small = _with_curve_and_mismatch(small, shrunk_candidate, plan, eight_bits=holds_bytes(full.pixels))
    return replace(reduction, small=small)


def remodelled(observation: Observation, model: Model, plan: Modelling) -> Reduction:
    """As an earlier run measured it, but for a noise that is given."""
    full = at_levels(_with_counts_white(observation), model.levels).with_noise(model.full_noise)
    curve = ToneCurve(model.gamma, full.scale.span, full.scale.offset)
    reduction = Reduction(full, replace(shrunk(full, model.factor), noise=model.noise, curve=curve), model.factor)
    if (given := reduction.noise(plan.noise)) is not None:
        noise = model.noise._replace(sigma=least_noise(reduction.small.scale, given / full.scale.span))
        reduction = replace(reduction, small=reduction.small.with_noise(noise))
    return replace(reduction, full=reduction.small) if model.factor == 1 else reduction


def _with_counts_white(observation: Observation) -> Observation:
    """Floats may hold a sensor's counts too."""
    if not observation.photons:
        return observation
    return replace(observation, scale=replace(observation.scale, white=white_of(observation.pixels, counts=True)))


def _with_curve_and_mismatch(seen: Observation, candidate: Candidate, plan: Modelling, eight_bits: bool) -> Observation:
    error, facts = candidate.error, {"fitted": plan.search, "eight_bits": eight_bits, "from_camera": plan.from_camera}
    encoded = plan.follows_curve and (
        plan.linear
        or (candidate.in_light and eight_bits)
        or (not error.contradicted and is_gamma_encoded(seen, candidate.blur, **facts))
    )
    mapped = candidate.field is not None and candidate.field.blurred is not None
    exact = error.may_be_exact and not (encoded or mapped or seen.noise.processed)
    noise = seen.noise._replace(
        mismatch=0.0 if exact else max(error.mismatch, _MISMATCH_ENCODED * encoded, _MISMATCH_MAPPED * mapped)
    )
    curve = ToneCurve(SRGB if encoded else 1.0, seen.scale.span, seen.scale.offset)
    return replace(seen, noise=noise.at_least_its_mismatch() if plan.noise is None else noise, curve=curve)
