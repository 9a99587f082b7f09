"""Solvers of the lower level and of linear systems."""

from functools import partial

from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerSolver
from adpdeblur.solvers.proximal import fista, proximal_gradient


def choose_solver(name: str, step: float | None, is_smooth: bool) -> LowerSolver:
    """`cg`, `fista` or `proximal`. The last two take `step`, and `fista` stands in for `cg` unless h `is_smooth`."""
    if name == "cg" and is_smooth:
        return nonlinear_cg
    return partial(proximal_gradient if name == "proximal" else fista, step=step)
