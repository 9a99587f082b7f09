"""From a candidate that was found in a shrunk picture to the kernel of the picture itself."""

import math
from dataclasses import replace

import numpy as np
import torch

from adpdeblur.estimate.shrinking import enlarged_kernel
from adpdeblur.kernels import load_kernel, shapes
from adpdeblur.kernels.support import compose
from adpdeblur.operators.blur import shrunk_kernel
from adpdeblur.psf import tidy
from adpdeblur.psf.candidates import Candidate, spec_of


def at_full_size(candidate: Candidate, guess: np.ndarray | None, factor: int, rough: bool) -> Candidate:
    """With the kernel, the spec, the shape and the softness in the picture's own pixels. `rough` tells its size."""
    if factor == 1 or candidate.kind == "none":
        return candidate
    if candidate.kind == "free-form":
        return replace(candidate, kernel=_enlarged_path(candidate.kernel, factor, 0 if rough else 20))
    if guess is not None and candidate.kind == "guess":
        return replace(candidate, kernel=guess)
    if guess is not None and candidate.kind == "softened guess":
        sigma = round(factor * candidate.softness, 2)
        kernel = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        return replace(candidate, kernel=kernel, softness=sigma)
    shape = tuple(number * (factor if index == 0 else 1) for index, number in enumerate(candidate.fit.shape))
    # A disk or a streak is drawn over whole pixels, which softens it by their width.
    sigma = round(math.sqrt((factor * candidate.softness) ** 2 + bool(shape) * (factor**2 - 1) / 12), 2)
    spec = spec_of(candidate.family, shape, sigma)
    return replace(
        candidate, kernel=load_kernel(spec), spec=spec, softness=sigma, fit=replace(candidate.fit, shape=shape)
    )


def _enlarged_path(kernel: np.ndarray, factor: int, rounds: int) -> np.ndarray:
    """The non-negative kernel that shrinks to this one, by alternating projections. Interpolation would fatten it."""
    small = torch.from_numpy(kernel)
    large = enlarged_kernel(small, factor)
    for _ in range(rounds):
        large = large.clamp(min=0)
        large = large + enlarged_kernel(small - tidy.framed(shrunk_kernel(large, factor), len(small)), factor)
    large = large * (large > 0.005 * large.max())
    return tidy.centred(large, len(large) + 2 * factor).numpy()
