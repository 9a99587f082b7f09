"""Gives a restoration back some of the input's own grain and fine texture, without which skin looks like wax."""

import numpy as np
import torch

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type, full_scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.smoothing import local_mean
from adpdeblur.operators.threads import all_of

_MOST, _VISIBLE = 0.5, 0.0035  # the default share, and the σ of the grain that it may add
_ABOVE_NOISE = 1.5  # times σ: a change that is larger is the restoration's own work, and stays
_PART, _RIM = 768, 6


def default_grain(observation: Observation) -> float:
    """Only a camera's noise is a photograph's own look."""
    noise = observation.noise
    return min(_MOST, _VISIBLE / noise.sigma) if noise.processed and not observation.is_measured else 0.0


def with_grain(restored: np.ndarray, observation: Observation, share: float) -> np.ndarray:
    """`observation` is the input, with its noise."""
    before, result = observation.pixels, np.empty_like(restored)
    exact = np.result_type(before.dtype, np.float32)
    level = _ABOVE_NOISE * observation.noise.sigma * observation.scale.span * full_scale(before.dtype)

    def add(block: Box) -> None:
        box = block.within(observation.box)
        read = box.grown(_RIM).within(observation.box)
        with np.errstate(invalid="ignore"):
            removed = np.nan_to_num(
                np.subtract(before[read.slices], restored[read.slices], dtype=exact), False, 0, 0, 0
            )
        planes = torch.from_numpy(removed).permute(2, 0, 1).contiguous()
        fine = planes - local_mean(local_mean(planes, 1), 1)
        kept = (level**2 / local_mean(fine.square().mean(0, keepdim=True), 3).clamp(min=1e-30)).clamp(max=1)
        grain = (share * kept * fine).permute(1, 2, 0).numpy()[box.inside(read)]
        own = restored[box.slices]
        result[box.slices] = np.where(observation.observed(box)[..., None], as_type(own + grain, own.dtype), own)

    all_of(add, list(observation.box.blocks(_PART)))
    return result
