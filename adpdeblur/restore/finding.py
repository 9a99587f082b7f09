"""From a guess, or from nothing, to a blur worth adapting."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from adpdeblur.errors import InputError
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe, load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.resampling import resampled
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.field import blur_of
from adpdeblur.progress import Report
from adpdeblur.psf.estimate import Description, Estimate, KernelError
from adpdeblur.psf.points import from_points, rounded
from adpdeblur.psf.size import fitted_size
from adpdeblur.restore.fields import without_sharp_places
from adpdeblur.restore.layout import kernel_array, kernel_planes
from adpdeblur.restore.observing import Screening

ANY_BLUR = "gaussian:1"  # what is sharper than this is no part of a blurred picture
_UNSUPPORTED, _MORE_NOISE = 0.06, 2.0  # evidence for the given kernel, and the factor on σ without it
_CONTRADICTED, _LEAST_RESIZING = 0.3, 0.08  # evidence, and the change of size that MAID would not make by itself
_MISMATCH_WRONG, _MISMATCH_SAVED = 1.0, 0.4


@dataclass(frozen=True)
class Search:
    """Fields are the settings of the same names."""

    search: bool
    kernel_size: int | None
    noise: float | None
    guard: bool
    method: str
    vary: str | None


def find(
    observation: Observation, guess: np.ndarray | KernelField | None, plan: Search, screening: Screening, report: Report
) -> tuple[Observation, Estimate]:
    """The blur, and the observation without what that blur cannot have made."""
    if isinstance(guess, KernelField):
        estimate = _saved(guess, observation, plan)
    elif plan.search and observation.is_measured and (points := from_points(observation, plan.vary or "auto")):
        estimate = points
    elif plan.search and observation.axes == 2:
        estimate = _searched(screening(observation, _given(load_kernel(ANY_BLUR), observation)), guess, plan, report)
    else:
        estimate = _trusted(guess, observation, plan)
        screened, given = screening(observation, estimate.blur), estimate.blur
        if plan.guard and observation.axes == 2 and not observation.is_measured:
            estimate = _sized(screened, Uniform(given.kernel), keep=plan.method == "fixed")
        if estimate.resized_by is None:
            return screened, estimate
    return screening(without_sharp_places(observation, estimate.field), estimate.blur), estimate


def _given(kernel: np.ndarray, observation: Observation) -> Uniform:
    return Uniform(kernel_planes(kernel, observation.pixels))


def _trusted(guess: np.ndarray | None, observation: Observation, plan: Search) -> Estimate:
    in_stack = plan.search and observation.axes == 3
    if guess is None and observation.is_measured:
        cause = "The stack shows no separate beads or spots" if in_stack else "There is no search with this preset"
        raise InputError(f"{cause}: give --kernel, such as widefield:1.4,1.515,520.")
    if guess is None:
        raise InputError("--kernel is missing, and there is no search with this preset or for a signal: give one.")
    warnings = ["the stack shows no separate beads or spots, so the guess is kept"] * in_stack
    return Estimate(_given(guess, observation), warnings=warnings)


def _searched(observation: Observation, guess: np.ndarray | None, plan: Search, report: Report) -> Estimate:
    from adpdeblur.psf.search import find_blur  # `deblur` need not pay for importing the search

    if guess is not None and guess.ndim == 1:
        raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
    vary = plan.vary or "auto"
    estimate = find_blur(
        observation.pixels,
        None if guess is None else np.atleast_3d(guess).mean(2),
        mask=observation.weights,
        max_size=plan.kernel_size,
        noise=None if plan.noise is None else plan.noise / observation.scale.span,
        scale=observation.scale,
        # Cells differ in softness among themselves, which would pass for a field.
        vary="none" if observation.is_measured and vary == "auto" else vary,
        report=report,
    )
    estimate = rounded(estimate, guess is not None) if observation.is_measured else estimate
    if estimate.field:
        return replace(estimate, blur=blur_of(estimate.field, observation.channels))
    # The search sees only grey, so a guess that was right keeps its own plane for each channel.
    is_guess = estimate.description is not None and estimate.description.kind == "guess"
    return replace(estimate, blur=_given(guess, observation)) if guess is not None and is_guess else estimate


def _saved(field: KernelField, observation: Observation, plan: Search) -> Estimate:
    """A field is not searched from: MAID adapts it as it is."""
    description = Description("guess", "the saved field", vary=field.kind) if plan.search else None
    error = KernelError(mismatch=_MISMATCH_SAVED, may_be_exact=True)
    return Estimate(blur_of(field, observation.channels), error, description, field=field)


def _sized(observation: Observation, given: Uniform, keep: bool) -> Estimate:
    """The given kernel, at another size if the picture contradicts its own."""
    factor, evidence, support = fitted_size(observation, given.kernel.mean(0).numpy())
    if evidence < _CONTRADICTED or abs(factor - 1) < _LEAST_RESIZING:
        if support > _UNSUPPORTED:
            return Estimate(given)
        warning = "the picture hardly shows this blur, so it is restored with caution; try semiblind"
        return Estimate(given, KernelError(_MORE_NOISE, _MISMATCH_WRONG), warnings=[warning])
    mended = torch.from_numpy(resampled(given.kernel.numpy(), factor))
    fact = f"the picture's blur is {factor:.0%} of the kernel's size, {describe(kernel_array(mended))['phrase']}"
    if keep:
        advice = "this method keeps the kernel, so give one of that size or use the method maid"
        error = KernelError(mismatch=_MISMATCH_WRONG if factor < 1 else 0.0, contradicted=True)
        return Estimate(given, error, warnings=[f"{fact}; {advice}"])
    warning = f"{fact}, so the kernel was resized; --method fixed keeps it"
    return Estimate(Uniform(mended), warnings=[warning], resized_by=factor)
