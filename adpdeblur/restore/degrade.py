"""Makes test pictures with known truth."""

import numpy as np
import torch
from torch.nn import functional

from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.levels import Scale, as_type
from adpdeblur.estimate.scene import Scene
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.fourier import fast_length
from adpdeblur.restore.layout import as_planes, kernel_planes


def blur(pixels: np.ndarray, kernel: np.ndarray, noise: float = 0.0, seed: int = 0) -> np.ndarray:
    """True convolution with mirrored borders, plus Gaussian noise (full scale = 1), in the picture's own type."""
    picture = as_planes(pixels)
    planes = kernel_planes(kernel, picture.shape[2]).float().expand(picture.shape[2], -1, -1)
    rng, scale = np.random.default_rng(seed), Scale(picture.dtype)
    (height, width), (rows, columns) = picture.shape[:2], (size // 2 for size in planes.shape[1:])
    result = np.empty(picture.shape, picture.dtype)
    for channel, plane in enumerate(planes):
        scene = Scene(picture[..., channel, None], scale)
        values, mask = scene.crops([scene.box])
        wide = torch.from_numpy(
            np.pad(filled(values, mask)[0, 0].numpy(), [(rows, rows), (columns, columns)], "symmetric")
        )
        grid = (fast_length(wide.shape[0]), fast_length(wide.shape[1]))
        wide = functional.pad(wide, (0, grid[1] - wide.shape[1], 0, grid[0] - wide.shape[0]))
        blurred = Convolution(plane[None], grid)(wide)[0, rows : rows + height, columns : columns + width].numpy()
        blurred = blurred + np.float32(noise) * rng.standard_normal(blurred.shape, np.float32)
        noisy = as_type(scale.from_unit(blurred), picture.dtype)
        result[..., channel] = np.where(scene.observed(scene.box), noisy, picture[..., channel])
    return result.reshape(pixels.shape)
