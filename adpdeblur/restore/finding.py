"""From a guess, or from nothing, to a kernel worth adapting."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.observation import Observation
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.layout import kernel_planes
from adpdeblur.restore.observing import with_noise


@dataclass(frozen=True)
class Finding:
    """Fields are the settings of the same names."""

    search: bool
    kernel_size: int | None
    noise: float | None


class Found(NamedTuple):
    kernel: Tensor
    noise_factor: float  # the kernel's error acts as more noise
    warnings: list[str]
    metrics: dict[str, Any]


def _searched(observation: Observation, guess: np.ndarray | None, plan: Finding, report: Report) -> Found:
    from adpdeblur.search import find_blur  # `deblur` need not pay for this import

    if guess is not None and guess.ndim == 1:
        raise InputError("semiblind searches pictures only: use deblur for a 1D signal.")
    found = find_blur(
        observation.pixels,
        None if guess is None else np.atleast_3d(guess).mean(2),
        mask=observation.weights,
        max_size=plan.kernel_size,
        noise=None if plan.noise is None else plan.noise / observation.scale.span,
        scale=observation.scale,
        report=report,
    )
    metrics = {"found": {"kind": found.kind, "words": found.words, "spec": found.spec}, "candidates": found.candidates}
    # The search sees only grey, so a guess that was right keeps its own plane for each channel.
    kernel = kernel_planes(guess if guess is not None and found.kind == "guess" else found.kernel, observation.pixels)
    return Found(kernel, found.noise_factor if plan.noise is None else 1.0, list(found.warnings), metrics)


def find(
    observation: Observation, guess: np.ndarray | None, plan: Finding, report: Report
) -> tuple[Observation, Found]:
    """The kernel, and the observation with what that kernel tells about it."""
    if plan.search and observation.axes == 2:
        found = _searched(observation, guess, plan, report)
    elif guess is None:
        raise InputError("--kernel is missing, and there is no search with this preset or for a signal: give one.")
    else:
        found = Found(kernel_planes(guess, observation.pixels), 1.0, [], {})
    report(Progress("estimating the noise"))
    return with_noise(observation, found.kernel, plan.noise, found.noise_factor), found
