"""Conjugate gradients: for linear systems, for a smooth lower level, and inside Newton's method."""

from collections.abc import Callable

import torch
from torch import Tensor

from adpdeblur.operators.base import dot, rms
from adpdeblur.solvers.lower import LinearMap, LowerProblem, Solution

Gradients = list[Tensor]  # one for each argument of a function

_REFRESH = 10  # iterations of `nonlinear_cg` between updates of its preconditioner
_FORCING = 0.1  # the residual of each Newton step's linear solve, relative to the gradient
_MOST_NEWTON_STEPS = 200
_MOST_HALVINGS = 40


def conjugate_gradients(
    apply: LinearMap,
    target: Tensor,
    start: Tensor | None,
    precondition: LinearMap,
    tolerance: float,
    max_iterations: int,
    confirm: bool = True,
) -> Solution:
    """Solves A x = `target` for a symmetric, positive A (Hestenes and Stiefel 1952).

    `apply` is A, and `precondition` is near its inverse. A `start` of None is zero. `tolerance` is the root mean square
    of the residual. Rounding lets the recurrence claim a success that is none, so `confirm` checks the true residual
    and goes on.
    """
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


def nonlinear_cg(problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
    """Minimises a smooth lower level, until the root mean square of its gradient is at most `tolerance`.

    It takes preconditioned Polak-Ribière directions with a majorise-minimise step, which never raises h. On a quadratic
    it is plain CG.
    """
    x, misfit, fresh = start, problem.misfit(start), True
    last: tuple[Tensor, Tensor, Tensor] | None = None
    iterations = 0
    while True:
        around = problem.regulariser.around(x)
        gradient = problem.pull_back(misfit) + around.gradient
        residual = rms(gradient)
        if not residual > tolerance or iterations == max_iterations:
            if fresh:
                return Solution(x, iterations, residual)
            misfit, fresh = problem.misfit(x), True  # the recurrence drifts, so confirm
            continue
        if iterations % _REFRESH == 0:
            precondition = problem.preconditioner(around)
        smoothed = precondition(gradient)
        alignment = dot(gradient, smoothed)
        direction = smoothed
        if last is not None:
            last_direction, last_gradient, last_alignment = last
            keep = ((alignment - dot(last_gradient, smoothed)) / last_alignment).clamp(min=0)
            direction = smoothed.addcmul(keep, last_direction)
        blurred = problem.weighted_blur(direction)
        curvature = dot(blurred, blurred) + around.curvature(direction)
        if not (curvature > 0 and alignment > 0):  # underflow: nothing is left to gain
            return Solution(x, iterations, rms(problem.gradient(x)))
        step = -dot(gradient, direction) / curvature
        x, misfit = x.addcmul(step, direction), misfit.addcmul(step, blurred)
        last, fresh, iterations = (direction, gradient, alignment), False, iterations + 1


def derivatives(loss: Callable[..., Tensor], *point: Tensor) -> tuple[Gradients, Callable[[Tensor], Gradients]]:
    """The gradient by each argument, and q ↦ the gradients of ⟨∇loss by the first argument, q⟩."""
    with torch.enable_grad():
        variables = [each.detach().requires_grad_() for each in point]
        first = torch.autograd.grad(loss(*variables), variables, create_graph=True, materialize_grads=True)

    def second(direction: Tensor) -> Gradients:
        return list(torch.autograd.grad(first[0], variables, direction, retain_graph=True, materialize_grads=True))

    return [each.detach() for each in first], second


def newton_cg(loss: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Solution:
    """Inexact Newton's method (Nocedal and Wright 2006, Algorithm 7.1), for a strongly convex `loss`, by autograd.

    A step is halved until the gradient shrinks. Unlike a fall in the loss, that shows down to the last digit.
    """
    x, iterations = start, 0
    [gradient], second = derivatives(loss, x)
    for _ in range(_MOST_NEWTON_STEPS):
        size = rms(gradient)
        if not size > tolerance:
            break

        def hessian(direction: Tensor, second: Callable[[Tensor], Gradients] = second) -> Tensor:
            return second(direction)[0]

        step = conjugate_gradients(hessian, -gradient, None, lambda r: r, _FORCING * size, 10 * x.numel())
        iterations += step.iterations
        for halvings in range(_MOST_HALVINGS):
            trial = x + step.x / 2**halvings
            [slope], bend = derivatives(loss, trial)
            if rms(slope) < size:
                x, gradient, second = trial, slope, bend
                break
        else:
            break
    return Solution(x, iterations, rms(gradient))
