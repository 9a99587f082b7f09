"""A stack from start to end: register the frames, merge them into one picture, restore that, and check it.

Every restoration here is a call of the pipeline, so a stack has its noise model, its checks, warnings and metrics.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from adpdeblur.blind.blur_map import SMALLEST_PICTURE
from adpdeblur.blind.search import find_hot_pixels_blindly
from adpdeblur.burst.frames import Frame, Stacked
from adpdeblur.burst.measured import average_frames, describe_mean, weigh_frames
from adpdeblur.burst.photographs import stack_photographs
from adpdeblur.burst.reference import register_burst
from adpdeblur.errors import InputError
from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.formats.samples import are_equal
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.pipeline import restore
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.result import Result
from adpdeblur.restore.runtime import computing
from adpdeblur.restore.setup import observe
from adpdeblur.settings import Settings


def stack_frames(
    frames: Sequence[Frame],
    settings: Settings,
    *,
    header: Header = NO_HEADER,
    reference: int | None = None,
    may_widen: bool = False,
    report: Report = silent,
) -> Result:
    """The `reference` gives the framing. It counts from 1, and by default it is chosen.

    `may_widen` is the pipeline's: measured light that the frames' type cannot hold comes back in floats.
    The result's kernel is (frames, h, w), with zeros for a frame that was left out.
    """
    _check_frames(frames, reference)
    first = (reference or 1) - 1
    left_out = _find_copies(frames, first)
    if min(frames[0].pixels.shape[:2]) < 2 * SMALLEST_PICTURE:
        left_out |= {index: "is too small to register" for index in range(len(frames)) if index != first}
    usable = [index for index in range(len(frames)) if index not in left_out]

    with computing(settings.threads):
        used = usable
        if len(usable) > 1:
            report(Progress("registering the frames"))
            observations = _observe_frames([frames[index] for index in usable], header, settings)
            burst = register_burst(observations, usable.index(first) if reference else None)
            used = [usable[index] for index in burst.frames]
            why = "shows another scene, or too little of this one"
            left_out |= {index: why for index in usable if index not in used}
        own = frames[used[0]]
        restore_one = partial(restore, psf=None, search=True, mask=own.mask, may_widen=may_widen, report=report)
        if len(used) == 1:
            stacked = Stacked.under_one_kernel(restore_one(own.pixels, settings=settings, header=header), [1.0])
        elif observations[0].is_measured:
            report(Progress("merging the frames"))
            weights = weigh_frames(burst)
            mean = average_frames(list(burst.frames.values()), weights).reshape(own.pixels.shape)
            header, settings = describe_mean(header, settings, weights)
            stacked = Stacked.under_one_kernel(restore_one(mean, settings=settings, header=header), weights.tolist())
        else:
            stacked = stack_photographs(list(burst.frames.values()), own, header, settings, report)
    return _describe_frames(stacked, frames, used, left_out)


def _check_frames(frames: Sequence[Frame], reference: int | None) -> None:
    def size_of(frame: Frame) -> str:
        height, width, channels = with_channels(frame.pixels).shape
        return f"{width}×{height} with {channels} {'channel' if channels == 1 else 'channels'}"

    for frame in frames:
        if frame.pixels.ndim == 1:
            raise InputError(f"{frame.name}: is a 1D signal; give pictures, or use deblur")
        if size_of(frame) != size_of(frames[0]):
            sizes = f"{frame.name} is {size_of(frame)}, and {frames[0].name} {size_of(frames[0])}"
            raise InputError(f"{sizes}; give frames of one size")
    if reference is not None and not (isinstance(reference, int | np.integer) and 1 <= reference <= len(frames)):
        raise InputError(f"--reference-frame is {reference!r}: give a frame's number, from 1 to {len(frames)}")


def _find_copies(frames: Sequence[Frame], kept: int) -> dict[int, str]:
    """The frames that repeat another, as those of a paused video do. They would count one noise several times."""
    originals: list[Frame] = []
    copies = {}
    for index in sorted(range(len(frames)), key=lambda index: index != kept):
        pixels = frames[index].pixels
        original = next((each for each in originals if are_equal(each.pixels, pixels)), None)
        if original:
            copies[index] = f"is a copy of {original.name}"
        else:
            originals.append(frames[index])
    return copies


def _observe_frames(frames: list[Frame], header: Header, settings: Settings) -> list[Observation]:
    """In the middle frame's working values, and without the sensor's hot pixels, which would draw trails."""
    middle = frames[len(frames) // 2]
    pixels = with_channels(middle.pixels)
    is_measured = observe(pixels, middle.mask, header, settings)[0].is_measured
    scale = Scale.of(pixels, seen=middle.mask)
    observations = []
    for frame in frames:
        own = with_channels(frame.pixels)
        own_scale = replace(Scale.of(own), offset=scale.offset, span=scale.span)
        observations.append(Observation(own, own_scale, frame.mask, is_measured=is_measured))
    if not settings.guard:
        return observations

    # A hot pixel stays in its place, so it stands out in the median of three frames that are not yet registered.
    first, last = (observations[index].pixels for index in (0, -1))
    median = np.maximum(np.minimum(first, last), np.minimum(np.maximum(first, last), pixels))
    hot = find_hot_pixels_blindly(Observation(median, scale))
    return [observation.without(hot) for observation in observations]


def _describe_frames(stacked: Stacked, frames: Sequence[Frame], used: list[int], left_out: dict[int, str]) -> Result:
    """`used` are the indices of the frames that were stacked, with the reference first."""
    result, weights = stacked.result, dict(zip(used, stacked.weights, strict=True))
    left_out = left_out | {index: "is too blurred, or no kernel explains it" for index in used if not weights[index]}
    kernels = np.zeros((len(frames), *result.kernel.shape[1:]))
    kernels[used] = result.kernel
    kernels[list(left_out)] = 0
    warnings = [f"{frames[index].name} is left out: it {why}" for index, why in sorted(left_out.items())]
    metrics = result.metrics | {
        "warnings": warnings + result.metrics["warnings"],
        "reference_frame": used[0] + 1,
        "frames": [
            {"weight": round(weights.get(index, 0.0), 4), "left_out": left_out.get(index)}
            for index in range(len(frames))
        ],
    }
    if len(used) > 1:
        metrics.pop("reusable", None)  # it is of a merged picture that no file holds
    return replace(result, kernel=kernels, metrics=metrics)
