"""What a restoration returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Result:
    """`image` has the input's shape and type. It and `kernel` are tensors if the input was one, else NumPy arrays."""

    image: Any
    kernel: Any
    metrics: dict[str, Any]
    first_kernel: Any = None  # what the learning started from, as a NumPy array
    weights: Any = None  # H×W from 0 to 255: how far each pixel was believed. None for a signal
    field: Any = None  # if the blur varies over the picture; `kernel` is then the middle's
    residual: Any = None  # with the setting of that name: the input less the result blurred again, in float32
