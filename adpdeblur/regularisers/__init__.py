"""Convex regularisers, one a file. `Regulariser` is public; the modules are internal."""

from adpdeblur.regularisers.base import Regulariser

__all__ = ["Regulariser"]
