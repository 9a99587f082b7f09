"""From an observation to the problems to solve: by finding and adapting the blur, or from an earlier run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.progress import Report
from adpdeblur.psf.estimate import Candidate, Estimate
from adpdeblur.psf.selection import Trials
from adpdeblur.restore.checking import is_checked
from adpdeblur.restore.fields import without_sharp_places
from adpdeblur.restore.finding import Search, find
from adpdeblur.restore.model import Findings, at_levels
from adpdeblur.restore.observing import Screening
from adpdeblur.restore.restoring import Problem, Steps, adapted, taken
from adpdeblur.restore.settings import Settings


class Measured(NamedTuple):
    whole: Observation  # as the judge sees it: with what was never blurred
    estimate: Estimate
    problems: list[Problem]  # of the chosen candidates


def seen_under(candidate: Candidate, whole: Observation, steps: Steps) -> Observation:
    """Without what this blur cannot have made."""
    if candidate.blur.is_rough or candidate.kind == "none":
        return whole
    return Screening(steps.solving.guard, steps.prior)(without_sharp_places(whole, candidate.field), candidate.blur)


def given_with_noise(problem: Problem) -> Candidate:
    """No proposal speaks for a given blur, but the noise that it leaves does."""
    candidate, small = problem.candidate, problem.reduction.small
    evidence = candidate.evidence._replace(noise=small.noise.sigma, is_processed=small.noise.processed)
    error, in_light = replace(candidate.error, mismatch=small.noise.mismatch), not small.curve.straight
    return replace(candidate, blur=problem.blur.to("cpu"), error=error, evidence=evidence, in_light=in_light)


def _rated(whole: Observation, estimate: Estimate, problems: list[Problem], steps: Steps) -> Measured:
    """The last check needs to know what a trial promised, also of a blur that no search has tried."""
    if estimate.chosen[0].expected_gain is not None or not is_checked(whole, estimate, steps.solving.guard):
        return Measured(whole, estimate, problems)
    first = problems[0].reduction
    trials = Trials(whole, replace(whole, weights=first.full.weights), first.factor, weakness=steps.prior.weakness)
    tried = trials.rated([given_with_noise(each) for each in problems])
    chosen = [replace(own, expected_gain=each.expected_gain) for own, each in zip(estimate.chosen, tried, strict=True)]
    return Measured(whole, replace(estimate, chosen=chosen, factor=first.factor), problems)


def measured(
    observation: Observation,
    kernel: np.ndarray | KernelField | None,
    box: Box | None,
    settings: Settings,
    steps: Steps,
    report: Report,
) -> Measured:
    """With a box, the blur is that of the box, and so one kernel unless it is given."""
    screening, plan = Screening(settings.guard, steps.prior), settings.part(Search, weakness=steps.prior.weakness)
    box = None if isinstance(kernel, KernelField) else box
    part = observation.part(box) if box else observation
    screened, estimate = find(part, kernel, replace(plan, vary="none") if box else plan, screening, report)
    whole, problems = replace(screened, weights=part.weights), []
    for each in estimate.chosen:
        is_screened = each.description is None and each.field is None  # with this very kernel
        problems.append(adapted(screened if is_screened else seen_under(each, whole, steps), each, steps, report))
    if box:
        whole = replace(observation, scale=whole.scale)
        problems = [each.on(seen_under(each.candidate, whole, steps), steps) for each in problems]
    return _rated(whole, estimate, problems, steps)


def reused(observation: Observation, findings: Findings, steps: Steps, report: Report) -> Measured:
    whole, problems = at_levels(observation, findings.levels), []
    fixed = replace(steps, learning=replace(steps.learning, method="fixed"))
    for each, model in zip(findings.estimate.chosen, findings.models, strict=True):
        if each.kind != "none" and (
            each.blur.kernel.dim() - 1 != whole.axes or len(each.blur.kernel) not in (1, whole.channels)
        ):
            raise InputError(
                "--reuse: that run's blur is for other axes or channels than this input has; search again."
            )
        seen = seen_under(each, whole, steps)
        problems.append(taken(seen, each, model, steps) if model else adapted(seen, each, fixed, report))
    return _rated(whole, findings.estimate, problems, steps)
