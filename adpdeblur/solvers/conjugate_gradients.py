"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952) for A x = b, with A symmetric and positive."""

import torch
from torch import Tensor

from adpdeblur.operators.norms import dot, rms
from adpdeblur.regularisers.base import LinearMap
from adpdeblur.solvers.lower import Solution


def conjugate_gradients(
    apply: LinearMap,
    target: Tensor,
    start: Tensor | None,
    precondition: LinearMap,
    tolerance: float,
    max_iterations: int,
    confirm: bool = True,
) -> Solution:
    """Rounding lets the recurrence claim a success that is none, so `confirm` checks the true residual and goes on."""
    x = torch.zeros_like(target) if start is None else start
    residual = target if start is None else target - apply(x)
    iterations, size = 0, rms(residual)
    while size > tolerance and iterations < max_iterations:
        before, direction, previous = size, None, 1.0
        while size > tolerance and iterations < max_iterations:
            smoothed = precondition(residual)
            alignment = float(dot(residual, smoothed))
            direction = smoothed if direction is None else smoothed.add(direction, alpha=alignment / previous)
            pushed = apply(direction)
            curvature = float(dot(direction, pushed))
            if not (curvature > 0 and alignment > 0):
                break
            x = x.add(direction, alpha=alignment / curvature)
            residual = residual.add(pushed, alpha=-alignment / curvature)
            iterations, size, previous = iterations + 1, rms(residual), alignment
        if not confirm:
            break
        residual = target - apply(x)
        size = rms(residual)
        if size > 0.9 * before:  # the precision of the number type is reached
            break
    return Solution(x, iterations, size)
