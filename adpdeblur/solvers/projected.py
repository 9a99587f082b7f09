"""Accelerated projected gradients with a step for each place, for a lower bound and weights that vary widely."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.operators.norms import dot, rms
from adpdeblur.regularisers.steered import Steered
from adpdeblur.solvers.lower import LowerProblem, Solution

_BETWEEN_CHECKS = 10  # iterations


class Stride(NamedTuple):
    """An iterate, with the momentum that it has gathered."""

    x: Tensor
    ahead: Tensor  # where the next gradient is taken
    taken: int = 0


def advanced(
    stride: Stride, gradient: Callable[[Tensor], Tensor], steps: Tensor, floor: Tensor, times: int, most: float
) -> Stride:
    """`steps` is the inverse of a diagonal matrix above the Hessian, and `most` limits the momentum."""
    x, ahead, count = stride
    for taken in range(count, count + times):
        last, x = x, torch.addcmul(ahead, steps, gradient(ahead), value=-1).clamp_(min=floor)
        ahead = x.lerp(last, -min(taken / (taken + 3), most))
    return Stride(x, ahead, count + times)


def projected_fista(problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
    """The residual is the shortest subgradient: a gradient that only pushes against the floor does not count."""
    regulariser = problem.regulariser
    assert isinstance(regulariser, Steered)
    floor, x = regulariser.floor, regulariser.prox(start, 0)
    around = regulariser.around(x)
    assert around.diagonal is not None
    steps = problem.diagonal_bound(*around.diagonal()).reciprocal()
    root = math.sqrt(float((regulariser.tether * steps).min()))  # of 1 / the condition number, at the least
    stride, iterations = Stride(x, x), 0
    while True:
        gradient = problem.gradient(stride.x)
        residual = rms(torch.where(stride.x > floor, gradient, gradient.clamp(max=0)))
        if not residual > tolerance or iterations >= max_iterations:
            return Solution(stride.x, iterations, residual)
        if dot(gradient, stride.ahead - stride.x) > 0:  # the momentum leads uphill
            stride = Stride(stride.x, stride.x)
        times = min(_BETWEEN_CHECKS, max_iterations - iterations)
        stride = advanced(stride, problem.gradient, steps, floor, times, (1 - root) / (1 + root))
        iterations += times
