"""Convex regularisers, one a file. `Regulariser` is public; the modules are internal."""

from adpdeblur.solvers.lower import Regulariser

__all__ = ["Regulariser"]
