"""Small parts of a picture to learn from, so that the cost does not grow with its size."""

import math

import numpy as np

from adpdeblur.estimate.scene import Box, Scene


def spread_windows(whole: Box, shape: tuple[int, int], most: int) -> list[Box]:
    """At most about `most` windows, evenly spread, that overlap by half at the most and start on JPEG's 8 px grid."""
    height, width = map(min, shape, whole.shape)
    room = (whole.bottom - height, whole.right - width)
    counts = [2 * free // side + 1 for free, side in zip(room, (height, width), strict=True)]
    rows = min(counts[0], most, max(1, round(math.sqrt(most * counts[0] / counts[1]))))
    tops, lefts = (
        (np.linspace(0, free, count) if count > 1 else np.array([free / 2])).astype(int) // 8 * 8
        for free, count in zip(room, (rows, min(counts[1], most // rows)), strict=True)
    )
    return [Box(top, left, top + height, left + width) for top in tops.tolist() for left in lefts.tolist()]


def _worth(scene: Scene, box: Box) -> float:
    """Edges in every direction are worth most; clipped and missing pixels spoil a window."""
    stride = max(1, min(box.shape) // 64)
    thin = Scene(scene.pixels[box.slices][::stride, ::stride], scene.scale)
    values, _ = thin.crop(thin.box)
    light = values.mean(0).numpy()
    if len(light) < 3 or light.shape[1] < 3:
        texture = float(light.var())
    else:
        down, right = (light[2:] - light[:-2])[:, 1:-1].ravel(), (light[:, 2:] - light[:, :-2])[1:-1].ravel()
        texture = math.sqrt(max(0, float(down @ down) * float(right @ right) - float(down @ right) ** 2))
    return texture * float(scene.observed(box).mean()) ** 4 / (1 + 100 * float(thin.clipped(thin.box).mean()))


def textured_windows(scene: Scene, shape: tuple[int, int], count: int) -> list[Box]:
    """The best `count` windows that do not overlap."""
    chosen: list[Box] = []
    for box in sorted(spread_windows(scene.box, shape, 80), key=lambda box: -_worth(scene, box)):
        if len(chosen) < count and all(min(box.within(other).shape) <= 0 for other in chosen):
            chosen.append(box)
    return chosen
