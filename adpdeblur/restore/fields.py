"""Between the field that users hold and the engine's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur, Place
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.field import blur_of
from adpdeblur.operators.layers import layers_of, map_over
from adpdeblur.psf import tidy
from adpdeblur.restore.blending import Shares

_KNOWN, _WHOLE = 0.5, 0.85  # shares of the map: from which a place counts as blurred, and is restored in full
_PART = 1024


def with_learned(field: KernelField, learned: Blur) -> KernelField:
    parameter = learned.parameter.double().cpu()
    if field.layers is not None:
        middle = learned.kernel.double().cpu().movedim(0, -1)[None, None]
        return replace(field, kernels=middle.numpy().copy(), layers=parameter[1:].numpy().copy())
    nodes = parameter.reshape(-1, *field.kernels.shape[:2], *learned.kernel.shape[1:])
    return replace(field, kernels=nodes.movedim(0, -1).numpy().copy())


def joined(layered: KernelField, exact: KernelField | Blur, shares: Shares, order: list[int]) -> KernelField:
    """One field for two restorations, as the last check shared the picture out. `order` finds them in `shares`."""
    assert layered.shares is not None
    if isinstance(exact, Blur):
        planes = torch.stack([tidy.framed_to(plane) for plane in exact.kernel.double().cpu()], -1)
        exact = replace(layered, kernels=planes.numpy()[None, None], blurred=None)
    cells = layered.shares.shape[1:]

    def resampled(maps: Tensor, size: Place, corner: Place = (0, 0)) -> np.ndarray:
        zoom = np.divide(cells, layered.size)
        return map_over(
            maps, (zoom * size).tolist(), (zoom * np.subtract(corner, layered.corner)).tolist(), cells
        ).numpy()

    of_layers, of_exact = resampled(shares.maps[order], tuple(shares.cell * count for count in shares.maps.shape[1:]))
    if exact.blurred is not None:
        of_exact = of_exact * resampled(torch.tensor(exact.blurred[None]), exact.size, exact.corner)[0]
    blurred, own = ((maps + 0.5).astype(np.uint8) for maps in (255 * of_exact, layered.shares * of_layers))
    return replace(layered, kernels=exact.kernels, blurred=blurred, shares=own)


def kernel_at(field: KernelField, place: Place) -> Tensor:
    """(1 or C, h, w): the nodes' kernel there, or the layer that has a larger share."""
    box = Box.of((1, 1), [int(at) for at in place])
    if field.layers is not None:
        layers = layers_of(field)
        shares = layers.operator(Frame((1, 1), (1, 1), (0, 0)), [box.start]).shares.flatten()
        shares[0] -= (of_nodes := blurred_share(field, box).item())
        if shares.max() > of_nodes:
            return layers.parameter[int(shares.argmax()), None]
    return blur_of(field, field.kernels.shape[4]).kernel_at(place)


def blurred_share(field: KernelField, box: Box) -> Tensor:
    """(h, w) from 0 to 1: the map of the nodes' kernels over this part of the picture."""
    if field.blurred is None:
        return torch.ones(box.shape)
    return map_over(torch.tensor(field.blurred[None]), field.size, field.seen_from(*box.start).corner, box.shape)[0]


def _shares(field: KernelField | None, whole: Box) -> Iterator[tuple[Box, Tensor]]:
    """None unless the nodes' kernels are all there is, and act in part of the picture."""
    if field is not None and field.blurred is not None and field.layers is None:
        yield from ((box := block.within(whole), blurred_share(field, box)) for block in whole.blocks(_PART))


def without_sharp_places(observation: Observation, field: KernelField | None) -> Observation:
    """And without mixed ones, so that nothing of a subject is spread over its surroundings."""
    sharp = np.zeros(observation.box.shape, bool)
    for box, share in _shares(field, observation.box):
        sharp[box.slices] = (share < _KNOWN).numpy()
    return observation.without(sharp)


def faded_to_sharp(restored: np.ndarray, before: np.ndarray, field: KernelField | None) -> None:
    """In place: the restoration fades out towards what was left as it is."""
    for box, share in _shares(field, Box.of(before.shape[:2])):
        kept = ((share - _KNOWN) / (_WHOLE - _KNOWN)).numpy()
        fading = (kept > 0) & (kept < 1) & np.isfinite(before[box.slices]).all(-1)
        after, was = restored[box.slices], before[box.slices][fading].astype(float)
        after[fading] = as_type(was + kept[fading][:, None] * (after[fading] - was), restored.dtype)
