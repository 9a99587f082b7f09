"""The metrics of a restoration."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from adpdeblur.bilevel.outcome import History
from adpdeblur.compiled import library
from adpdeblur.estimate.observation import Observation
from adpdeblur.psf.estimate import Estimate, Weighed
from adpdeblur.restore.learning.plan import Learned
from adpdeblur.restore.scores import psnr_and_ssim
from adpdeblur.restore.tiling.finishing import Restored

_WORTH_A_WARNING, _MANY_LAMPS = 0.02, 0.003  # shares of the picture


def build_facts() -> dict[str, Any]:
    return {"compiled": library.LIBRARY is not None}


def noise_facts(observation: Observation) -> dict[str, Any]:
    noise, scale = observation.noise, observation.scale
    model: dict[str, Any] = {"kind": "white"}
    if noise.photons:
        gain, _, _, offset = noise.photons.in_file_numbers(scale)
        model = {"kind": "photon", "gain": float(f"{gain:.6g}"), "offset": offset if math.isfinite(offset) else None}
    return {"noise": noise.sigma * scale.span, "noise_processed": noise.processed, "noise_model": model}


def doubt_facts(observation: Observation, restored: Restored) -> dict[str, Any]:
    believed = observation.observed(observation.box) if restored.believed is None else restored.believed >= 128
    return {
        "doubted": 1 - np.count_nonzero(believed) / believed.size,
        "tone_curve": "srgb" if observation.scale.linear or not observation.curve.straight else "none",
    }


def ringing_warnings(restored: Restored, observation: Observation, searched: bool) -> list[str]:
    if restored.backed_off < _WORTH_A_WARNING:
        return []
    if observation.clipped(observation.box).mean() > _MANY_LAMPS:
        cause = "clipped lights magnify every error of the kernel"
    elif restored.backed_off < 0.5:
        cause = "the blur may be another there, so try --region on that part"
    else:
        cause = "the kernel is probably wrong, so try " + ("--region or a --kernel guess" if searched else "semiblind")
    return [f"{restored.backed_off:.0%} of the picture rang, and was restored more gently or left as it was; {cause}"]


def overflow_warnings(observation: Observation, after: np.ndarray) -> list[str]:
    """A point's light is gathered in far fewer pixels, which its number type may not hold."""
    if not observation.noise.photons or after.dtype.kind not in "iu":
        return []
    top = int(observation.scale.white or np.iinfo(after.dtype).max)
    if not (count := np.count_nonzero(after == top)):
        return []
    return [f"{count:,} restored pixels are clipped at {top}, which loses their light; use floats, as with --float"]


def _candidate_facts(candidate: Weighed) -> dict[str, Any]:
    return {
        "kind": candidate.kind,
        "spec": candidate.spec,
        "size": list(candidate.size),
        "misfit": round(candidate.misfit, 4),
        **({"trail_misfit": round(candidate.trail_misfit, 3)} if candidate.trail_misfit else {}),
        "score": round(candidate.score, 3),
        "chosen": candidate.chosen,
        **({} if candidate.vary == "none" else {"vary": candidate.vary}),
    }


def estimate_facts(estimate: Estimate) -> dict[str, Any]:
    facts: dict[str, Any] = {} if estimate.resized_by is None else {"resized_by": estimate.resized_by}
    if estimate.description:
        facts["found"] = asdict(estimate.description) | {"confidence": round(estimate.confidence, 3)}
        facts["candidates"] = [_candidate_facts(each) for each in estimate.candidates]
    if estimate.field:
        facts["field"] = {"kind": estimate.field.kind, "nodes": list(estimate.field.kernels.shape[:2])}
    return facts


def learning_facts(given: Tensor, learned: Learned, history: History) -> dict[str, Any]:
    kernel, entries = learned.blur.reported, history.entries
    growth = [new - old for new, old in zip(kernel.shape[1:], given.shape[1:], strict=True)]
    given = functional.pad(given, [more // 2 for more in reversed(growth) for _ in range(2)]).expand_as(kernel)
    return {
        "kernel": {
            "shape": [1, *kernel.shape[1:]][-max(kernel.dim() - 1, 2) :],  # a signal's is stored as one row
            "planes": len(kernel),
            "change": float((kernel - given).norm() / given.norm()),
        },
        "stop_reason": learned.stop.value,
        "certified": learned.certified,
        "upper_steps": max(len(entries) - 1, 0),
        "lower_iterations": history.lower_iterations,
        "cg_iterations": history.cg_iterations,
        "loss_initial": entries[0]["loss"] if entries else None,
        "loss_final": entries[-1]["loss"] if entries else None,
        "history": entries,
    }


def scores(image: np.ndarray, blurred: np.ndarray, reference: np.ndarray | None) -> dict[str, Any]:
    if reference is None:
        return {}
    values = *psnr_and_ssim(image, reference), *psnr_and_ssim(blurred, reference)
    return dict(zip(("psnr", "ssim", "psnr_input", "ssim_input"), values, strict=True))
