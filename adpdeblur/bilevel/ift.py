"""ADP IFT: many lower iterations, then the hypergradient of the implicit function theorem as if they were exact."""

import math
from dataclasses import replace

from torch import Tensor

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.fixed_effort import Evaluate, Evaluation
from adpdeblur.bilevel.outcome import History

ITERATIONS = 500
_ROUNDING = 1e-14  # a gradient this small is float64's own error, and iterating on would only waste time
_ADJOINT_SHARE = 1e-4  # the residual of the linear system, relative to its right-hand side


def ift(problem: AdpProblem, iterations: int = ITERATIONS) -> Evaluate:
    counted = replace(problem, max_iterations=iterations)
    finest = _ROUNDING / problem.first.regulariser.convexity

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        point = counted.solve_lower(theta, x, finest)
        gradient, solution = problem.hypergradient(point, adjoint, math.inf, _ADJOINT_SHARE)
        history.lower_iterations += point.iterations
        history.cg_iterations += solution.iterations
        return Evaluation(theta, point.x, point.error, point.loss, gradient, solution.x)

    return evaluate
