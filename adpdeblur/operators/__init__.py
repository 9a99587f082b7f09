"""Linear forward models. `Operator` is public; the modules are internal."""

from adpdeblur.operators.base import Operator

__all__ = ["Operator"]
