"""What the search hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adpdeblur.kernels.fields import KernelField


@dataclass(frozen=True)
class Finding:
    kernel: np.ndarray  # float64, sum 1; the guess itself if that was right, [[1]] for a sharp picture
    words: str
    spec: str | None  # gives `kernel` back; None for the guess and for a free-form kernel
    kind: str  # the name of the chosen candidate
    candidates: list[dict[str, Any]] = field(default_factory=list)  # the best first
    noise_factor: float = 1.0  # the kernel's error acts as more noise
    factor: int = 1  # the kernel was measured on the picture shrunk so many times, and knows no finer detail
    warnings: list[str] = field(default_factory=list)
    confidence: float = 0.0  # that undoing the kernel improves the picture
    amount: float = 1.0  # the share of the restoration to apply
    in_light: bool = False  # the kernel is that of a blur before the camera's curve
    pictured: bool = False  # light trails show the kernel itself
    varying: KernelField | None = None  # `kernel` is then its middle's
