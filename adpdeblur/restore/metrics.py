"""The metrics of a restoration."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from adpdeblur import compiled
from adpdeblur.blind.candidates import Candidate, Estimate, Point, join_words
from adpdeblur.blind.rules import SURE
from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.observation import Observation
from adpdeblur.restore.deconvolution import Restored
from adpdeblur.restore.judging import Judgement
from adpdeblur.restore.model import ForwardModel, Refinement
from adpdeblur.restore.residual import Misses

_WORTH_A_WARNING, _MUCH_CLIPPED = 0.03, 0.003  # shares of the picture
_LEAST_WEIGHT = 128  # of 255; a pixel with a lower data weight counts as `doubted`


def build_facts() -> dict[str, Any]:
    return {"compiled": compiled.is_loaded()}


def noise_facts(observation: Observation) -> dict[str, Any]:
    noise, scale = observation.noise, observation.scale
    sigma, model = noise.sigma, dict[str, Any](kind="white")
    if noise.photons:
        sigma, photons = noise.photons.variance**0.5, noise.photons.in_file_numbers(scale)
        offset = photons.offset if math.isfinite(photons.offset) else None
        model = {"kind": "photon", "gain": float(f"{photons.gain:.6g}"), "offset": offset}
    if observation.has_variance:
        model = {"kind": "variance"}
    return {"noise": sigma * scale.span, "noise_processed": noise.processed, "noise_model": model}


def outcome_facts(
    estimate: Estimate, judged: str | None, model: ForwardModel, restorations: list[Restored]
) -> dict[str, Any]:
    """Measured data are held against their residual. A photograph has the outcome that was `judged`, if any."""
    if restorations and model.pyramid.full.is_measured:
        return _residual_facts(model, restorations[0].misses)
    if judged == "unchanged" or estimate.chosen[0].kind == "none":
        return {"outcome": "sharp" if estimate.verdict == "sharp" else "unchanged"}
    return {"outcome": judged}


def _residual_facts(model: ForwardModel, misses: Misses | None) -> dict[str, Any]:
    outcome = "restored" if model.narrowed_to == 1 else "partly" if model.narrowed_to else "unchanged"
    return {
        "outcome": "unchanged" if model.candidate.kind == "none" else outcome,  # that none was found proves little
        "residual": misses and {"chi2": round(misses.chi2, 3), "unexplained": round(misses.unexplained, 4)},
        **({} if model.narrowed_to == 1 else {"narrowed_to": round(model.narrowed_to, 2)}),
    }


def check_warnings(model: ForwardModel) -> list[str]:
    is_given = model.candidate.description is None
    remedy = "check its kind, its size and the pixel size" if is_given else "give it with --kernel if you know it"
    if not model.narrowed_to:
        return [f"the data contradict this PSF, so they come back as they were; {remedy}"]
    if model.narrowed_to < 1 and is_given:
        return [
            f"the data are sharper than this PSF allows, so {model.narrowed_to:.0%} of its width was undone; {remedy}"
        ]
    return []


def doubt_facts(observation: Observation, beliefs: np.ndarray | None) -> dict[str, Any]:
    is_used = observation.observed(observation.box) if beliefs is None else beliefs >= _LEAST_WEIGHT
    return {
        "doubted": 1 - np.count_nonzero(is_used) / is_used.size,
        "tone_curve": "srgb" if observation.scale.linear or not observation.curve.straight else "none",
    }


def withheld_facts(estimate: Estimate) -> dict[str, Any]:
    """For a result that was not used: the number for `--candidate`, unless its kernel was given."""
    first = estimate.chosen[0]
    return {"withheld": (estimate.candidates or estimate.chosen).index(first) + 1} if first.description else {}


def judge_warnings(
    estimate: Estimate, judgement: Judgement | None, observation: Observation, in_a_box: bool, is_withheld: bool
) -> list[str]:
    first = estimate.chosen[0]
    remedy = (
        "try --find-in on the part that matters" if first.description else "leave out --kernel to search for the blur"
    )
    remedy = "try another box for --find-in, or none" if in_a_box else remedy
    if first.kind == "none" and estimate.verdict == "blurred":
        return [f"the picture is blurred, but no blur that was tried improves it; {remedy}"]
    if judgement is None:
        return []
    if is_withheld and first.description is None:
        return ["the picture is sharp, and this kernel would only smooth it; give --noise to apply it all the same"]
    if is_withheld:
        number = withheld_facts(estimate)["withheld"]
        return [f"the result was not clearly better than the input; see it with --candidate {number}, or {remedy}"]
    if judgement.taken_back >= _WORTH_A_WARNING:
        if observation.clipped(observation.box).mean() > _MUCH_CLIPPED:
            cause = "clipped lights magnify every error of the kernel"
        else:
            cause = f"the blur is {'another there' if judgement.taken_back < 0.5 else 'probably another'}, so {remedy}"
        return [
            f"in {judgement.taken_back:.0%} of the picture the result was worse than the input, "
            f"and was taken back; {cause}"
        ]
    if 0 < judgement.confidence < SURE and estimate.verdict != "sharp":
        return [f"the result may be no better than the input; look at it, or {remedy}"]
    return []


def _candidate_facts(candidate: Candidate, estimate: Estimate) -> dict[str, Any]:
    assert candidate.description is not None
    evidence, best = candidate.evidence, estimate.candidates[0]
    gain = candidate.expected_gain if estimate.factor else None
    return {
        "kind": candidate.kind,
        "words": candidate.description.words,
        "spec": candidate.description.spec,
        "size": list(candidate.blur.kernel.shape[1:]),
        "misfit": evidence.misfit and round(evidence.misfit, 4),
        **({"trail_misfit": round(evidence.trail_misfit, 3)} if evidence.trail_misfit else {}),
        "expected_gain": gain and round(gain, 2),
        "score": round(
            best.evidence.log_ratio - evidence.log_ratio if gain is None else abs((best.expected_gain or 0) - gain), 3
        ),
        "chosen": candidate in estimate.chosen,
        **({} if candidate.vary == "none" else {"vary": candidate.vary}),
    }


def _point_facts(point: Point) -> dict[str, Any]:
    place = {axis: round(at, 2) for axis, at in zip("xyz", reversed(point.place), strict=False)}
    return place | {"fwhm": round(point.fwhm, 2), "height": float(f"{point.height:.4g}"), "used": point.used}


def estimate_facts(
    estimate: Estimate, leader: int, judgement: Judgement | None, field: KernelField | None
) -> dict[str, Any]:
    """`leader` is the one of the chosen that has the largest share."""
    chosen = estimate.chosen[leader]
    gain, confidence = (0.0, 0.0) if chosen.kind == "none" else (None, None)
    if judgement:
        gain, confidence = round(judgement.expected_gain, 2), round(judgement.confidence, 3)
    facts: dict[str, Any] = {"expected_gain": gain, "confidence": confidence, "verdict": estimate.verdict}
    if estimate.resized_by is not None:
        facts["resized_by"] = estimate.resized_by
    if chosen.description:
        used = (
            (each for each, share in zip(estimate.chosen, judgement.used, strict=True) if share > 0.25)
            if judgement
            else ()
        )
        others = (each.description.words for each in used if each.description)
        words = join_words(list(dict.fromkeys([chosen.description.words, *others])))
        vary = field.kind if field else "none"
        facts["found"] = asdict(chosen.description) | {"words": words, "vary": vary, "confidence": confidence}
        facts["candidates"] = [_candidate_facts(each, estimate) for each in estimate.candidates]
    if estimate.points:
        facts["points"] = [_point_facts(point) for point in estimate.points]
    if field:
        facts["field"] = {"kind": field.kind, "nodes": list(field.kernels.shape[:2])}
        facts["field"] |= {} if field.layers is None else {"layers": len(field.layers)}
    return facts


def refinement_facts(given: Tensor, refinement: Refinement) -> dict[str, Any]:
    """`given` is the kernel that it started from, on the same grid as its own."""
    history = refinement.history
    kernel, entries = refinement.blur.reported, history.entries
    growth = [new - old for new, old in zip(kernel.shape[1:], given.shape[1:], strict=True)]
    given = functional.pad(given, [more // 2 for more in reversed(growth) for _ in range(2)]).expand_as(kernel)
    return {
        "kernel": {
            "shape": [1, *kernel.shape[1:]][-max(kernel.dim() - 1, 2) :],  # a signal's is stored as one row
            "planes": len(kernel),
            "change": float((kernel - given).norm() / given.norm()),
        },
        "stop_reason": refinement.stop.value,
        "certified": refinement.certified,
        "upper_steps": max(len(entries) - 1, 0),
        "lower_iterations": history.lower_iterations,
        "cg_iterations": history.cg_iterations,
        "loss_initial": entries[0]["loss"] if entries else None,
        "loss_final": entries[-1]["loss"] if entries else None,
        "history": entries,
    }
