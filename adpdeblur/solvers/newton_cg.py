"""Inexact Newton's method (Nocedal and Wright 2006, Algorithm 7.1), for any strongly convex function that torch can
differentiate twice."""

from collections.abc import Callable

import torch
from torch import Tensor

from adpdeblur.operators.norms import rms
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from adpdeblur.solvers.lower import Solution

Gradients = list[Tensor]

_FORCING = 0.1  # the residual of each linear solve, as a share of the gradient
_MOST_STEPS, _MOST_HALVINGS = 200, 40


def derivatives(loss: Callable[..., Tensor], *point: Tensor) -> tuple[Gradients, Callable[[Tensor], Gradients]]:
    """The gradient by each argument, and q ↦ the gradients of ⟨∇loss by the first argument, q⟩."""
    with torch.enable_grad():
        variables = [each.detach().requires_grad_() for each in point]
        first = torch.autograd.grad(loss(*variables), variables, create_graph=True, materialize_grads=True)

    def second(direction: Tensor) -> Gradients:
        return list(torch.autograd.grad(first[0], variables, direction, retain_graph=True, materialize_grads=True))

    return [each.detach() for each in first], second


def newton_cg(loss: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Solution:
    """A step is halved until the gradient shrinks. Unlike a fall in the loss, that shows down to the last digit."""
    x, iterations = start, 0
    [gradient], second = derivatives(loss, x)
    for _ in range(_MOST_STEPS):
        if not (size := rms(gradient)) > tolerance:
            break

        def hessian(direction: Tensor, second: Callable[[Tensor], Gradients] = second) -> Tensor:
            return second(direction)[0]

        step = conjugate_gradients(hessian, -gradient, None, lambda r: r, _FORCING * size, 10 * x.numel())
        iterations += step.iterations
        for trial in (x + step.x / 2**halvings for halvings in range(_MOST_HALVINGS)):
            [slope], bend = derivatives(loss, trial)
            if rms(slope) < size:
                x, gradient, second = trial, slope, bend
                break
        else:
            break
    return Solution(x, iterations, rms(gradient))
