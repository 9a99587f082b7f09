"""The upper-level methods, as the settings describe them. Each descends from θ, with the lower level started at x."""

from dataclasses import replace

from torch import Tensor

from adpdeblur.bilevel import ift, lista
from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.fixed_effort import DescentSettings, descend
from adpdeblur.bilevel.inexact_descent import MaidSettings, maid
from adpdeblur.bilevel.outcome import History, Outcome, Stop
from adpdeblur.restore.learning.plan import Learning
from adpdeblur.restore.priors.base import Prior


def _descent(plan: Learning) -> DescentSettings:
    return DescentSettings(plan.first_step, plan.max_steps, plan.tolerance)


def run_maid(problem: AdpProblem, theta: Tensor, x: Tensor, plan: Learning, prior: Prior, history: History) -> Outcome:
    # A whitened step has the right length already, and a preconditioned solver is as quick as a prediction.
    predicts = not plan.whiten or prior.lower_solver != "cg"
    settings = MaidSettings(plan.first_step, plan.accuracy, plan.min_accuracy, plan.max_steps, plan.tolerance, predicts)
    return maid(problem, theta, x, settings, history)


def run_ift(problem: AdpProblem, theta: Tensor, x: Tensor, plan: Learning, prior: Prior, history: History) -> Outcome:
    return descend(ift.ift(problem, plan.fixed_iterations or ift.ITERATIONS), theta, x, _descent(plan), history)


def run_lista(problem: AdpProblem, theta: Tensor, x: Tensor, plan: Learning, prior: Prior, history: History) -> Outcome:
    problem = replace(problem, solver=prior.solver(differentiable=True))
    return descend(lista.lista(problem, plan.fixed_iterations or lista.ITERATIONS), theta, x, _descent(plan), history)


def keep(problem: AdpProblem, theta: Tensor, x: Tensor, plan: Learning, prior: Prior, history: History) -> Outcome:
    """Only measures the upper loss."""
    accuracy = plan.min_accuracy if plan.window == 0 else 1e-4
    point = problem.solve_lower(theta, x, accuracy)
    history.lower_iterations += point.iterations
    history.record(point.loss, accuracy, 0.0, None)
    return Outcome(theta, point.x, Stop.FIXED)
