"""Between the field that users hold and the engine's."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.estimate.box import Box
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.field import Field


def engine_field(field: KernelField, channels: int) -> Field:
    planes = torch.tensor(field.kernels).movedim(-1, 0)
    if channels == 1 or bool((planes == planes[:1]).all()):
        planes = planes.mean(0, keepdim=True)
    if len(planes) not in (1, channels):
        raise InputError(f"--kernel has {len(planes)} planes and the picture {channels} channels: give a grey kernel.")
    return Field(planes.contiguous(), field.size, field.corner)


def users_field(field: Field, kind: str, blurred: np.ndarray | None) -> KernelField:
    return KernelField(
        field.kernels.movedim(0, -1).double().cpu().numpy().copy(), field.size, kind, blurred, field.corner
    )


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
