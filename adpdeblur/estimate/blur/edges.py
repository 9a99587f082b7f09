"""A free-form kernel from the picture's strong edges, coarse to fine.

Each round makes a cartoon of the scene, x = argmin ‖k ∗ x − y‖² + λ ‖∇x‖₀, and then finds the non-negative kernel that
best turns the cartoon's gradient into the picture's. Neither step knows the volume term; it is the cartoon's step
edges that keep the kernel from shrinking to a point.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from adpdeblur.estimate.blur import tidy
from adpdeblur.estimate.blur.patches import Patches
from adpdeblur.operators.differences import gradient, gradient_adjoint
from adpdeblur.operators.fourier import around_origin, fast_length, laplacian, power, transfer

_ZOOM = math.sqrt(2)
_ROUNDS = 6  # at each scale
_LAST_PRICE = 0.1
_RIDGE = 0.01


class Recipe(NamedTuple):
    size: int
    first_price: float  # λ over the scene's mean squared gradient. It then falls, and lets more edges in.
    faint: float  # weights below this share of the peak are dropped


def kernel_from_edges(patches: Patches, recipe: Recipe, noise: float) -> Tensor:
    """A kernel of `size` × `size`, starting from a point at the scale where that is about 5 px."""
    size, first_price, faint = recipe
    count = 1 + max(0, math.ceil(math.log(size / 6, _ZOOM)))
    prices = torch.logspace(math.log10(first_price), math.log10(_LAST_PRICE), count * _ROUNDS).view(count, -1)
    kernel = torch.ones(1, 1)
    for level in range(count):
        factor = _ZOOM ** (level + 1 - count)
        side = 2 * round(size * factor / 2) + 1 if factor < 1 else size
        kernel = tidy.enlarged(kernel, _ZOOM, side) if level else tidy.framed(kernel, side)
        # A price below the noise would turn the noise into edges.
        kernel = _alternate(
            patches.shrunk(factor).periodic(side + 2), kernel, prices[level].tolist(), 10 * (noise * factor) ** 2, faint
        )
    return kernel


def _steeper_than(x: Tensor, squared: float) -> Tensor:
    g = gradient(x)
    return g.mul_(g[0].square().addcmul_(g[1], g[1]).gt_(squared))


def _alternate(patches: Patches, kernel: Tensor, prices: list[float], least_price: float, faint: float) -> Tensor:
    roughness = laplacian(patches.shape, kernel)
    data, response = rfft2(patches.values), transfer(kernel, patches.shape)
    sharpened = irfft2(data * (response.conj() / (power(response) + 0.02 * roughness)))
    energy = float((gradient(sharpened).square() * patches.valid).sum() / (patches.valid.sum() + 1)) + 1e-12
    for relative in prices:
        price = max(relative * energy, least_price)
        response = transfer(kernel, patches.shape)
        cartoon = _cartoon(data, response, roughness, price, coupling=0.05 * price / energy)
        # What was not observed is taken from the model.
        data = rfft2(torch.lerp(irfft2(response * cartoon), patches.values, patches.valid))
        edges = _steeper_than(irfft2(cartoon), price / 4).mul_(patches.valid)
        edge_power = power(rfft2(edges)).sum((0, 1))
        cross = (rfft2(gradient_adjoint(edges)).conj() * data).sum(0)
        solved = _least_squares(edge_power + _RIDGE * (1 + roughness) * edge_power.mean(), cross, kernel)
        if solved.max() > 0:  # not so without edges
            kernel = tidy.pruned(solved, faint)
    return kernel


def _cartoon(data: Tensor, response: Tensor, roughness: Tensor, price: float, coupling: float) -> Tensor:
    """The spectrum of x, by half-quadratic splitting with a growing coupling."""
    gain, projected = power(response), response.conj() * data
    x = projected * (gain + 4 * coupling * roughness).reciprocal()
    while coupling < 3:
        pull = rfft2(gradient_adjoint(_steeper_than(irfft2(x), price / coupling)))
        x = projected.add(pull, alpha=coupling).mul_((gain + coupling * roughness).reciprocal_())
        coupling *= 2.5
    return x


def _least_squares(edge_power: Tensor, cross: Tensor, kernel: Tensor) -> Tensor:
    """argmin ½ kᵀAk − bᵀk over k ≥ 0 by FISTA, given the spectra of the Toeplitz matrix A and of b."""
    size = len(kernel)
    # Only lags below `size` matter, so A is applied on a grid much smaller than the picture.
    grid = (fast_length(2 * size, 4),) * 2
    matrix = transfer(around_origin(irfft2(edge_power), (2 * size - 1, 2 * size - 1)), grid).real
    norm = matrix.max().clamp(min=1e-20)
    matrix, target = matrix / norm, around_origin(irfft2(cross), (size, size)) / norm
    ahead = kernel
    for step in range(40):
        new = (ahead + target).sub_(irfft2(matrix * rfft2(ahead, s=grid))[:size, :size]).clamp_(min=0)
        ahead, kernel = torch.lerp(new, kernel, -step / (step + 3)), new
    return kernel
