"""From the shapes that callers use to the one that the engine works in."""

import numpy as np
import torch
from torch import Tensor

from adpdeblur.errors import InputError


def with_channels(pixels: np.ndarray, name: str = "The picture", volume: bool = False) -> np.ndarray:
    """A view as H×W×C, as N×1 for a signal, or as Z×H×W×1 for a volume."""
    if volume and pixels.ndim != 3:
        raise InputError(f"{name} has the shape {pixels.shape}: give Z×H×W with a 3D kernel, a channel at a time.")
    if not 1 <= pixels.ndim <= 3 or not pixels.size:
        raise InputError(f"{name} has the shape {pixels.shape}: give H×W, H×W×C or a 1D signal, not empty.")
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {pixels.dtype} values: give integers or real numbers.")
    return pixels if pixels.ndim == 3 and not volume else pixels[..., None]


def kernel_planes(kernel: np.ndarray, picture: np.ndarray) -> Tensor:
    """(1 or C, ...) in float64, for a picture with its channels last."""
    channels = picture.shape[-1]
    if picture.ndim == 4:
        return torch.tensor(kernel[None], dtype=torch.float64).contiguous()
    planes = np.moveaxis(kernel.reshape(-1, 1) if picture.ndim == 2 else np.atleast_3d(kernel), -1, 0)
    if channels == 1 or (planes == planes[:1]).all():
        planes = planes.mean(0, keepdims=True)
    if len(planes) not in (1, channels):
        raise InputError(f"--kernel has {len(planes)} planes and the picture {channels} channels: give a grey kernel.")
    return torch.tensor(planes, dtype=torch.float64).contiguous()


def kernel_array(planes: Tensor) -> np.ndarray:
    """As users see it: (n,), (h, w) or (h, w, C). A signal's matrix is (N, N)."""
    return (planes[0] if len(planes) == 1 else planes.movedim(0, -1)).cpu().numpy().copy()


def check_reference(reference: np.ndarray, picture: np.ndarray) -> np.ndarray:
    reference = with_channels(reference, "--reference", picture.ndim == 4)
    if reference.shape[:-1] != picture.shape[:-1] or reference.shape[-1] not in (1, picture.shape[-1]):
        sizes = ["×".join(map(str, (*a.shape[-2::-1], a.shape[-1]))) for a in (reference, picture)]
        raise InputError(
            f"--reference is {sizes[0]} and the picture {sizes[1]}: give its sharp twin, of the same size."
        )
    return np.broadcast_to(reference, picture.shape)
