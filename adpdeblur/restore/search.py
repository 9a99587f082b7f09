"""The first half of `semiblind`: from a guess, or from nothing, to a kernel worth adapting."""

from typing import Any, NamedTuple

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.estimate.scene import Scene
from adpdeblur.progress import Report
from adpdeblur.restore.settings import Settings


class Search(NamedTuple):
    kernel: np.ndarray
    noise_factor: float
    warnings: list[str]
    metrics: dict[str, Any]


def search_kernel(scene: Scene, guess: np.ndarray | None, settings: Settings, report: Report) -> Search:
    from adpdeblur.estimate.blur import find_blur  # `deblur` need not pay for this import

    if guess is not None and guess.ndim == 1:
        raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
    found = find_blur(
        scene.pixels,
        None if guess is None else np.atleast_3d(guess).mean(2),
        mask=scene.mask,
        max_size=settings.kernel_size,
        noise=None if settings.noise is None else settings.noise / scene.scale.span,
        scale=scene.scale,
        report=report,
    )
    metrics = {"found": {"kind": found.kind, "words": found.words, "spec": found.spec}, "candidates": found.candidates}
    # The search sees only grey, so a guess that was right keeps its own plane for each channel.
    kernel = guess if guess is not None and found.kind == "guess" else found.kernel
    return Search(kernel, found.noise_factor if settings.noise is None else 1.0, list(found.warnings), metrics)
