"""What a camera's picture gets after the check: its lens's colour fringes are held down, and its grain comes back.

Without some of the input's grain and fine texture, skin looks like wax.
"""

import cv2
import numpy as np
import torch

from adpdeblur.kernels import describe
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, full_scale, round_to_type
from adpdeblur.operators.filters import local_mean
from adpdeblur.operators.threads import map_in_threads

_MOST, _VISIBLE = 0.5, 0.0035  # the default share, and the σ of the grain that it may add
_ABOVE_NOISE = 1.5  # times σ: a change that is larger is the restoration's own work, and stays
_PART, _RIM = 768, 6
_FLAT = 0.008  # of the full scale: a contrast below this shows no line of colours


def default_grain(observation: Observation) -> float:
    """Only a camera's noise is a photograph's own look."""
    noise = observation.noise
    return min(_MOST, _VISIBLE / noise.sigma) if noise.processed and not observation.is_measured else 0.0


def add_grain(restored: np.ndarray, observation: Observation, share: float) -> np.ndarray:
    """`observation` is the input, with its noise."""
    before, result = observation.pixels, np.empty_like(restored)
    exact = np.result_type(before.dtype, np.float32)
    level = _ABOVE_NOISE * observation.noise.sigma * observation.scale.span * full_scale(before.dtype)

    def add(box: Box) -> None:
        read = box.grow(_RIM).within(observation.box)
        with np.errstate(invalid="ignore"):
            removed = np.nan_to_num(
                np.subtract(before[read.slices], restored[read.slices], dtype=exact), False, 0, 0, 0
            )
        planes = torch.from_numpy(removed).permute(2, 0, 1).contiguous()
        fine = planes - local_mean(local_mean(planes, 1), 1)
        kept = (level**2 / local_mean(fine.square().mean(0, keepdim=True), 3).clamp(min=1e-30)).clamp(max=1)
        grain = (share * kept * fine).permute(1, 2, 0).numpy()[box.inside(read)]
        own = restored[box.slices]
        result[box.slices] = np.where(observation.observed(box)[..., None], round_to_type(own + grain, own.dtype), own)

    map_in_threads(add, observation.box.tiles(_PART))
    return result


def remove_fringes(restored: np.ndarray, observation: Observation, kernel: np.ndarray) -> np.ndarray:
    """Keeps the change of colour to the line on which the input's colours lie nearby, as far as the kernel is round.

    A lens focuses each colour at another depth, so one round kernel (h, w) magnifies fringes. The judge sees only grey.
    A shake is the same in all colours. `observation` is the input, in RGB.
    """
    length, width = describe(kernel)["extent"]
    share, reach = width / max(length, 1), max(4, round(length))
    flat, result = _FLAT * full_scale(restored.dtype), np.empty_like(restored)

    def mean(values: np.ndarray, reach: int = reach) -> np.ndarray:
        return cv2.blur(values, (2 * reach + 1, 2 * reach + 1)).reshape(values.shape)

    def remove(box: Box) -> None:
        read = box.grow(reach + 1).within(observation.box)
        before, after = (each[read.slices].astype(np.float32) for each in (observation.pixels, restored))
        before, after = (np.nan_to_num(each, False, 0, 0, 0) for each in (before, after))
        grey, change = before.mean(2, keepdims=True), after - before
        change_of_grey = change.mean(2, keepdims=True)
        # The regression of each channel on the grey, which tends to 1 where the picture is flat.
        covariance = mean(before * grey) - mean(before) * mean(grey)
        slope = (covariance + flat**2) / (covariance.mean(2, keepdims=True).clip(0) + flat**2)
        fringes = mean(change - slope * change_of_grey, 1)  # what is finer is noise that was removed
        most = mean(np.abs(change_of_grey), reach // 2)  # so an edge between colours of one grey stays sharpened
        removed = (share * fringes.clip(-most, most) * change.any(2, keepdims=True))[box.inside(read)]
        own = restored[box.slices]
        result[box.slices] = np.where(removed == 0, own, round_to_type(own - removed, own.dtype))

    map_in_threads(remove, observation.box.tiles(_PART))
    return result
