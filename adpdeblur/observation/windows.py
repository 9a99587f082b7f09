"""Small parts of a picture to learn from, so that the cost does not grow with its size."""

import math
from itertools import product

import numpy as np
import scipy  # which loads its parts when they are first used

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, subsample


def spread_windows(whole: Box, shape: tuple[int, ...], most: int) -> list[Box]:
    """At most about `most` windows, evenly spread, that overlap by half at the most and start on JPEG's 8 px grid."""
    sides = list(map(min, shape, whole.shape))
    room = [length - side for length, side in zip(whole.shape, sides, strict=True)]
    possible = [2 * free // side + 1 for free, side in zip(room, sides, strict=True)]
    starts = []
    for axis, free in enumerate(room):
        fair = possible[axis] * (most / math.prod(possible[axis:])) ** (1 / (len(room) - axis))
        count = min(possible[axis], most, max(1, round(fair)))
        starts.append(
            ((np.linspace(0, free, count) if count > 1 else np.array([free / 2])).astype(int) // 8 * 8).tolist()
        )
        most //= count
    return [Box.of(sides, start) for start in product(*starts)]


def survey_windows(pixels: np.ndarray, shape: tuple[int, ...], most: int) -> list[Box]:
    """As `spread_windows` for pixels (..., C), and one more on the brightest part if they miss it, as with a planet."""
    whole = Box.of(pixels.shape[:-1])
    boxes = spread_windows(whole, shape, most)
    sample = subsample(pixels)
    light = np.nan_to_num(sample.mean(-1, dtype=np.float32), posinf=0, neginf=0)
    brightest = np.unravel_index(scipy.ndimage.uniform_filter(light, 5).argmax(), light.shape)
    place = Box.of([1] * light.ndim, (np.multiply(brightest, whole.shape) // light.shape).tolist())
    if any(place.within(box).size for box in boxes):
        return boxes
    sides = np.array(boxes[0].shape)
    return [*boxes, Box.of(boxes[0].shape, (place.start - sides // 2).clip(0, whole.shape - sides).tolist())]


def _worth(observation: Observation, box: Box) -> float:
    """Edges in every direction are worth most; clipped and missing pixels spoil a window."""
    every = (slice(None, None, max(1, min(box.shape) // 64) if observation.axes > 1 else 1),) * observation.axes
    weights = None if observation.weights is None else observation.weights[box.slices][every]
    thin = Observation(observation.pixels[box.slices][every], observation.scale, weights)
    light = thin.read_filled().mean(0).numpy()
    if light.ndim == 1 or min(light.shape) < 3:
        texture = float(light.var())
    else:
        slopes = np.stack([slope[(slice(1, -1),) * light.ndim].ravel() for slope in np.gradient(light)]).astype(float)
        texture = max(0, np.linalg.det(slopes @ slopes.T)) ** (1 / light.ndim)
    return texture * float(observation.observed(box).mean()) ** 4 / (1 + 100 * float(thin.clipped(thin.box).mean()))


def choose_textured_windows(observation: Observation, shape: tuple[int, ...], count: int) -> list[Box]:
    """The best `count` windows that do not overlap."""
    chosen: list[Box] = []
    for box in sorted(spread_windows(observation.box, shape, 80), key=lambda box: -_worth(observation, box)):
        if len(chosen) < count and not any(box.within(other).size for other in chosen):
            chosen.append(box)
    return chosen
