"""Fourier-preconditioned nonlinear conjugate gradients, for smooth regularisers."""

from torch import Tensor

from adpdeblur.operators.norms import dot, rms
from adpdeblur.solvers.lower import LowerProblem, Solution

_REFRESH = 10  # iterations between updates of the preconditioner


def nonlinear_cg(problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
    """Polak-Ribière directions with a majorise-minimise step, which never raises h. On a quadratic it is plain CG."""
    x, misfit, fresh = start, problem.misfit(start), True
    last: tuple[Tensor, Tensor, Tensor] | None = None
    iterations = 0
    while True:
        around = problem.regulariser.around(x)
        gradient = problem.pulled_back(misfit) + around.gradient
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
