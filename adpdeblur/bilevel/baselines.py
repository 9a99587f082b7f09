"""The paper's two rivals of MAID (Arndt 2022): gradient descent with a fixed step and a fixed lower effort.

ADP IFT runs many lower iterations, and takes the hypergradient of the implicit function theorem as if they were exact.
ADP LISTA unrolls a few, and differentiates their result by autograd.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.problem import History, Outcome, Stop
from adpdeblur.operators.base import dot

LISTA_ITERATIONS = 50
IFT_ITERATIONS = 500
_ROUNDING = 1e-14  # a gradient this small is float64's own error, and iterating on would only waste time
_ADJOINT_SHARE = 1e-4  # the residual of the linear system, relative to its right-hand side
_MOST_HALVINGS = 40


class Evaluation(NamedTuple):
    """The loss and its approximate gradient at θ, with what warm-starts the next one."""

    theta: Tensor
    x: Tensor
    error: float  # the ε that the iterations happened to reach
    loss: float
    gradient: Tensor
    adjoint: Tensor | None = None


# From θ and the warm starts of x and of the adjoint. It adds its work to the history's counts.
Evaluate = Callable[[Tensor, Tensor, Tensor | None, History], Evaluation]


@dataclass(frozen=True)
class DescentSettings:
    step: float = 0.1
    max_steps: int = 100
    tolerance: float = 0.0  # stop when a step changes the loss by less than this share


def _overshoots(here: Evaluation, there: Evaluation) -> bool:
    """A small rise alone proves nothing, since an unfinished lower solve moves the loss too."""
    turned = float(dot(here.gradient, there.gradient)) < 0
    sound = there.loss <= 2 * here.loss and bool(there.gradient.isfinite().all())
    return not sound or (turned and there.loss > here.loss)


def descend(evaluate: Evaluate, theta: Tensor, x: Tensor, settings: DescentSettings, history: History) -> Outcome:
    """The step never grows. It is halved only where keeping it would diverge, and nothing certifies a decrease."""
    step = settings.step
    here = evaluate(theta, x, None, history)
    if not history.entries:
        history.record(here.loss, here.error, step, float(here.gradient.norm()))
    for _ in range(settings.max_steps):
        for _ in range(_MOST_HALVINGS):
            there = evaluate(here.theta - step * here.gradient, here.x, here.adjoint, history)
            if not _overshoots(here, there):
                break
            step /= 2
        else:
            return Outcome(here.theta, here.x, Stop.NO_DESCENT)
        history.record(there.loss, there.error, step, float(here.gradient.norm()))
        if abs(here.loss - there.loss) < settings.tolerance * here.loss:
            return Outcome(there.theta, there.x, Stop.SETTLED)
        here = there
    return Outcome(here.theta, here.x, Stop.MAX_STEPS)


def ift(problem: AdpProblem, iterations: int = IFT_ITERATIONS) -> Evaluate:
    counted = replace(problem, max_iterations=iterations)
    finest = _ROUNDING / problem.first.regulariser.convexity

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        point = counted.solve_lower(theta, x, finest)
        gradient, solution = problem.hypergradient(point, adjoint, math.inf, _ADJOINT_SHARE)
        history.lower_iterations += point.iterations
        history.cg_iterations += solution.iterations
        return Evaluation(theta, point.x, point.error, point.loss, gradient, solution.x)

    return evaluate


def lista(problem: AdpProblem, iterations: int = LISTA_ITERATIONS) -> Evaluate:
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
