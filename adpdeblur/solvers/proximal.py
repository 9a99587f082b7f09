"""Proximal gradient descent, plain and accelerated. Autograd can differentiate through both."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.operators.base import dot, rms
from adpdeblur.solvers.lower import LowerProblem, Solution


def _step_size(problem: LowerProblem, wanted: float | None) -> float:
    return min(wanted or math.inf, 1 / problem.smoothness)


def _proximal_step(problem: LowerProblem, y: Tensor, step: float) -> tuple[Tensor, float]:
    """x = prox(y − t ∇f(y)), and the size of the gradient mapping G = (y − x) / t.

    G + ∇f(x) − ∇f(y) is a subgradient of h at x, and for t ≤ 1/L it is no longer than G. So ‖x − x̂‖ ≤ ‖G‖ / μ,
    without a second gradient.
    """
    gradient = problem.gradient(y)
    descended = y.add(gradient, alpha=-step)
    x = problem.regulariser.prox(descended, step)
    # Written from the gradient, so that a step too short to change y in floating point does not pass for G = 0.
    mapping = gradient if x is descended else gradient.detach().add((descended - x).detach(), alpha=1 / step)
    return x, rms(mapping)


def proximal_gradient(
    problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int, step: float | None = None
) -> Solution:
    """ISTA. The step is `step`, but at most 1/L."""
    step = _step_size(problem, step)
    x, iterations, residual = start, 0, math.inf
    while residual > tolerance and iterations < max_iterations:
        x, residual = _proximal_step(problem, x, step)
        iterations += 1
    return Solution(x, iterations, residual)


def fista(
    problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int, step: float | None = None
) -> Solution:
    """FISTA for strongly convex problems (Chambolle and Pock 2016, Algorithm 5), with adaptive restarts.

    This is the paper's lower solver, whose momentum follows from μ and whose residual bounds the error.
    TV's working μ is left out: it would damp the momentum, and take four times the iterations.
    """
    step = _step_size(problem, step)
    q = min(step * problem.regulariser.convexity, 0.99) if problem.regulariser.certified else 0.0
    x = y = start
    t, iterations, residual = 1.0, 0, math.inf
    while residual > tolerance and iterations < max_iterations:
        last_x = x
        x, residual = _proximal_step(problem, y, step)
        move = x - last_x
        last_t = 1.0 if dot((y - x).detach(), move.detach()) > 0 else t  # the momentum has led uphill
        t = (1 - q * last_t**2 + math.sqrt((1 - q * last_t**2) ** 2 + 4 * last_t**2)) / 2
        y = x.add(move, alpha=(last_t - 1) / t * (1 - t * q) / (1 - q))
        iterations += 1
    return Solution(x, iterations, residual)


class Stride(NamedTuple):
    """An iterate of `accelerate`, with the momentum that it has gathered."""

    x: Tensor
    ahead: Tensor  # where the next step starts
    taken: int = 0  # steps so far


def accelerate(descend: Callable[[Tensor], Tensor], stride: Stride, times: int, most: float = 1.0) -> Stride:
    """Takes a projected gradient step so many times, with Nesterov's momentum k / (k + 3), up to `most`.

    It tests nothing on the way, so it serves where the effort is fixed in advance.
    """
    x, ahead, count = stride
    for taken in range(count, count + times):
        last, x = x, descend(ahead)
        ahead = x.lerp(last, -min(taken / (taken + 3), most))
    return Stride(x, ahead, count + times)


def advance(
    stride: Stride, gradient: Callable[[Tensor], Tensor], steps: Tensor, floor: Tensor, times: int, most: float
) -> Stride:
    """`accelerate` for x ≥ `floor`. `steps` has a step size for each place: 1 / a diagonal above the Hessian."""

    def descend(x: Tensor) -> Tensor:
        return torch.addcmul(x, steps, gradient(x), value=-1).clamp_(min=floor)

    return accelerate(descend, stride, times, most)
