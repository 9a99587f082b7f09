"""Between the field that users hold and the engine's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur

_KNOWN, _WHOLE = 0.5, 0.85  # shares of the map: from which a place counts as blurred, and is restored in full
_PART = 1024


def with_learned(field: KernelField, learned: Blur) -> KernelField:
    nodes = learned.parameter.reshape(-1, *field.kernels.shape[:2], *learned.kernel.shape[1:])
    return replace(field, kernels=nodes.movedim(0, -1).double().cpu().numpy().copy())


def blurred_share(field: KernelField, box: Box) -> Tensor:
    """(h, w) from 0 to 1: the map over this part of the picture, enlarged bilinearly."""
    if field.blurred is None:
        return torch.ones(box.shape)
    rows, columns = (
        2 * (torch.arange(part.start, part.stop) + 0.5 - at) / size - 1
        for part, at, size in zip(box.slices, field.corner, field.size, strict=True)
    )
    places = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)[None]
    coarse = torch.tensor(field.blurred)[None, None] / 255
    return functional.grid_sample(coarse, places, padding_mode="border", align_corners=False)[0, 0]


def _shares(field: KernelField, whole: Box) -> Iterator[tuple[Box, Tensor]]:
    return ((box := block.within(whole), blurred_share(field, box)) for block in whole.blocks(_PART))


def without_sharp_places(observation: Observation, field: KernelField | None) -> Observation:
    """And without mixed ones, so that nothing of a subject is spread over its surroundings."""
    if field is None or field.blurred is None:
        return observation
    sharp = np.empty(observation.box.shape, bool)
    for box, share in _shares(field, observation.box):
        sharp[box.slices] = (share < _KNOWN).numpy()
    return observation.without(sharp)


def faded_to_sharp(restored: np.ndarray, before: np.ndarray, field: KernelField | None) -> np.ndarray:
    """In place: the restoration fades out towards what was left as it is."""
    if field is not None and field.blurred is not None:
        for box, share in _shares(field, Box.of(before.shape[:2])):
            kept = ((share - _KNOWN) / (_WHOLE - _KNOWN)).numpy()
            fading = (kept > 0) & (kept < 1) & np.isfinite(before[box.slices]).all(-1)
            after, was = restored[box.slices], before[box.slices][fading].astype(float)
            after[fading] = as_type(was + kept[fading][:, None] * (after[fading] - was), restored.dtype)
    return restored
