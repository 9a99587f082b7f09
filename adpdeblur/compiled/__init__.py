"""The one door to the optional C library: the networks' convolutions, 2D Fourier transforms and differences.

Each routine has a question that says whether it takes these tensors. Where it does not, the caller uses torch.
Nothing outside this package imports its modules.

It is our own code because oneDNN, ncnn, MNN, ONNX Runtime and SciPy were hardly faster than torch, and smaller
networks lose over 0.2 dB.
"""

from adpdeblur.compiled.convolutions import add_products, can_add_products, can_convolve, convolve
from adpdeblur.compiled.differences import can_differentiate, gradient, gradient_adjoint
from adpdeblur.compiled.fourier import can_transform, transform
from adpdeblur.compiled.integers import IntegerTaps, convolve_integers, integers_are_faster
from adpdeblur.compiled.library import is_loaded

__all__ = [
    "IntegerTaps",
    "add_products",
    "can_add_products",
    "can_convolve",
    "can_differentiate",
    "can_transform",
    "convolve",
    "convolve_integers",
    "gradient",
    "gradient_adjoint",
    "integers_are_faster",
    "is_loaded",
    "transform",
]
