"""Bilevel problems and their solvers. The names in `__all__` are public; the modules are internal."""

from adpdeblur.bilevel.adp import adp_problem
from adpdeblur.bilevel.maid import MaidSettings, maid
from adpdeblur.bilevel.problem import BilevelProblem

__all__ = ["BilevelProblem", "MaidSettings", "adp_problem", "maid"]
