"""A stack from start to end: register, restore the sharpest frame, find and adapt all kernels, merge, solve, check."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.bilevel.problem import History
from adpdeblur.blind.blur_map import SMALLEST_PICTURE
from adpdeblur.blind.candidates import Candidate, Estimate, uniform
from adpdeblur.burst.kernels import (
    GUIDE_NOISE,
    Burst,
    Kernels,
    Window,
    coadd,
    common_kernel,
    find_kernels,
    gain_over_first,
    still,
)
from adpdeblur.burst.registration import Registered, register_frames
from adpdeblur.errors import InputError
from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.pyramid import downsample, upsample_kernel
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.fourier import outer
from adpdeblur.operators.threads import iterate_in_threads
from adpdeblur.pipeline import restore
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore import metrics
from adpdeblur.restore.judging import blend, judge_restorations
from adpdeblur.restore.model import Refinement
from adpdeblur.restore.multiscale import Pyramid
from adpdeblur.restore.refinement import UpperLevel
from adpdeblur.restore.result import Result
from adpdeblur.restore.runtime import computing
from adpdeblur.restore.setup import complete_settings
from adpdeblur.settings import Settings

# --- Coadds the whole picture, in overlapping tiles that each take the kernels of their own place.

_SIDE, _FADE = 400, 24  # of a tile at the most, and how far it fades into its neighbours


def _share(tile: Box, whole: Box) -> Tensor:
    """Over the tile with its fades. Those of all tiles sum to 1."""
    lines = []
    for first, last, end in zip(*tile, whole.stop, strict=True):
        places = torch.arange(max(first - _FADE, 0), min(last + _FADE, end)) + 0.5
        rising, falling = (((depth + _FADE) / (2 * _FADE)).clamp(0, 1) for depth in (places - first, last - places))
        lines.append((rising if first else 1 + 0 * rising) * (falling if last < end else 1))
    return outer(lines)


def merge_frames(burst: Burst, kernels: Kernels, kernel: Tensor, report: Report) -> tuple[Tensor, Tensor]:
    """Values (C, H, W) under `kernel`, and each frame's share of them."""
    whole, reach = burst.box, kernel.shape[-1] // 2
    counts = (max(-(-side // _SIDE), nodes) for side, nodes in zip(whole.shape, kernels.nodes.shape, strict=False))
    spans = (
        [(side * at // count, side * (at + 1) // count) for at in range(count)]
        for side, count in zip(whole.shape, counts, strict=True)
    )
    tiles = [Box(*zip(*each, strict=True)) for each in product(*spans)]

    def merge_part(tile: Box) -> tuple[Box, Tensor, Tensor]:
        kept, (own, weights) = tile.grow(_FADE).within(whole), kernels.at(tile.middle, whole.shape)
        crop = burst.crop(kept, 2 * reach)
        trust = still(crop.frames.mean(1), crop.known, own)
        values = coadd(crop.frames, trust * crop.inner(reach // 2), own, weights, kernel, crop.scene)
        inside = kept.inside(crop.box)
        return kept, _share(tile, whole) * values[:, *inside], weights * trust[:, *inside].mean((1, 2))

    values, used = torch.zeros(burst.alone.frame.channels, *whole.shape), torch.zeros(len(burst.frames))
    with iterate_in_threads(merge_part, tiles) as outcomes:
        for done, (box, part, weights) in enumerate(outcomes, 1):
            values[:, *box.slices] += part
            used += weights
            report(Progress("merging the frames", done, len(tiles)))
    return values, used / used.sum()


# --- A stack from start to end: register, restore the sharpest frame, find and adapt all kernels, merge, solve, check.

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


def _refine(burst: Burst, kernels: Kernels, small: Observation, upper: UpperLevel) -> tuple[Kernels, Refinement]:
    """On the window with the most detail. What is learned there is added at every node."""
    [box] = choose_textured_windows(small, (upper.settings.window or _ADAPTED_ON,) * 2, 1)
    given, weights = kernels.at(box.middle, burst.box.shape)
    if not upper.adapts:
        return kernels, Refinement(Uniform(given))
    upper.history.report(Progress("learning the kernels"))
    crop = burst.crop(box, given.shape[-1] // 2, grey=True)
    window = Window(crop, still(crop.frames[:, 0], crop.known, given), given, weights, burst.noise, GUIDE_NOISE[0])
    learned = window.refine(upper)
    return replace(kernels, nodes=kernels.nodes + (learned.blur.parameter.float() - given)), learned


def _solved(
    burst: Burst, kernels: Kernels, reference: Observation, settings: Settings, report: Report
) -> tuple[np.ndarray, Tensor]:
    """At the reference's own size. And each frame's share."""
    kernel, small = common_kernel(kernels.nodes, kernels.weights), downsample(reference, burst.factor)
    values, shares = merge_frames(burst, kernels, kernel, report)
    # All frames together tell at least as much as the reference did alone.
    most = burst.noise * gain_over_first(kernels.nodes, kernels.weights)
    noise = min(_MODEL_ERROR * kernels.misfit, most) if settings.noise is None else burst.noise * float(shares.norm())
    plain = {"method": "fixed", "guard": False, "linear": False, "vary": None, "noise_model": "white", "grain": 0}
    told = replace(settings, amount=1, noise=noise, shrink=False, **plain)  # type: ignore[arg-type]
    image = restore(values.permute(1, 2, 0).numpy(), kernel.double().numpy(), told, report=report).image
    del values
    return Pyramid(reference, small, burst.factor).from_values(torch.from_numpy(image).permute(2, 0, 1)), shares


def _alone(frame: Frame, settings: Settings, report: Report, header: Header) -> Result:
    def of_one(progress: Progress) -> None:
        report(replace(progress, stage=f"the sharpest frame: {progress.stage}", share=None))

    return restore(frame.pixels, None, settings, search=True, mask=frame.mask, report=of_one, header=header)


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


def stack_frames(
    frames: Sequence[Frame], settings: Settings, report: Report = silent, header: Header = NO_HEADER
) -> Result:
    """Its kernel is (frames, h, w), with zeros for one that was left out."""
    _check_alike(frames)
    report(Progress("registering the frames"))
    with computing(settings.threads):
        can_register = len(frames) > 1 and min(frames[0].pixels.shape[:2]) >= 2 * SMALLEST_PICTURE
        first = _observed(frames[0])
        laid = (
            register_frames([_observed(each, first.scale) for each in frames])
            if can_register
            else {0: Registered.itself(first)}
        )
        why = "shows another scene, or too little of this one" if can_register else "is too small to register"
        order, left_out = list(laid), {at: why for at in range(len(frames)) if at not in laid}
        own = frames[order[0]]
        if len(laid) == 1:
            alone = _alone(own, settings, report, header)
            kernel = np.atleast_3d(alone.kernel).mean(2)[None]
            return _with_frames(replace(alone, kernel=kernel), frames, order, [1.0], left_out)

        alone = _alone(own, replace(settings, amount=1, grain=0), report, header)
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
        settings = complete_settings(settings)
        prior = make_prior(settings)
        first_kernels = find_kernels(burst, prior.with_settings(guide="shallow").for_coarse_solve(), report)
        kernels, learned = _refine(
            burst, first_kernels, downsample(reference, factor), UpperLevel(prior, History(report))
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
            check = judge_restorations(seen, [image], Estimate([promised], factor=factor), [False])
            image = blend(fallback, [image], check.weights, 1)
            facts |= {"expected_gain": round(check.expected_gain, 2), "confidence": round(check.confidence, 3)}
        image = blend(reference.pixels, [image], None, settings.amount)
        given, middle = (each.at(burst.box.middle, burst.box.shape)[0].double() for each in (first_kernels, kernels))
        facts |= metrics.refinement_facts(given, replace(learned, blur=Uniform(middle)))
        middle = middle if factor == 1 else upsample_kernel(middle, factor)
    left_out |= {
        at: "is too blurred, or no kernel explains it" for at, share in zip(order, shares, strict=True) if not share
    }
    result = Result(image.reshape(own.pixels.shape), (middle / middle.sum((1, 2), keepdim=True)).numpy(), facts)
    return _with_frames(result, frames, order, shares.tolist(), left_out)
