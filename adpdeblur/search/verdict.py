"""From scored candidates to what the user is told."""

import math

import numpy as np

from adpdeblur.kernels import describe
from adpdeblur.search import choice
from adpdeblur.search.candidates import Candidate
from adpdeblur.search.finding import Finding
from adpdeblur.search.full_size import at_full_size

_CONVINCING = 0.3  # confidence
_KERNEL_ERROR = 0.004  # as noise, for a kernel 20 px long whose evidence is 1


def unsearched(guess: np.ndarray | None, reason: str) -> Finding:
    if guess is None:
        warning = f"{reason} to find its blur, so none is undone; if you know the blur, give it with --kernel"
        return Finding(np.ones((1, 1)), "no measurable blur", "identity", "none", warnings=[warning])
    return Finding(
        guess, "the guess, unchecked", None, "guess", warnings=[f"{reason} to check the guess, so it is kept"]
    )


def verdict(outcome: choice.Choice, guess: np.ndarray | None, factor: int) -> Finding:
    """The candidates are those of the picture shrunk by `factor`."""
    (ranking, confidence, in_light), best, candidates = outcome, outcome.best, outcome.candidates
    large = {each: at_full_size(each, guess, factor, rough=each is not best) for each in candidates}
    table = [
        {
            "kind": each.kind,
            "spec": large[each].spec,
            "size": list(large[each].kernel.shape),
            "misfit": round(each.misfit, 4),
            **({"trail_misfit": round(each.trail_misfit, 3)} if each.trail_misfit else {}),
            "score": round(score - ranking[0][0], 3),
            "chosen": each is best,
        }
        for score, each in ranking
    ]
    noise_factor = _noise_factor(best, choice.evidence(best, candidates))
    share = confidence / _CONVINCING if _is_risky(outcome) else 1.0
    chosen, warnings = large[best], _warnings(outcome)
    return Finding(
        chosen.kernel,
        _words(chosen),
        chosen.spec,
        best.kind,
        table,
        noise_factor,
        factor,
        warnings,
        confidence,
        share,
        in_light,
        outcome.is_pictured,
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
