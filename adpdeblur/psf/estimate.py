"""The result of finding the blur."""

from dataclasses import dataclass, field

import numpy as np
import torch

from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur, Uniform


@dataclass(frozen=True)
class Description:
    kind: str
    words: str
    spec: str | None = None  # gives the kernel back, if one does
    vary: str = "none"


@dataclass(frozen=True)
class Weighed:
    """A candidate, with its figures."""

    kind: str
    spec: str | None
    size: tuple[int, ...]
    misfit: float
    score: float  # behind the best
    chosen: bool
    trail_misfit: float = 0.0
    vary: str = "none"


@dataclass(frozen=True)
class KernelError:
    """How wrong the blur is expected to be, in the terms of the steps that allow for it."""

    noise_factor: float = 1.0  # it acts as more noise
    mismatch: float = 0.0
    may_be_exact: bool = False  # the mismatch lapses if nothing in the picture speaks of a camera
    beta_factor: float = 1.0  # the factor on the automatic β
    is_fitted: bool = False  # weight by weight, by the search
    contradicted: bool = False  # its misfit would pass for a tone curve


@dataclass(frozen=True)
class Estimate:
    blur: Blur  # float64
    error: KernelError = KernelError()
    description: Description | None = None  # of a blur that was searched for
    confidence: float = 0.0  # that undoing the blur improves the picture
    candidates: list[Weighed] = field(default_factory=list)  # the best first
    warnings: list[str] = field(default_factory=list)
    amount: float = 1.0  # the share of the restoration to apply
    in_light: bool = False  # the blur acted before the camera's curve
    factor: int | None = None  # it was measured on the picture shrunk so many times, and knows no finer detail
    resized_by: float | None = None  # from the given kernel
    field: KernelField | None = None  # as users hold it, if it is spatially varying


def uniform(kernel: np.ndarray) -> Uniform:
    """For one plane."""
    return Uniform(torch.tensor(kernel, dtype=torch.float64)[None])
