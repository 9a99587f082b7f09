"""From working values back to the file's own numbers."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.observation import Observation


class Restored(NamedTuple):
    pixels: np.ndarray
    believed: np.ndarray | None = None  # for each place, from 0 to 255


def finished(observation: Observation, box: Box, restored: Tensor) -> np.ndarray:
    """`restored` is (C, ...). What was not observed stays as it was."""
    before, scale = observation.pixels[box.slices], observation.scale
    after = np.moveaxis(scale.from_unit(restored.cpu().numpy()), 0, -1)
    if scale.white is not None and before.dtype.kind != "f":
        np.minimum(after, scale.white, out=after)
    seen = observation.observed(box)[..., None]
    pixels = as_type(after, before.dtype)
    return pixels if seen.all() else np.where(seen, pixels, before)
