"""From scored candidates to what the user is told."""

import math

import numpy as np

from adpdeblur.estimate.blur.candidates import Candidate
from adpdeblur.estimate.blur.choice import ranked
from adpdeblur.estimate.blur.finding import Finding
from adpdeblur.kernels import describe

_CONVINCING = 0.25  # the fall in log(misfit) from that of no blur
_NOISE_FACTORS = {"none": 1.0, "guess": 1.0, "free-form": 1.2}


def unsearched(guess: np.ndarray | None, reason: str) -> Finding:
    if guess is None:
        warning = f"{reason} to find its blur, so none is undone; if you know the blur, give it with --kernel"
        return Finding(np.ones((1, 1)), "no measurable blur", "identity", "none", warnings=[warning])
    return Finding(
        guess, "the guess, unchecked", None, "guess", warnings=[f"{reason} to check the guess, so it is kept"]
    )


def verdict(candidates: list[Candidate], guessed: bool) -> Finding:
    ranking = ranked(candidates)
    (lowest, best), sharp = ranking[0], next(each for each in candidates if each.kind == "none")
    evidence = math.log(sharp.misfit / best.misfit)
    noise_factor, warnings = _NOISE_FACTORS.get(best.kind, 1.0), []
    if best is sharp and guessed:
        warnings.append("the picture shows neither the guessed blur nor another; to apply the guess anyway, use deblur")
    elif best is sharp and min(each.misfit for each in candidates) < 0.9 * sharp.misfit:
        warnings.append(
            "no blur was convincing, so none is undone; try --region on a detailed part, or a --kernel guess"
        )
    elif best.kind not in ("none", "guess") and evidence < _CONVINCING and max(best.kernel.shape) > 9:
        warnings.append("the blur is uncertain, so the picture is restored gently; try --region on a detailed part")
        noise_factor *= 1.5
    table = [
        {
            "kind": each.kind,
            "spec": each.spec,
            "size": list(each.kernel.shape),
            "misfit": round(each.misfit, 4),
            "score": round(score - lowest, 3),
        }
        for score, each in ranking
    ]
    return Finding(best.kernel, _words(best), best.spec, best.kind, table, noise_factor, warnings)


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
            return f"defocus of radius {shape[0]:.1f} px{softened}"
        case "streak":
            return f"a streak {shape[0]:.1f} px long at {round(shape[1]) % 180}°{softened}"
    return f"camera shake or another irregular blur: {describe(candidate.kernel)['phrase'].removeprefix('a blur of ')}"
