"""Finds the bright, thin shapes that a picture shows again and again."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation

_VIEW = 2000  # side of the middle part that is looked at
_THICKEST = 17  # pixels
_OUTLINE, _BRIGHT = 0.1, 0.3  # above the ground, in the file's full scale: all of a trail, and its brightest point
_SHORTEST = 7
_CLUTTER = 0.35  # the most of its own brightness that may lie around a trail
_LOOKED_AT, _KEPT, _FEWEST = 40, 10, 3
_ALIKE = 0.72  # correlation
_RIM = 5


@dataclass(frozen=True)
class Portraits:
    """Square crops (N, C, s, s) in the file's full scale, the thinnest first."""

    values: Tensor
    ground: Tensor  # what would be there without the trail
    weights: Tensor  # (N, 1, s, s): 0 on other bright things
    scene: Observation  # the picture without any of its small lights

    @property
    def depths(self) -> Tensor:
        """(N, s, s): how far each place lies inside its trail."""
        inside = (shape > 0.4 * shape.max() for shape in self.shapes.numpy())
        return torch.from_numpy(np.stack([scipy.ndimage.distance_transform_edt(part) for part in inside])).float()

    @property
    def shapes(self) -> Tensor:
        """(N, s, s)."""
        return ((self.values - self.ground) * self.weights).mean(1).clamp(min=0)


def correlations(first: Tensor, second: Tensor) -> Tensor:
    """(M, N, 2s, 2s) by the shift of each of `second`, for shapes (M, s, s) and (N, s, s)."""
    grid = (2 * max(first.shape[-1], second.shape[-1]),) * 2
    a, b = (torch.fft.rfft2(x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12), s=grid) for x in (first, second))
    return torch.fft.irfft2(a[:, None] * b.conj(), s=grid)


def _lone_shapes(labels: np.ndarray, height: np.ndarray, limit: int) -> list[tuple[int, Box]]:
    """Labels and bounds, of the clearest first."""
    whole, found = Box.of(labels.shape), []
    bounds = scipy.ndimage.find_objects(labels)
    for label in np.unique(labels[height > _BRIGHT]).tolist():
        box = Box(*zip(*((part.start, part.stop) for part in bounds[label - 1]), strict=True))
        near = box.grown(_RIM)
        if _SHORTEST <= max(box.shape) <= limit and near.within(whole) == near:
            own, energy = labels[near.slices] == label, height[near.slices] ** 2
            if (clutter := energy[~own].sum() / energy[own].sum()) < _CLUTTER:
                found.append((float((clutter + 0.05) / energy[own].mean() ** 0.5), label, box))
    return [(label, box) for _, label, box in sorted(found)[:_LOOKED_AT]]


def find_portraits(observation: Observation, limit: int) -> Portraits | None:
    """Of trails up to `limit` pixels long. None unless several are alike."""
    view = Box.of([_VIEW] * 2, [(side - _VIEW) // 2 for side in observation.box.shape]).within(observation.box)
    values, seen = observation.crop(view)
    values = (filled(values[None], seen[None])[0] * observation.scale.span + observation.scale.offset).clamp(0, 1)
    height = scipy.ndimage.white_tophat(values.mean(0).numpy(), _THICKEST)
    labels, _ = scipy.ndimage.label(height > _OUTLINE, np.ones((3, 3)))
    shapes = _lone_shapes(labels, height, limit)
    if len(shapes) < _FEWEST:
        return None
    side = max(max(box.shape) for _, box in shapes) + 2 * _RIM | 1
    crops = []
    for label, box in shapes:
        middle = [(first + last - side) // 2 for first, last in zip(*box, strict=True)]
        places = np.ix_(*(np.arange(at, at + side).clip(0, n - 1) for at, n in zip(middle, view.shape, strict=True)))
        own, others = labels[places] == label, (labels[places] > 0) & (labels[places] != label)
        distance = torch.from_numpy(scipy.ndimage.distance_transform_edt(~own))[None]
        crop, others = (
            values[:, torch.from_numpy(places[0]), torch.from_numpy(places[1])],
            torch.from_numpy(scipy.ndimage.binary_dilation(others)),
        )
        ground = filled(crop[None], ((distance > 2.5) & ~others).float()[None])[0]
        crops.append((crop, ground, ((distance < 2 * _RIM) & ~others).float()))
    lights = np.zeros(observation.box.shape, bool)
    lights[view.slices] = scipy.ndimage.maximum_filter(np.isin(labels, labels[height > _BRIGHT]), _RIM)
    stacked, grounds, weights = map(torch.stack, zip(*crops, strict=True))
    found = Portraits(stacked, grounds, weights, observation.without(lights))

    shapes_seen = found.shapes
    likeness = torch.stack([correlations(shape[None], shapes_seen)[0].amax((1, 2)) for shape in shapes_seen])
    # Large lamps are alike too, but they are round.
    thinness = (
        torch.tensor([max(box.shape) for _, box in shapes]) * shapes_seen.norm(dim=(1, 2)) / shapes_seen.sum((1, 2))
    )
    support = ((likeness - _ALIKE).clamp(min=0).fill_diagonal_(0) @ thinness) * thinness
    leader = support.argmax()
    order = (support * (likeness[leader] > _ALIKE - 0.1)).argsort(descending=True)
    kept = order[: min(int(((likeness[leader] > _ALIKE - 0.1) & (support > 0)).sum()), _KEPT)]
    if len(kept) < _FEWEST:
        return None
    kept = kept[(thinness * likeness[leader].clamp(max=_ALIKE + 0.05) ** 2)[kept].argsort(descending=True)]
    cut = (side - max(max(shapes[index][1].shape) for index in kept.tolist()) - 2 * _RIM) // 2
    inner = slice(cut, side - cut)
    stacked, grounds, weights = (part[kept][..., inner, inner] for part in (stacked, grounds, weights))
    return Portraits(stacked, grounds, weights, found.scene)
