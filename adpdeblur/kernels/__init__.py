"""Blur kernels from specs, files and arrays. NumPy only."""

from adpdeblur.kernels.description import describe
from adpdeblur.kernels.load import load_kernel
from adpdeblur.kernels.preview import kernel_picture

__all__ = ["describe", "kernel_picture", "load_kernel"]
