"""Between the arrays that callers hold and the engine's."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adpdeblur.errors import InputError
from adpdeblur.restore.result import Result


def as_numpy(values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def without_alpha(pixels: np.ndarray, volume: bool = False) -> np.ndarray:
    if volume:
        return pixels
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and min(pixels.shape[1:]) > 16:
        raise InputError(f"The picture has the shape {pixels.shape}: put the channels last, as H×W×C.")
    return pixels[..., :3] if pixels.shape[2:] == (4,) else pixels


def seen_in(pixels: np.ndarray, mask: Any, volume: bool = False) -> np.ndarray | None:
    """What is neither masked nor transparent."""
    seen = None if mask is None else np.asarray(as_numpy(mask), bool)
    if seen is not None and seen.shape != (space := pixels.shape[: 2 + volume]):
        raise InputError(f"The mask has the shape {seen.shape}: give one of {space}, like the picture.")
    return seen if without_alpha(pixels, volume) is pixels else (pixels[..., 3] > 0) & (True if seen is None else seen)


def like_input(result: Result, given: Any, pixels: np.ndarray) -> Result:
    """With the input's alpha, and as tensors if it was one. `pixels` are those of `given`."""
    if result.image.shape != pixels.shape:
        result = replace(result, image=np.dstack([result.image, pixels[..., 3]]))
    if isinstance(given, torch.Tensor):
        return replace(result, image=torch.from_numpy(result.image).to(given), kernel=torch.from_numpy(result.kernel))
    return result
