"""Bilevel problems and their solvers. The names in `__all__` are public; the modules are internal."""

from adpdeblur.bilevel.adp import adp_problem, solve_lower
from adpdeblur.bilevel.baselines import DescentSettings, ift, lista
from adpdeblur.bilevel.constraints import non_negative, simplex, sum_to_one
from adpdeblur.bilevel.maid import MaidSettings, maid
from adpdeblur.bilevel.problem import BilevelProblem

__all__ = [
    "BilevelProblem",
    "DescentSettings",
    "MaidSettings",
    "adp_problem",
    "ift",
    "lista",
    "maid",
    "non_negative",
    "simplex",
    "solve_lower",
    "sum_to_one",
]
