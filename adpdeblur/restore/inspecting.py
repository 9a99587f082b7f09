"""Whether a picture is sharp, without restoring it."""

from typing import Any

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.psf.reading import SMALLEST_PICTURE, read
from adpdeblur.restore.hardware import computing
from adpdeblur.restore.layout import with_channels


def inspected(pixels: np.ndarray, mask: np.ndarray | None = None, threads: int | None = None) -> dict[str, Any]:
    if pixels.ndim == 1:
        raise InputError("This is a 1D signal, and only pictures can be inspected: use deblur for it.")
    picture = with_channels(pixels)
    with computing(threads):
        observation = Observation(picture, Scale.of(picture, seen=mask), mask)
        reading = read(observation) if min(picture.shape[:2]) >= SMALLEST_PICTURE else None
    if reading is None or not reading.has_detail:
        return {"verdict": "unsure", "sharpness": 0.0, "blur": None}
    blur = {"kind": "motion" if reading.motion > 0.5 else "defocus", "length": round(reading.blurred_length, 1)}
    return {
        "verdict": reading.verdict,
        "sharpness": round(reading.sharpness, 4),
        "blur": None if reading.verdict == "sharp" else blur,
    }
