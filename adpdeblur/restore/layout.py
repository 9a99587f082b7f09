"""From the shapes that callers use to the one that the engine works in."""

import numpy as np
import torch
from torch import Tensor

from adpdeblur.errors import InputError


def as_planes(pixels: np.ndarray, name: str = "The picture") -> np.ndarray:
    """A view as H×W×C. A signal is one row."""
    if not 1 <= pixels.ndim <= 3 or not pixels.size:
        raise InputError(f"{name} has the shape {pixels.shape}: give H×W, H×W×C or a 1D signal, not empty.")
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {pixels.dtype} values: give integers or real numbers.")
    return np.atleast_3d(pixels)


def kernel_planes(kernel: np.ndarray, channels: int) -> Tensor:
    """(1 or C, h, w) in float64."""
    planes = np.atleast_3d(kernel).transpose(2, 0, 1)
    if channels == 1 or (planes == planes[:1]).all():
        planes = planes.mean(0, keepdims=True)
    if len(planes) not in (1, channels):
        raise InputError(f"--kernel has {len(planes)} planes and the picture {channels} channels: give a grey kernel.")
    return torch.tensor(planes, dtype=torch.float64).contiguous()


def kernel_array(planes: Tensor, signal: bool) -> np.ndarray:
    """As users see it: (n,), (h, w) or (h, w, C). A signal's matrix is (N, N)."""
    kernel = np.ascontiguousarray(planes.cpu().numpy().transpose(1, 2, 0))
    return kernel[0, :, 0] if signal and len(kernel) == 1 else kernel[..., 0] if len(planes) == 1 else kernel
