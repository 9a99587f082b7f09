"""Stacks photographs: the frames are coadded under their own kernels, restored as one picture, and checked."""

from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.burst.check import judge_stack, spread_glare, weigh_denoised, weigh_reference, weigh_sharper
from adpdeblur.burst.frames import Burst, Frame, Stacked, taper_box
from adpdeblur.burst.kernels import Kernels, find_kernels
from adpdeblur.burst.merging import accumulate, coadd, find_still, gain_over_reference
from adpdeblur.burst.registration import Registered
from adpdeblur.formats.header import Header
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Observation, Scale, round_to_type
from adpdeblur.observation.pyramid import downsample, upsample_kernel
from adpdeblur.operators.fourier import outer
from adpdeblur.operators.threads import iterate_in_threads
from adpdeblur.pipeline import restore
from adpdeblur.progress import Progress, Report
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore.judging import blend
from adpdeblur.restore.multiscale import Pyramid
from adpdeblur.restore.result import Result
from adpdeblur.restore.setup import complete_settings
from adpdeblur.settings import Settings

_TILE, _FADE = 400, 24  # px: a tile's side at the most, and how far it fades into its neighbours
_MODEL_ERROR = 2.5  # times the misfit, which shows only the errors that the frames do not share
_WORTH_A_WARNING = 0.25  # of the picture
_OF_THE_REFERENCE = ("verdict", "noise", "tone_curve", "shrunk_by")  # metrics


class _Merged(NamedTuple):
    """In working values, at the size at which the burst is merged."""

    coadded: Tensor  # (C, H, W), under the common kernel
    plain: Tensor  # (C, H, W), which needed no kernel
    glare: Tensor  # (1, H, W): 1 where the reference has the streak of a saturated highlight
    weights: Tensor  # (frames,)


def stack_photographs(
    frames: list[Registered], own: Frame, header: Header, settings: Settings, report: Report
) -> Stacked:
    """The first of the `frames` is the reference, and `own` is that as it was given."""
    in_full = replace(settings, amount=1)
    alone = _restore_alone(own, header, in_full, report)

    # The frames are merged as the reference was restored: in light if it showed a tone curve, and at its size.
    pixels, factor = with_channels(own.pixels), alone.metrics["shrunk_by"]
    scale = Scale.of(pixels, linear=alone.metrics["tone_curve"] == "srgb", seen=own.mask)
    reference = Observation(pixels, scale, own.mask)
    burst = Burst(
        frames=[replace(frame, scale=scale) for frame in frames],
        scene=Registered.itself(replace(reference, pixels=with_channels(alone.image))),
        factor=factor,
        noise=alone.metrics["noise"] / scale.span / factor,
    )
    prior = make_prior(complete_settings(settings)).with_settings(guide="shallow").for_coarse_solve()
    kernels = find_kernels(burst, prior, report)
    merged = _merge_tiles(burst, kernels, report)
    if kernels.are_alike:
        result, stack = _restore_plain(merged, scale, header, in_full, report)
    else:
        result, stack = _restore_coadded(merged, burst, kernels, in_full, report)

    pyramid = Pyramid(reference, downsample(reference, factor), factor)
    metrics = result.metrics | {key: alone.metrics[key] for key in _OF_THE_REFERENCE}
    if settings.guard:
        report(Progress("checking the stack"))
        image, facts = _check(stack, result.kernel, merged, burst, kernels, pyramid, alone.metrics["expected_gain"])
        metrics |= facts
    else:
        image = pyramid.from_values(stack)
    image = blend(pixels, [image], None, settings.amount).reshape(own.pixels.shape)

    middle = kernels.at(burst.box.middle, burst.box.shape)[0].double()
    middle = middle if factor == 1 else upsample_kernel(middle, factor).clamp(min=0)
    middle /= middle.sum((1, 2), keepdim=True)
    return Stacked(Result(image, middle.numpy(), metrics), merged.weights.tolist())


def _restore_alone(own: Frame, header: Header, settings: Settings, report: Report) -> Result:
    def report_as_reference(progress: Progress) -> None:
        report(replace(progress, stage=f"the reference: {progress.stage}", share=None))

    settings = replace(settings, grain=0)
    return restore(own.pixels, None, settings, search=True, mask=own.mask, header=header, report=report_as_reference)


def _restore_plain(
    merged: _Merged, scale: Scale, header: Header, settings: Settings, report: Report
) -> tuple[Result, Tensor]:
    """Frames under one blur are one picture with less noise, in which the pipeline searches for that blur."""
    pixels = round_to_type(scale.from_unit(merged.plain.permute(1, 2, 0).numpy()), scale.dtype)
    noise = settings.noise and settings.noise * float(merged.weights.norm())
    settings = replace(settings, noise=noise, noise_model="white")
    result = restore(pixels, None, settings, search=True, header=header, report=report)
    return result, torch.from_numpy(scale.to_unit(result.image)).permute(2, 0, 1)


def _restore_coadded(
    merged: _Merged, burst: Burst, kernels: Kernels, settings: Settings, report: Report
) -> tuple[Result, Tensor]:
    """The pipeline's result under the common kernel, and that in working values.

    Its guard is off, since that would fall back on the coadded picture, which is softer than the reference.
    """
    averaging = float(merged.weights.norm())
    noise = burst.noise * averaging
    if settings.noise is None:
        model_error = _MODEL_ERROR * len(merged.coadded) ** 0.5 * kernels.misfit
        # All frames together tell at least as much as the reference did alone.
        most = burst.noise * gain_over_reference(kernels.nodes, kernels.weights)
        noise = max(min(model_error, most), kernels.noise * averaging)
    settings = replace(settings, noise=noise, noise_model="white", guard=False, linear=False, vary="none", shrink=False)
    kernel = kernels.common.double().numpy()
    result = restore(merged.coadded.permute(1, 2, 0).numpy(), kernel, settings, report=report)
    # The frames have added nothing along the rim, where the reference would only be restored a second time.
    inner = taper_box(burst.box, burst.box, len(kernel) // 4)
    return result, torch.from_numpy(result.image).permute(2, 0, 1).lerp_(burst.scene_values, 1 - inner)


def _check(
    stack: Tensor, kernel: np.ndarray, merged: _Merged, burst: Burst, kernels: Kernels, pyramid: Pyramid, gain: float
) -> tuple[np.ndarray, dict[str, Any]]:
    """The picture at full size, with what stands in where the `stack` fails; and the metrics of that.

    `kernel` is the one that it was restored under, and `gain` what was expected of the reference alone.
    The `stack` is written over.
    """
    size, scene = kernels.nodes.shape[-1], burst.scene_values
    untouched = pyramid.small.read_filled()
    of_reference = weigh_sharper(stack, untouched, burst.highlights, size)
    if not kernels.are_alike:
        explains = weigh_reference(stack, scene, merged.coadded, np.atleast_3d(kernel).mean(2))
        of_reference = of_reference.maximum(explains).maximum(spread_glare(merged.glare, size))
    stack.lerp_(scene, of_reference)
    of_plain = weigh_sharper(stack, merged.plain, burst.highlights, size)
    stack.lerp_(merged.plain, of_plain)
    trusted = weigh_denoised(stack, untouched, merged.plain)
    del untouched  # a large picture needs the room
    image = pyramid.from_values(stack)

    judgement = judge_stack(pyramid, image, gain, trusted)
    image = blend(burst.scene.frame.pixels, [image], judgement.weights, 1)
    fallback = 1 - float(((1 - of_reference) * (1 - of_plain)).mean()) * (1 - judgement.taken_back)
    warnings = []
    if fallback >= _WORTH_A_WARNING:
        warnings.append(
            f"in {fallback:.0%} of the picture the stack was no better than the reference or a plain merge, which "
            "stands in there; the scene may have moved, or have clipped lights or several depths"
        )
    return image, {
        "warnings": warnings,
        "fallback": round(fallback, 4),
        "expected_gain": round(judgement.expected_gain, 2),
        "confidence": round(judgement.confidence, 3),
    }


def _merge_tiles(burst: Burst, kernels: Kernels, report: Report) -> _Merged:
    """Merges the whole picture, in overlapping tiles that each take the kernels of their own place."""
    kernel = kernels.common
    whole, reach = burst.box, len(kernel) // 2
    spans = []
    for side, nodes in zip(whole.shape, kernels.nodes.shape[:2], strict=True):
        count = max(-(-side // _TILE), nodes)
        spans.append(list(pairwise(side * index // count for index in range(count + 1))))
    tiles = [Box((top, left), (bottom, right)) for (top, bottom), (left, right) in product(*spans)]

    def merge_tile(tile: Box) -> tuple[Box, _Merged]:
        kept = tile.grow(_FADE).within(whole)
        own, weights = kernels.at(tile.middle, whole.shape)
        crop = burst.crop(kept, 2 * reach)
        still = find_still(crop, own)
        taper = crop.taper(reach // 2)
        coadded = coadd(crop.frames, still * taper, own, weights, kernel, crop.scene)
        plain = accumulate(crop.frames, still * (weights > 0)[:, None, None], taper)
        inside, fade = kept.inside(crop.box), _fade(tile, whole)
        used = weights * still[:, *inside].mean((1, 2))
        glare = crop.known[:1] - still[:1]
        return kept, _Merged(fade * coadded[:, *inside], fade * plain[:, *inside], fade * glare[:, *inside], used)

    coadded, plain = torch.zeros(2, burst.scene.frame.channels, *whole.shape)
    glare = torch.zeros(1, *whole.shape)
    weights = torch.zeros(len(burst.frames))
    with iterate_in_threads(merge_tile, tiles) as parts:
        for done, (box, part) in enumerate(parts, 1):
            coadded[:, *box.slices] += part.coadded
            plain[:, *box.slices] += part.plain
            glare[:, *box.slices] += part.glare
            weights += part.weights
            report(Progress("merging the frames", done, len(tiles)))
    return _Merged(coadded, plain, glare, weights / weights.sum())


def _fade(tile: Box, whole: Box) -> Tensor:
    """Blend weights over the tile with its fades. Those of all tiles sum to 1."""
    lines = []
    for first, last, end in zip(tile.start, tile.stop, whole.stop, strict=True):
        places = torch.arange(max(first - _FADE, 0), min(last + _FADE, end)) + 0.5
        line = torch.ones_like(places)
        if first > 0:
            line *= ((places - first + _FADE) / (2 * _FADE)).clamp(0, 1)
        if last < end:
            line *= ((last - places + _FADE) / (2 * _FADE)).clamp(0, 1)
        lines.append(line)
    return outer(lines)
