"""Convex regularisers, one a file. The names in `__all__` are public; the modules are internal."""

from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import Regulariser

__all__ = ["ElasticNet", "Regulariser", "TotalVariation"]
