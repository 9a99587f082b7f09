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
from adpdeblur.bilevel.constraints import Constraint
from adpdeblur.bilevel.problem import BilevelProblem, Callback, History, Outcome, Stop
from adpdeblur.errors import InputError
from adpdeblur.operators.base import dot
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.proximal import fista

_LISTA_ITERATIONS = 50
_IFT_ITERATIONS = 500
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
    """The defaults are the paper's."""

    step: float = 0.1  # it is halved only where it would diverge
    max_steps: int = 100
    tolerance: float = 0.0  # stop when a step changes the loss by less than this share
    iterations: int | None = None  # of each lower solve: by default 500 in IFT, and 50 in LISTA

    def __post_init__(self) -> None:
        if not self.step > 0:
            raise InputError(f"DescentSettings.step is {self.step}: give a number above 0.")


def _overshoots(here: Evaluation, there: Evaluation) -> bool:
    """A small rise alone proves nothing, since an unfinished lower solve moves the loss too."""
    turned = float(dot(here.gradient, there.gradient)) < 0
    sound = there.loss <= 2 * here.loss and bool(there.gradient.isfinite().all())
    return not sound or (turned and there.loss > here.loss)


def descend(
    evaluate: Evaluate,
    theta: Tensor,
    x: Tensor,
    settings: DescentSettings,
    history: History,
    callback: Callback | None = None,
) -> Outcome:
    """The step never grows. It is halved only where keeping it would diverge, and nothing certifies a decrease."""
    step = settings.step
    here = evaluate(theta, x, None, history)
    if not history.entries:
        history.record(here.loss, here.error, step, float(here.gradient.norm()))
        history.show(callback, here.theta, here.x)
    for _ in range(settings.max_steps):
        for _ in range(_MOST_HALVINGS):
            there = evaluate(here.theta - step * here.gradient, here.x, here.adjoint, history)
            if not _overshoots(here, there):
                break
            step /= 2
        else:
            return Outcome(here.theta, here.x, Stop.NO_DESCENT, history=history.entries)
        history.record(there.loss, there.error, step, float(here.gradient.norm()))
        history.show(callback, there.theta, there.x)
        if abs(here.loss - there.loss) < settings.tolerance * here.loss:
            return Outcome(there.theta, there.x, Stop.SETTLED, history=history.entries)
        here = there
    return Outcome(here.theta, here.x, Stop.MAX_STEPS, history=history.entries)


def differentiate_implicitly(problem: AdpProblem, iterations: int | None = None) -> Evaluate:
    """IFT's gradient."""
    counted = replace(problem, max_iterations=iterations or _IFT_ITERATIONS)
    finest = _ROUNDING / problem.first.regulariser.convexity

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        point = counted.solve_lower(theta, x, finest)
        gradient, solution = problem.hypergradient(point, adjoint, math.inf, _ADJOINT_SHARE)
        history.lower_iterations += point.iterations
        history.cg_iterations += solution.iterations
        return Evaluation(theta, point.x, point.error, point.loss, gradient, solution.x)

    return evaluate


def differentiate_unrolled(problem: AdpProblem, iterations: int | None = None) -> Evaluate:
    """LISTA's gradient. The warm start counts as a constant, so it sees only what these iterations did."""
    # The steps of conjugate gradients are ratios that tend to 0/0, which autograd cannot follow.
    solver = fista if problem.solver is nonlinear_cg else problem.solver

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        with torch.enable_grad():
            variable = theta.detach().requires_grad_()
            lower = problem.lower(variable)
            solution = solver(lower, x, 0.0, iterations or _LISTA_ITERATIONS)
            loss = problem.loss(lower, solution.x)
            (gradient,) = torch.autograd.grad(loss, variable)
        history.lower_iterations += solution.iterations
        error = solution.residual / lower.regulariser.convexity
        return Evaluation(theta, solution.x.detach(), error, float(loss.detach()), gradient)

    return evaluate


def _run(
    differentiate: Callable[[AdpProblem, int | None], Evaluate],
    problem: BilevelProblem,
    theta: Tensor,
    x: Tensor,
    settings: DescentSettings | None,
    history: History | None,
    callback: Callback | None,
    constraint: Constraint | None,
) -> Outcome:
    if not isinstance(problem, AdpProblem):
        raise InputError(f"IFT and LISTA need a problem from adp_problem: use maid for {type(problem).__name__}.")
    problem.check(theta, x)
    own = settings or DescentSettings()
    if not isinstance(own, DescentSettings):
        raise InputError(f"IFT and LISTA take DescentSettings, not {type(own).__name__}.")
    unconstrained = differentiate(problem, own.iterations)

    def evaluate(theta: Tensor, x: Tensor, adjoint: Tensor | None, history: History) -> Evaluation:
        here = unconstrained(theta, x, adjoint, history)
        if constraint is None:
            return here
        return here._replace(gradient=problem.feasible_direction(theta, here.gradient, own.step, constraint))

    if constraint is not None:
        theta = problem.project(theta, constraint)
    return descend(evaluate, theta.detach(), x.detach(), own, history or History(), callback)


def ift(
    problem: BilevelProblem,
    theta: Tensor,
    x: Tensor,
    settings: DescentSettings | None = None,
    history: History | None = None,
    *,
    callback: Callback | None = None,
    constraint: Constraint | None = None,
) -> Outcome:
    """ADP IFT on a problem from `adp_problem`. It takes and returns what `maid` does, and proves nothing."""
    return _run(differentiate_implicitly, problem, theta, x, settings, history, callback, constraint)


def lista(
    problem: BilevelProblem,
    theta: Tensor,
    x: Tensor,
    settings: DescentSettings | None = None,
    history: History | None = None,
    *,
    callback: Callback | None = None,
    constraint: Constraint | None = None,
) -> Outcome:
    """ADP LISTA, likewise. It holds all iterations of a lower solve in memory, and unrolls FISTA in place of `cg`."""
    return _run(differentiate_unrolled, problem, theta, x, settings, history, callback, constraint)
