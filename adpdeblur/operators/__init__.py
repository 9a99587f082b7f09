"""Linear forward models. The names in `__all__` are public; the modules are internal."""

from adpdeblur.operators.base import Operator, check_adjoint
from adpdeblur.operators.convolution import Convolution, ReplicatedConvolution
from adpdeblur.operators.matrix import Matrix, convolution_matrix

__all__ = ["Convolution", "Matrix", "Operator", "ReplicatedConvolution", "check_adjoint", "convolution_matrix"]
