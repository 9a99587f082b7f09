"""Forward differences along the last two axes, and their adjoint."""

from torch import Tensor

from adpdeblur.compiled import library


def can_differentiate(x: Tensor, axes: int) -> bool:
    return axes == 2 and not x.is_complex() and library.takes_constants(x)


def gradient(x: Tensor) -> Tensor:
    field = x.new_empty(2, *x.shape)
    library.call("gradient", x.contiguous(), field, *_sizes(x))
    return field


def gradient_adjoint(field: Tensor) -> Tensor:
    x = field.new_empty(field.shape[1:])
    library.call("gradient_adjoint", field.contiguous(), x, *_sizes(x))
    return x


def _sizes(x: Tensor) -> tuple[int, ...]:
    return x.shape[:-2].numel(), *x.shape[-2:], library.threads_for(x)
