"""Stacks measured data: a weighted mean, which the pipeline then restores as it does one long exposure.

A mean is linear, so it keeps each source's light, and its noise is still that of counted photons.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adpdeblur.burst.frames import crop_frames
from adpdeblur.burst.reference import RegisteredBurst
from adpdeblur.burst.registration import Registered
from adpdeblur.formats.header import Header
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import round_to_type
from adpdeblur.operators.filters import dilate, local_mean, local_range
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.settings import Settings

_TILE, _MARGIN = 256, 8  # px
_LUCKY = 4  # the power of a frame's sharpness that is its weight
_OUTLYING, _SEEING = 7.0, 1.5  # times the frames' median deviation, and times the scene's range within 2 px


def weigh_frames(burst: RegisteredBurst) -> Tensor:
    """(frames,) with sum 1. Sharp and quiet frames count most."""
    sharpness = torch.tensor(list(burst.sharpness.values()))
    noise = torch.tensor(map_in_threads(_measure_noise, list(burst.frames.values())))
    weights = sharpness**_LUCKY / noise**2
    return weights / weights.sum()


def describe_mean(header: Header, settings: Settings, weights: Tensor) -> tuple[Header, Settings]:
    """What was stated of one frame, for the mean. A mean of n has 1 / n of their variance, and so of the gain."""
    fraction = float(weights.square().sum())
    header = replace(header, from_instrument=True, gain=header.gain and header.gain * fraction)
    gain, noise = settings.gain and settings.gain * fraction, settings.noise and settings.noise * fraction**0.5
    return header, replace(settings, gain=gain, noise=noise)


def average_frames(frames: list[Registered], weights: Tensor) -> np.ndarray:
    """(H, W, C), in the numbers and the type of the first frame. That stays where it is clipped, or none has seen."""
    reference = frames[0].frame
    merged = reference.pixels.copy()

    def merge_tile(tile: Box) -> None:
        read = tile.grow(_MARGIN).within(reference.box)
        values, known = crop_frames(frames, read)
        inside = tile.inside(read)
        mean = _average_without_outliers(values, known, weights)[:, *inside]
        pixels = round_to_type(np.moveaxis(reference.scale.from_unit(mean.numpy()), 0, -1), merged.dtype)
        # A star that is clipped in the reference must stay so, or it would pass for a wide one.
        is_clipped = np.moveaxis(reference.clipped(tile) & reference.observed(tile), 0, -1)
        np.copyto(merged[tile.slices], pixels, where=known.any(0)[inside].numpy()[..., None] & ~is_clipped)

    map_in_threads(merge_tile, reference.box.tiles(_TILE))
    return merged


def _average_without_outliers(frames: Tensor, known: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of frames (n, C, H, W) where they are `known` (n, H, W), without cosmic rays or satellites.

    A sample is left out where it is further from the frames' median than noise or a change of the seeing explains.
    """
    samples = frames.masked_fill(known[:, None] == 0, torch.nan)
    median = samples.nanmedian(0).values.nan_to_num()
    deviations = (samples - median).abs()
    usual = local_mean(deviations.nanmedian(0).values.nan_to_num(), 3)
    is_outlier = (deviations > _OUTLYING * usual + _SEEING * local_range(median, (2, 2))).any(1)
    kept = known * (1 - dilate(is_outlier.float(), (2, 2))) * weights[:, None, None]  # interpolation has spread it
    total = kept.sum(0)
    mean = (frames * kept[:, None]).sum(0) / total.clamp(min=1e-12)
    return torch.where(total > 0, mean, median)


def _measure_noise(frame: Registered) -> float:
    """In proportion to σ at the reference's exposure, from the differences between neighbours in the frame's middle."""
    values, weights = frame.frame.crop(frame.frame.box.centred((_TILE, _TILE)))
    steps = values.diff(dim=1).diff(dim=2).abs()[:, weights[0, 1:, 1:] > 0].flatten()
    gain = 1.0 if frame.exposure is None else float(frame.exposure[:, 1].mean())
    calm = steps.sort().values[: len(steps) * 9 // 10]  # a median would jump between the levels of small counts
    return gain * max(float(calm.mean().nan_to_num()), 1e-6)
