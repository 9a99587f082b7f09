"""A stack from start to end: register, restore the sharpest frame, find and adapt all kernels, merge, solve, check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.burst.coadding import common_kernel, gain_over_first, still
from adpdeblur.burst.frames import Burst
from adpdeblur.burst.kernels import GUIDE_NOISE, Kernels, find_kernels
from adpdeblur.burst.merging import merged
from adpdeblur.burst.registering import Registered, registered_frames
from adpdeblur.burst.windows import Window
from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import enlarged_kernel, shrunk
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.operators.blur import Uniform
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.psf.estimate import Candidate, Estimate, uniform
from adpdeblur.psf.reading import SMALLEST_PICTURE
from adpdeblur.restore import metrics
from adpdeblur.restore.blending import blended
from adpdeblur.restore.checking import checked
from adpdeblur.restore.hardware import computing
from adpdeblur.restore.layout import with_channels
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.pipeline import restore
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.reduction import Reduction
from adpdeblur.restore.result import Result
from adpdeblur.restore.setting_up import prepared
from adpdeblur.restore.settings import Settings

_ADAPTED_ON = 112  # px, the side of the window
_MODEL_ERROR = 2.5  # times the misfit, which shows only the errors that the frames do not share
_OF_ALL_FRAMES = 2.0  # dB, which the judge is told to expect beyond one frame's gain


class Frame(NamedTuple):
    name: str  # as messages call it
    pixels: np.ndarray
    mask: np.ndarray | None = None


def _check_alike(frames: Sequence[Frame]) -> None:
    def words(frame: Frame) -> str:
        height, width, channels = with_channels(frame.pixels).shape
        return f"{width}×{height} with {channels} channel{'s' * (channels > 1)}"

    for frame in frames:
        if frame.pixels.ndim == 1:
            raise InputError(f"{frame.name}: is a 1D signal; give pictures, or use deblur")
        if words(frame) != words(frames[0]):
            raise InputError(
                f"{frame.name} is {words(frame)}, and {frames[0].name} {words(frames[0])}; give frames of one size"
            )


def _observed(frame: Frame, like: Scale | None = None) -> Observation:
    pixels = with_channels(frame.pixels)
    scale = replace(like, dtype=pixels.dtype) if like else Scale.of(pixels, seen=frame.mask)
    return Observation(pixels, scale, frame.mask)


def _adapted(
    burst: Burst, kernels: Kernels, small: Observation, prior: Prior, plan: Learning, history: History
) -> tuple[Kernels, Learned]:
    """On the window with the most detail. What is learned there is added at every node."""
    [box] = textured_windows(small, (plan.window or _ADAPTED_ON,) * 2, 1)
    given, weights = kernels.at(box.middle, burst.box.shape)
    if not plan.adapts:
        return kernels, Learned(Uniform(given), Stop.FIXED, False, None)
    history.report(Progress("learning the kernels"))
    crop = burst.crop(box, given.shape[-1] // 2, grey=True)
    window = Window(crop, still(crop.frames[:, 0], crop.known, given), given, weights, burst.noise, GUIDE_NOISE[0])
    learned = window.adapted(prior, plan, history)
    return replace(kernels, nodes=kernels.nodes + (learned.blur.parameter.float() - given)), learned


def _solved(
    burst: Burst, kernels: Kernels, reference: Observation, settings: Settings, report: Report
) -> tuple[np.ndarray, Tensor]:
    """At the reference's own size. And each frame's share."""
    kernel, small = common_kernel(kernels.nodes, kernels.weights), shrunk(reference, burst.factor)
    values, shares = merged(burst, kernels, kernel, report)
    # All frames together tell at least as much as the reference did alone.
    most = burst.noise * gain_over_first(kernels.nodes, kernels.weights)
    noise = min(_MODEL_ERROR * kernels.misfit, most) if settings.noise is None else burst.noise * float(shares.norm())
    plain = {"method": "fixed", "guard": False, "linear": False, "vary": None, "noise_model": "white", "grain": 0}
    told = replace(settings, amount=1, noise=noise, shrink=False, **plain)  # type: ignore[arg-type]
    image = restore(values.permute(1, 2, 0).numpy(), kernel.double().numpy(), told, report=report).image
    del values
    return Reduction(reference, small, burst.factor).from_values(torch.from_numpy(image).permute(2, 0, 1)), shares


def _alone(frame: Frame, settings: Settings, report: Report, told: dict[str, Any]) -> Result:
    def of_one(progress: Progress) -> None:
        report(replace(progress, stage=f"the sharpest frame: {progress.stage}", share=None))

    return restore(frame.pixels, None, settings, search=True, mask=frame.mask, report=of_one, **told)


def _with_frames(
    result: Result, frames: Sequence[Frame], order: list[int], shares: list[float], left_out: dict[int, str]
) -> Result:
    """`order` has the numbers of the frames that the kernels and the shares belong to, with the reference first."""
    weights = dict(zip(order, shares, strict=True))
    kernels = np.zeros((len(frames), *result.kernel.shape[1:]))
    kernels[order] = result.kernel
    kernels[list(left_out)] = 0
    result.metrics["reference_frame"] = order[0] + 1
    result.metrics["frames"] = [
        {"weight": round(weights.get(at, 0.0), 4), "left_out": left_out.get(at)} for at in range(len(frames))
    ]
    result.metrics["warnings"][:0] = [
        f"{frames[at].name} is left out: it {why}" for at, why in sorted(left_out.items())
    ]
    return replace(result, kernel=kernels)


def stacked(frames: Sequence[Frame], settings: Settings, report: Report = silent, **told: Any) -> Result:
    """Its kernel is (frames, h, w), with zeros for one that was left out. `told` is as for `restore`."""
    _check_alike(frames)
    report(Progress("registering the frames"))
    with computing(settings.threads):
        can_register = len(frames) > 1 and min(frames[0].pixels.shape[:2]) >= 2 * SMALLEST_PICTURE
        first = _observed(frames[0])
        laid = (
            registered_frames([_observed(each, first.scale) for each in frames])
            if can_register
            else {0: Registered.itself(first)}
        )
        why = "shows another scene, or too little of this one" if can_register else "is too small to register"
        order, left_out = list(laid), {at: why for at in range(len(frames)) if at not in laid}
        own = frames[order[0]]
        if len(laid) == 1:
            alone = _alone(own, settings, report, told)
            kernel = np.atleast_3d(alone.kernel).mean(2)[None]
            return _with_frames(replace(alone, kernel=kernel), frames, order, [1.0], left_out)

        alone = _alone(own, replace(settings, amount=1, grain=0), report, told)
        reference = replace(
            laid[order[0]].frame,
            scale=Scale.of(with_channels(own.pixels), alone.metrics["tone_curve"] == "srgb", seen=own.mask),
        )
        fallback, factor = with_channels(alone.image), alone.metrics["shrunk_by"]
        burst = Burst(
            [replace(each, scale=reference.scale) for each in laid.values()],
            Registered.itself(replace(reference, pixels=fallback)),
            factor,
            alone.metrics["noise"] / reference.scale.span / factor,
        )
        (settings, prior), history = prepared(settings), History(report)
        first_kernels = find_kernels(burst, prepared(replace(settings, guide="shallow"))[1].for_coarse_solve(), report)
        plan = settings.part(Learning)
        kernels, learned = _adapted(
            burst, first_kernels, shrunk(reference, factor), prior.for_learning(), plan, history
        )
        image, shares = _solved(burst, kernels, reference, settings, report)
        facts = {
            key: alone.metrics[key]
            for key in ("verdict", "noise", "tone_curve", "shrunk_by", "regulariser", "compiled")
        }
        facts |= {"warnings": [], "expected_gain": None, "confidence": None}
        if settings.guard:  # where the judge finds fault with the stack, the sharpest frame stands in
            promised = Candidate(
                uniform(np.ones((1, 1))), expected_gain=alone.metrics["expected_gain"] + _OF_ALL_FRAMES
            )
            seen = replace(reference, scale=Scale.of(reference.pixels, seen=own.mask))
            check = checked(seen, [image], Estimate([promised], factor=factor), [False], report)
            image = blended(fallback, [image], check.shares, 1)
            facts |= {"expected_gain": round(check.expected_gain, 2), "confidence": round(check.confidence, 3)}
        image = blended(reference.pixels, [image], None, settings.amount)
        given, middle = (each.at(burst.box.middle, burst.box.shape)[0].double() for each in (first_kernels, kernels))
        facts |= metrics.learning_facts(given, learned._replace(blur=Uniform(middle)), history)
        middle = middle if factor == 1 else enlarged_kernel(middle, factor)
    left_out |= {
        at: "is too blurred, or no kernel explains it" for at, share in zip(order, shares, strict=True) if not share
    }
    result = Result(image.reshape(own.pixels.shape), (middle / middle.sum((1, 2), keepdim=True)).numpy(), facts)
    return _with_frames(result, frames, order, shares.tolist(), left_out)
