"""The unrolled network's data step for each kind of operator, and the kernels that the network is told of.

The network takes a colour picture whole, and otherwise each channel as a picture of its own.
"""

from functools import singledispatch

import torch
from torch import Tensor

from adpdeblur.guide.borders import Borders, with_filled_borders
from adpdeblur.guide.crops import Crops
from adpdeblur.guide.masked import MaskedSolver
from adpdeblur.guide.patchwise import PatchwiseSolver
from adpdeblur.guide.periodic import PeriodicSolver, Solver
from adpdeblur.operators.base import Operator
from adpdeblur.operators.field import Field, FieldBlur
from adpdeblur.operators.fourier import grid_of, transfer


@singledispatch
def local_kernels(operator: Operator, crops: Crops) -> Tensor:
    """(pictures or 1, places, h, w). The network hears the mean of their features. By default, the widest kernel."""
    kernel, (batch, channels) = crops.kernel.float(), crops.data.shape[:2]
    return (kernel if crops.opponent else kernel.expand(channels, -1, -1).repeat(batch, 1, 1))[:, None]


@singledispatch
def data_step(operator: Operator, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    """By default the exact one for a convolution with `kernels`. `pictures` are as the network takes them."""
    data, weights, sigma, curve = pictures.data, pictures.weights, pictures.sigma, pictures.curve
    response = transfer(kernels, grid_of(data))
    if pictures.borders & Borders.ONCE:
        data = with_filled_borders(data, weights, kernels[:, 0], sigma, first_weights, pictures.borders)
    if pictures.borders is Borders.ALWAYS:
        return MaskedSolver(data, response, weights, sigma, max(kernels.shape[2:]), curve)
    return PeriodicSolver(data, response, curve)


def _fields(operator: FieldBlur, pictures_each: int) -> list[Field]:
    """One for each picture that the network takes."""
    fields = [each.to(torch.float32) for each in operator.fields]
    if pictures_each == 1:
        return fields
    planes = [plane % len(operator.parameter) for plane in range(pictures_each)]
    return [each.with_parameter(each.parameter[None, plane]) for each in fields for plane in planes]


@local_kernels.register
def _(operator: FieldBlur, crops: Crops) -> Tensor:
    places = [torch.linspace(1 / 6, 5 / 6, 3) * side for side in operator.grid]
    fields = _fields(operator, 1 if crops.opponent else crops.data.shape[1])
    return torch.stack([each.sampled(*places).mean(0).flatten(0, 1) for each in fields])


@data_step.register
def _(operator: FieldBlur, pictures: Crops, kernels: Tensor, first_weights: Tensor) -> Solver:
    fields = _fields(operator, len(pictures.data) // len(operator.fields))
    return PatchwiseSolver(pictures.data, fields, pictures.weights, pictures.sigma, pictures.curve, pictures.borders)
