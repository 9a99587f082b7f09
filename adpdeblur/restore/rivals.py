"""IFT and LISTA, the two methods that the paper compares MAID with, as the settings describe them."""

from dataclasses import replace

from torch import Tensor

from adpdeblur.bilevel import ift, lista
from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.fixed_effort import DescentSettings, descend
from adpdeblur.bilevel.outcome import History, Outcome
from adpdeblur.restore.lower_level import lower_solver
from adpdeblur.restore.settings import Settings


def _plan(settings: Settings) -> DescentSettings:
    return DescentSettings(settings.first_step, settings.max_steps, settings.tolerance)


def run_ift(problem: AdpProblem, theta: Tensor, x: Tensor, settings: Settings, history: History) -> Outcome:
    evaluate = ift.ift(problem, settings.fixed_iterations or ift.ITERATIONS)
    return descend(evaluate, theta, x, _plan(settings), history)


def run_lista(problem: AdpProblem, theta: Tensor, x: Tensor, settings: Settings, history: History) -> Outcome:
    if settings.lower_solver == "cg":  # its steps are ratios that tend to 0/0, and their derivatives blow up
        problem = replace(problem, solver=lower_solver(replace(settings, lower_solver="fista")))
    evaluate = lista.lista(problem, settings.fixed_iterations or lista.ITERATIONS)
    return descend(evaluate, theta, x, _plan(settings), history)
