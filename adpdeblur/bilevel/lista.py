"""ADP LISTA: a few lower iterations, unrolled, and the gradient of their result by autograd."""

import torch
from torch import Tensor

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.fixed_effort import Evaluate, Evaluation
from adpdeblur.bilevel.outcome import History

ITERATIONS = 50


def lista(problem: AdpProblem, iterations: int = ITERATIONS) -> Evaluate:
    """The warm start counts as a constant, so the gradient sees only what these iterations did."""

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        with torch.enable_grad():
            variable = theta.detach().requires_grad_()
            lower = problem.lower(variable)
            solution = problem.solver(lower, x, 0.0, iterations)
            loss = problem.loss(lower, solution.x)
            (gradient,) = torch.autograd.grad(loss, variable)
        history.lower_iterations += solution.iterations
        error = solution.residual / lower.regulariser.convexity
        return Evaluation(theta, solution.x.detach(), error, float(loss.detach()), gradient)

    return evaluate
