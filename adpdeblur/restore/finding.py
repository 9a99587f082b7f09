"""From a guess, or from nothing, to a kernel worth adapting, and to what that kernel tells about the observation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.curve import is_bent
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe, load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.fields import under_field
from adpdeblur.restore.layout import kernel_array, kernel_planes
from adpdeblur.restore.observing import screened, with_noise
from adpdeblur.restore.reduction import Reduction, factor_for
from adpdeblur.search.size import fitted_size, resized

ANY_BLUR = "gaussian:1"  # what is sharper than this is no part of a blurred picture
_UNSUPPORTED, _MORE_NOISE = 0.06, 2.0  # evidence for the given kernel, and the factor on σ without it
_CONTRADICTED, _LEAST_RESIZING = 0.3, 0.08  # evidence, and the change of size that MAID would not make by itself
# How far the guide is to doubt its data: under a camera's curve, and with a kernel that is wrong or was searched for.
# The zeros of a disk or a streak pin it down, so these earn trust sooner.
_DOUBT_BENT, _DOUBT_WRONG, _DOUBT_OTHERWISE = 0.4, 1.0, ((0.7, 0.9), (1.0, 0.4))
_FIRM = 100.0  # trails show a kernel better than the dim scene between them, which is all that MAID sees
_DOUBT_SAVED, _DOUBT_MAPPED = 0.4, 0.8  # a map may take a sharp, calm place for a blurred one
_DOUBT_BY_CONFIDENCE = dict.fromkeys(("disk", "streak"), ((0.5, 0.8), (1.0, 0.0)))
_DOUBT_BY_CONFIDENCE |= dict.fromkeys(("none", "guess"), ((0.0, 1.0), (0.0, 0.0)))


@dataclass(frozen=True)
class Finding:
    """Fields without a default are the settings of the same names."""

    search: bool
    kernel_size: int | None
    noise: float | None
    guard: bool
    shrink: bool
    linear: bool
    method: str
    alpha: float | None
    vary: str | None
    follows_curve: bool = True  # of the prior
    rescaled: Callable[[Scale, np.ndarray], Scale] = field(default=lambda scale, pixels: scale)  # as the prior wants it
    from_camera: bool = False  # by the file's own word


class Found(NamedTuple):
    kernel: Tensor
    warnings: list[str]
    metrics: dict[str, Any]
    noise_factor: float = 1.0  # the kernel's error acts as more noise
    doubt: float = 0.0
    may_be_exact: bool = False  # the doubt lapses if nothing in the picture speaks of a camera
    amount: float = 1.0  # the share of the restoration to apply
    in_light: bool = False
    contradicted: bool = False  # its misfit would pass for a tone curve
    factor: int | None = None  # by which the search shrank the picture
    firmness: float = 1.0  # the factor on the automatic β
    is_fitted: bool = False  # weight by weight, by the search
    varying: KernelField | None = None


def searched(observation: Observation, guess: np.ndarray | None, plan: Finding, report: Report) -> Found:
    from adpdeblur.search.search import find_blur  # `deblur` need not pay for importing the search

    if guess is not None and guess.ndim == 1:
        raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
    found = find_blur(
        observation.pixels,
        None if guess is None else np.atleast_3d(guess).mean(2),
        mask=observation.weights,
        max_size=plan.kernel_size,
        noise=None if plan.noise is None else plan.noise / observation.scale.span,
        scale=observation.scale,
        vary=plan.vary or "auto",
        report=report,
    )
    told = {
        "kind": found.kind,
        "words": found.words,
        "spec": found.spec,
        "confidence": round(found.confidence, 3),
        "vary": found.varying.kind if found.varying else "none",
    }
    # The search sees only grey, so a guess that was right keeps its own plane for each channel.
    kernel = kernel_planes(guess if guess is not None and found.kind == "guess" else found.kernel, observation.pixels)
    doubt = float(np.interp(found.confidence, *_DOUBT_BY_CONFIDENCE.get(found.kind, _DOUBT_OTHERWISE)))
    return Found(
        kernel,
        list(found.warnings),
        {"found": told, "candidates": found.candidates},
        found.noise_factor,
        doubt=doubt,
        may_be_exact=found.kind != "free-form",
        factor=found.factor,
        amount=found.amount,
        in_light=found.in_light,
        firmness=_FIRM if found.pictured else 1.0,
        is_fitted=found.kind == "free-form",
        varying=found.varying,
    )


def saved(field: KernelField, observation: Observation, plan: Finding) -> Found:
    """A field is not searched from: MAID adapts it as it is."""
    told = {"kind": "guess", "words": "the saved field", "spec": None, "confidence": 0.0, "vary": field.kind}
    metrics = {"found": told, "candidates": []} if plan.search else {}
    return Found(
        kernel_planes(field.middle, observation.pixels),
        [],
        metrics,
        doubt=_DOUBT_SAVED,
        may_be_exact=True,
        varying=field,
    )


def _sized(observation: Observation, kernel: Tensor, keep: bool) -> Found:
    """The given kernel, at another size if the picture contradicts its own."""
    factor, evidence, support = fitted_size(observation, kernel.mean(0).numpy())
    if evidence < _CONTRADICTED or abs(factor - 1) < _LEAST_RESIZING:
        if support > _UNSUPPORTED:
            return Found(kernel, [], {})
        warning = "the picture hardly shows this blur, so it is restored with caution; try semiblind"
        return Found(kernel, [warning], {}, _MORE_NOISE, _DOUBT_WRONG)
    mended = torch.from_numpy(resized(kernel.numpy(), factor))
    fact = f"the picture's blur is {factor:.0%} of the kernel's size, {describe(kernel_array(mended))['phrase']}"
    if keep:
        advice = "this method keeps the kernel, so give one of that size or use the method maid"
        return Found(kernel, [f"{fact}; {advice}"], {}, doubt=_DOUBT_WRONG if factor < 1 else 0.0, contradicted=True)
    return Found(mended, [f"{fact}, so the kernel was resized; --method fixed keeps it"], {"resized_by": factor})


def _with_curve_and_doubt(
    seen: Observation, kernel: Tensor, found: Found, plan: Finding, eight_bits: bool
) -> Observation:
    facts = {"fitted": plan.search, "eight_bits": eight_bits, "from_camera": plan.from_camera}
    bent = plan.follows_curve and (
        plan.linear or (found.in_light and eight_bits) or (not found.contradicted and is_bent(seen, kernel, **facts))
    )
    mapped = found.varying is not None and found.varying.blurred is not None
    exact = found.may_be_exact and not (bent or mapped or seen.noise.processed)
    noise = seen.noise._replace(doubt=0.0 if exact else max(found.doubt, _DOUBT_BENT * bent, _DOUBT_MAPPED * mapped))
    curve = ToneCurve(SRGB if bent else 1.0, seen.scale.span, seen.scale.offset)
    return replace(seen, noise=noise.at_least_its_doubt() if plan.noise is None else noise, curve=curve)


def find(
    observation: Observation, guess: np.ndarray | KernelField | None, plan: Finding, report: Report
) -> tuple[Reduction, Found]:
    """The observation and the kernel, both also at the size to work at."""
    picture = observation.axes == 2
    searches, guarded = plan.search and picture, plan.guard and picture
    if guess is None and not searches:
        raise InputError("--kernel is missing, and there is no search with this preset or for a signal: give one.")

    def seen_under(kernel: Tensor, field: KernelField | None = None) -> Observation:
        seen = under_field(observation, field)
        if guarded:
            seen = screened(seen, seen.varying.by_spread[0] if seen.varying else kernel, stretch=plan.alpha is None)
        return seen if seen.scale is observation.scale else replace(seen, scale=plan.rescaled(seen.scale, seen.pixels))

    if isinstance(guess, KernelField):
        found = saved(guess, observation, plan)
        seen = seen_under(found.kernel, guess)
    elif searches:
        found = searched(seen_under(kernel_planes(load_kernel(ANY_BLUR), observation.pixels)), guess, plan, report)
        seen = seen_under(found.kernel, found.varying)
    else:
        assert guess is not None
        found = Found(given := kernel_planes(guess, observation.pixels), [], {})
        seen = seen_under(given)
        if guarded and (found := _sized(seen, given, keep=plan.method == "fixed")).kernel is not given:
            seen = seen_under(found.kernel)
    report(Progress("estimating the noise"))
    seen = with_noise(seen, found.kernel, plan.noise, found.noise_factor)
    # A given α refers to the picture's own size.
    factor = (found.factor or factor_for(seen, found.kernel)) if plan.shrink and plan.alpha is None else 1
    reduction = Reduction.of(seen, found.kernel, factor)
    small, kernel = reduction.small, reduction.small_kernel
    if factor > 1:
        small = with_noise(small, kernel, reduction.noise(plan.noise), found.noise_factor)
    if guarded:
        small = _with_curve_and_doubt(small, kernel, found, plan, eight_bits=seen.pixels.itemsize == 1)
    return replace(reduction, small=small), found
