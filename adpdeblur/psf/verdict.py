"""From scored candidates to what the user is told."""

import math

import numpy as np

from adpdeblur.kernels import describe
from adpdeblur.psf import choice
from adpdeblur.psf.candidates import Candidate
from adpdeblur.psf.estimate import Description, Estimate, KernelError, Weighed, uniform
from adpdeblur.psf.full_size import at_full_size

_CONVINCING = 0.3  # confidence
_KERNEL_ERROR = 0.004  # as noise, for a kernel 20 px long whose evidence is 1
_FIRM = 100.0  # trails show a kernel better than the dim scene between them, which is all that MAID sees
# By the confidence. The zeros of a disk or a streak pin it down, so these earn trust sooner.
_MISMATCH_OTHERWISE = (0.7, 0.9), (1.0, 0.4)
_MISMATCH_BY_CONFIDENCE = dict.fromkeys(("disk", "streak"), ((0.5, 0.8), (1.0, 0.0)))
_MISMATCH_BY_CONFIDENCE |= dict.fromkeys(("none", "guess"), ((0.0, 1.0), (0.0, 0.0)))


def kernel_error(kind: str, confidence: float, noise_factor: float = 1.0, pictured: bool = False) -> KernelError:
    mismatch = float(np.interp(confidence, *_MISMATCH_BY_CONFIDENCE.get(kind, _MISMATCH_OTHERWISE)))
    return KernelError(noise_factor, mismatch, kind != "free-form", _FIRM if pictured else 1.0, kind == "free-form")


def unsearched(guess: np.ndarray | None, reason: str) -> Estimate:
    if guess is None:
        warning = f"{reason} to find its blur, so none is undone; if you know the blur, give it with --kernel"
        kernel, description = np.ones((1, 1)), Description("none", "no measurable blur", "identity")
    else:
        warning = f"{reason} to check the guess, so it is kept"
        kernel, description = guess, Description("guess", "the guess, unchecked")
    return Estimate(uniform(kernel), kernel_error(description.kind, 0), description, warnings=[warning], factor=1)


def verdict(outcome: choice.Choice, guess: np.ndarray | None, factor: int) -> Estimate:
    """The candidates are those of the picture shrunk by `factor`."""
    (ranking, confidence, in_light), best, candidates = outcome, outcome.best, outcome.candidates
    large = {each: at_full_size(each, guess, factor, rough=each is not best) for each in candidates}
    table = [
        Weighed(
            each.kind,
            large[each].spec,
            large[each].kernel.shape,
            each.misfit,
            score - ranking[0][0],
            each is best,
            each.trail_misfit,
        )
        for score, each in ranking
    ]
    noise_factor, chosen = _noise_factor(best, choice.evidence(best, candidates)), large[best]
    return Estimate(
        uniform(chosen.kernel),
        kernel_error(best.kind, confidence, noise_factor, outcome.is_pictured),
        Description(best.kind, _words(chosen), chosen.spec),
        confidence,
        table,
        _warnings(outcome),
        confidence / _CONVINCING if _is_risky(outcome) else 1.0,
        in_light,
        factor,
    )


def _is_risky(outcome: choice.Choice) -> bool:
    best = outcome.best
    return best.kind not in ("none", "guess") and outcome.confidence < _CONVINCING and max(best.kernel.shape) > 9


def _warnings(outcome: choice.Choice) -> list[str]:
    best, candidates = outcome.best, outcome.candidates
    if best.kind == "none":
        if any(each.kind == "guess" for each in candidates):
            return ["the picture shows neither the guessed blur nor another; to apply the guess anyway, use deblur"]
        if outcome.hints_at_blur:
            return ["no blur was convincing, so none is undone; try --region on a detailed part, or a --kernel guess"]
    elif _is_risky(outcome):
        return ["the blur is uncertain, so only part of it is undone; try --region on a detailed part"]
    elif outcome.confidence < _CONVINCING and "guess" not in best.kind:
        return ["only a slight, uncertain blur was found; if there is more, try --region or a --kernel guess"]
    return []


def _noise_factor(candidate: Candidate, evidence: float) -> float:
    """The kernel's error adds to the noise. It grows with the kernel's length and shrinks with the evidence."""
    length = candidate.length
    # The few numbers of a preset are known well, but a long real blur is seldom exactly of its shape.
    if candidate.kind in ("none", "guess") or not (candidate.kind == "free-form" or length > 25):
        return 1.0
    error = _KERNEL_ERROR * math.sqrt(length / 20) / max(evidence, 0.1)
    return min(3.0, math.hypot(1, error / candidate.fit.noise))


def _words(candidate: Candidate) -> str:
    shape, softness = candidate.fit.shape, candidate.softness
    softened = f", softened by a Gaussian of σ = {softness:g} px" if softness else ""
    match candidate.kind:
        case "none":
            return "no blur"
        case "guess":
            return "the guess was right"
        case "softened guess":
            return f"the guess{softened}"
        case "gaussian":
            return f"a Gaussian blur of σ = {softness:g} px"
        case "disk":
            aperture = f" in the shape of a {candidate.family}" if candidate.family not in ("", "disk") else ""
            return f"defocus of radius {shape[0]:.1f} px{aperture}{softened}"
        case "streak":
            return f"a streak {shape[0]:.1f} px long at {round(shape[1]) % 180}°{softened}"
    return f"camera shake or another irregular blur, {_outline(candidate.kernel)}"


def _outline(kernel: np.ndarray) -> str:
    described = describe(kernel)
    (along, across), angle = described["extent"], described["angle"]
    return f"about {along:.0f} × {across:.0f} px" + ("" if angle is None else f" at {round(angle) % 180}°")
