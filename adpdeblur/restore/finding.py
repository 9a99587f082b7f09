"""From a guess, or from nothing, to the blurs that are worth restoring with."""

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
from adpdeblur.operators.layers import layers_of
from adpdeblur.progress import Progress, Report
from adpdeblur.psf.estimate import Candidate, Description, Estimate, KernelError, no_blur
from adpdeblur.psf.proposals.points import from_points, rounded
from adpdeblur.psf.reading import SMALLEST_PICTURE, Reading, read
from adpdeblur.psf.selection import Trials, select
from adpdeblur.psf.size import fitted_size
from adpdeblur.restore.layout import kernel_array, kernel_planes
from adpdeblur.restore.observing import Screening

ANY_BLUR = "gaussian:1"  # what is sharper than this is no part of a blurred picture
_WORTH_A_SEARCH = 0.1  # the share of the detail that the local network finds blurred
_UNSUPPORTED, _MORE_NOISE = 0.06, 2.0  # evidence for the given kernel, and the factor on σ without it
_CONTRADICTED, _LEAST_RESIZING = 0.3, 0.08  # evidence, and the change of size that MAID would not make by itself
_MISMATCH_WRONG, _MISMATCH_SAVED = 1.0, 0.4


@dataclass(frozen=True)
class Search:
    """Fields without a default are the settings of the same names."""

    search: bool
    kernel_size: int | None
    noise: float | None
    guard: bool
    method: str
    vary: str | None
    weakness: float = 0.0  # of the prior


def find(
    observation: Observation, guess: np.ndarray | KernelField | None, plan: Search, screening: Screening, report: Report
) -> tuple[Observation, Estimate]:
    """The blur, and the observation without what that blur cannot have made. After a search, what no blur can have."""
    if isinstance(guess, KernelField):
        return observation, Estimate(saved(guess, observation, plan.search))
    if plan.search and observation.is_measured and (points := from_points(observation, plan.vary or "auto")):
        return observation, points
    if plan.search and observation.axes == 2:
        if guess is not None and guess.ndim == 1:
            raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
        return _searched(observation, guess, plan, screening, report)
    given, warnings = _trusted(guess, observation, plan)
    screened = screening(observation, given)
    if not plan.guard or observation.axes != 2 or observation.is_measured:
        return screened, Estimate([Candidate(given)], warnings=warnings)
    estimate = _sized(screened, given, keep=plan.method == "fixed")
    return screening(observation, estimate.chosen[0].blur) if estimate.resized_by else screened, estimate


def _given(kernel: np.ndarray, observation: Observation) -> Uniform:
    return Uniform(kernel_planes(kernel, observation.pixels))


def _trusted(guess: np.ndarray | None, observation: Observation, plan: Search) -> tuple[Uniform, list[str]]:
    in_stack = plan.search and observation.axes == 3
    if guess is None and observation.is_measured:
        cause = "The stack shows no separate beads or spots" if in_stack else "There is no search with this preset"
        raise InputError(f"{cause}: give --kernel, such as widefield:1.4,1.515,520.")
    if guess is None:
        raise InputError("--kernel is missing, and there is no search with this preset or for a signal: give one.")
    return _given(guess, observation), ["the stack shows no separate beads or spots, so the guess is kept"] * in_stack


def _unsearched(guess: np.ndarray | None, observation: Observation, reason: str) -> Estimate:
    if guess is None:
        warning = f"{reason} to find its blur, so none is undone; if you know the blur, give it with --kernel"
        return Estimate([no_blur("no measurable blur")], warnings=[warning], verdict="unsure")
    kept = Candidate(_given(guess, observation), Description("guess", "the guess, unchecked"), factor=1)
    return Estimate([kept], warnings=[f"{reason} to check the guess, so it is kept"], verdict="unsure")


def proposals(
    observation: Observation,
    reading: Reading | None,
    guess: np.ndarray | None,
    plan: Search,
    screening: Screening,
    report: Report,
) -> tuple[Trials, list[Candidate]]:
    """No blur is the first candidate. There is none if the picture shows no detail."""
    from adpdeblur.psf.search import Scope, propose  # `deblur` need not pay for importing the search

    screened = screening(observation, _given(load_kernel(ANY_BLUR), observation))
    whole, vary = replace(screened, weights=observation.weights), plan.vary or "auto"
    # Cells differ in softness among themselves, which would pass for a field.
    vary = "none" if observation.is_measured and vary == "auto" else vary
    noise = None if plan.noise is None else plan.noise / screened.scale.span
    scope = Scope(vary, plan.kernel_size, noise, has_network=plan.weakness < 1)
    found, factor = propose(
        whole, screened, reading, None if guess is None else np.atleast_3d(guess).mean(2), scope, report
    )
    # The search sees only grey, so a guess keeps its own plane for each channel.
    found = [
        replace(each, blur=_given(guess, whole)) if guess is not None and each.kind == "guess" else each
        for each in found
    ]
    return Trials(whole, screened, factor, reading, plan.weakness), found


def _searched(
    observation: Observation, guess: np.ndarray | None, plan: Search, screening: Screening, report: Report
) -> tuple[Observation, Estimate]:
    if min(observation.box.shape) < SMALLEST_PICTURE:
        return observation, _unsearched(guess, observation, "the picture is too small")
    report(Progress("looking at the picture"))
    reading, vary = None if observation.is_measured else read(observation), plan.vary or "auto"
    if (
        reading
        and reading.has_detail
        and reading.blurred < _WORTH_A_SEARCH
        and guess is None
        and vary in ("auto", "none")
    ):
        return observation, Estimate([none := no_blur()], [none], verdict=reading.verdict)
    trials, found = proposals(observation, reading, guess, plan, screening, report)
    if not found:
        return observation, _unsearched(guess, observation, "the picture has too little detail")
    if reading is None and vary in ("auto", "none"):
        return trials.screened, rounded(found)
    report(Progress("trying the candidates"))
    chosen, ranking = select(trials, found, vary)
    missed = vary not in ("auto", "none", chosen[0].vary)
    warnings = [f"--vary {vary} found no such blur, so one kernel serves the whole picture"] * missed
    return trials.screened, Estimate(chosen, ranking, warnings, trials.factor, reading.verdict if reading else None)


def saved(field: KernelField, observation: Observation, searched: bool) -> list[Candidate]:
    """A field is not searched from: MAID adapts it as it is. Its nodes and its layers are restored apart."""
    description = Description("guess", "the saved field", vary=field.kind) if searched else None
    error, found = KernelError(mismatch=_MISMATCH_SAVED, may_be_exact=True), []
    if field.layers is None or field.blurred is None or field.blurred.any():
        nodes = replace(field, layers=None, shares=None)
        found.append(Candidate(blur_of(nodes, observation.channels), description, error, field=nodes))
    if field.layers is not None:
        found.append(Candidate(layers_of(field), description, factor=field.layers_factor, field=field))
    return found


def _sized(observation: Observation, given: Uniform, keep: bool) -> Estimate:
    """The given kernel, at another size if the picture contradicts its own."""
    factor, evidence, support = fitted_size(observation, given.kernel.mean(0).numpy())
    if evidence < _CONTRADICTED or abs(factor - 1) < _LEAST_RESIZING:
        if support > _UNSUPPORTED:
            return Estimate([Candidate(given)])
        warning = "the picture hardly shows this blur, so it is restored with caution; leave out --kernel to search"
        return Estimate([Candidate(given, error=KernelError(_MORE_NOISE, _MISMATCH_WRONG))], warnings=[warning])
    mended = torch.from_numpy(resampled(given.kernel.numpy(), factor))
    fact = f"the picture's blur is {factor:.0%} of the kernel's size, {describe(kernel_array(mended))['phrase']}"
    if keep:
        advice = "this method keeps the kernel, so give one of that size or use the method maid"
        error = KernelError(mismatch=_MISMATCH_WRONG if factor < 1 else 0.0, contradicted=True)
        return Estimate([Candidate(given, error=error)], warnings=[f"{fact}; {advice}"])
    warning = f"{fact}, so the kernel was resized; --method fixed keeps it"
    return Estimate([Candidate(Uniform(mended))], warnings=[warning], resized_by=factor)
