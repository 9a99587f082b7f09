"""Sharp scenes, and varied patches of them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from adpdeblur.training.random_kernels import log_uniform


@dataclass(frozen=True)
class Scenes:
    """Sharp H×W×3 pictures of an unsigned integer type."""

    photographs: list[np.ndarray]
    drawings: list[np.ndarray]

    def patch(self, rng: Generator, side: int) -> np.ndarray:
        pool = self.drawings if self.drawings and rng.random() < 0.16 else self.photographs
        crops = []
        for _ in range(rng.integers(1, 5)):  # the most textured of a few, since sky teaches little
            scene = pool[rng.integers(len(pool))]
            top, left = (rng.integers(n - side + 1) for n in scene.shape[:2])
            crops.append(scene[top : top + side, left : left + side] / np.float32(np.iinfo(scene.dtype).max))
        return _varied(max(crops, key=lambda crop: np.abs(np.diff(crop[::2, ::2, 1])).mean()), rng)


def _varied(patch: np.ndarray, rng: Generator) -> np.ndarray:
    patch = np.rot90(patch[:: rng.choice([-1, 1])], int(rng.integers(4)))
    if rng.random() < 0.25:
        patch = patch[..., rng.permutation(3)]
    if rng.random() < 0.3:
        patch = patch ** np.float32(log_uniform(rng, 0.6, 2.0))
    if rng.random() < 0.5:
        grey = patch.mean(2, keepdims=True)
        patch = grey + (patch - grey) * np.float32(rng.uniform(0.3, 1.2))
    return (patch * np.float32(rng.uniform(0.75, 1.25))).clip(0, 1).transpose(2, 0, 1).copy()
