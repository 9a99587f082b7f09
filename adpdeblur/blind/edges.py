"""A free-form kernel from the picture's strong edges, coarse to fine.

Each round makes a cartoon of the scene, x = argmin ‖k ∗ x − y‖² + λ ‖∇x‖₀, and then finds the non-negative kernel that
best turns the cartoon's gradient into the picture's. Neither step knows the volume term; it is the cartoon's step
edges that keep the kernel from shrinking to a point.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.kernels import frame_kernel, prune_kernel, smooth_kernel, zoom_kernel
from adpdeblur.blind.spectrum import Patches, box_mean
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import (
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    grid_of,
    laplacian,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.solvers.proximal import Stride, accelerate

_ZOOM = math.sqrt(2)
_ROUNDS, _MORE_ROUNDS = 3, 4  # at each scale; the further ones only while the kernel moves
_SETTLED = 0.07  # a round's change of the kernel, over its norm
_EVENING = 0.3  # the power to which weights are raised for a second attempt
# A price is λ over the scene's mean squared gradient. It falls from round to round, which lets more edges in.
_HALF_SIZE_PRICE, _LAST_PRICE = 0.25, 0.1
_RIDGE = 0.01
_FAINT_TRAIL = 0.04  # of the peak. A path is kept down to this once its shape is known


class Recipe(NamedTuple):
    size: int  # of the kernel at full scale
    first_price: float = 1.5
    faint: float = 0.04  # weights below this share of the peak are dropped
    tolerance: float = 0.2  # places count half where the squared residual is this many times its mean


class Shape(Protocol):
    """The blur, as far as it is known."""

    @property
    def kernels(self) -> Tensor:
        """One square for all patches, or one for each."""

    def refitted(self, edge_power: Tensor, cross: Tensor, faint: float) -> Self:
        """To each patch's normal equations, given as spectra."""


Known = TypeVar("Known", bound=Shape)


class _OneKernel(NamedTuple):
    kernels: Tensor

    def refitted(self, edge_power: Tensor, cross: Tensor, faint: float) -> "_OneKernel":
        size = len(self.kernels)
        matrix, target = short_equations(edge_power.sum(0), cross.sum(0), size)
        norm, padding = matrix.max().clamp(min=1e-20), (0, len(matrix) - size) * 2
        matrix = matrix / norm
        solved = solve_non_negative(
            lambda k: apply_filter(functional.pad(k, padding), matrix)[:size, :size], target / norm, self.kernels
        )
        return _OneKernel(prune_kernel(solved, faint)) if solved.max() > 0 else self  # not so without edges


def half_size_kernel(patches: Patches, recipe: Recipe, noise: float) -> Tensor:
    """The kernel of the picture at half its size, grown from a point at the scale where it spans about 5 px."""
    prices = (recipe.first_price, _HALF_SIZE_PRICE)
    return _climb(patches, torch.ones(1, 1), range(_coarsest(recipe.size), 1, -1), prices, recipe, noise)


def regrow_kernel(patches: Patches, half_size: Tensor, recipe: Recipe, noise: float) -> Tensor:
    """A second attempt, from the first evened out. A poor minimum tends to have the right path but a bright spot."""
    level = _coarsest(2 * length_of(half_size.double()))
    even = zoom_kernel(smooth_kernel(half_size**_EVENING, 0.15), _ZOOM ** (1 - level), len(half_size))
    return _climb(patches, even, range(level, 1, -1), (recipe.first_price, _HALF_SIZE_PRICE), recipe, noise)


def _coarsest(length: float) -> int:
    """The level at which this length shrinks to about 5 px."""
    return max(2, math.ceil(math.log(max(length, 1) / 6, _ZOOM)))


def full_size_kernel(patches: Patches, half_size: Tensor, recipe: Recipe, noise: float) -> Tensor:
    recipe = recipe._replace(faint=min(recipe.faint, _FAINT_TRAIL))
    return _climb(patches, half_size, range(1, -1, -1), (_HALF_SIZE_PRICE, _LAST_PRICE), recipe, noise)


def _climb(
    patches: Patches, kernel: Tensor, levels: range, prices: tuple[float, float], recipe: Recipe, noise: float
) -> Tensor:
    schedule = np.geomspace(*prices, len(levels) * _ROUNDS).reshape(-1, _ROUNDS).tolist()
    for level, level_prices in zip(levels, schedule, strict=True):
        factor = 0.5 ** (level / 2)
        side = 2 * round(recipe.size * factor / 2) + 1 if level else recipe.size
        kernel = zoom_kernel(kernel, _ZOOM, side) if len(kernel) > 1 else frame_kernel(kernel, side)
        small = patches.downsample(factor).periodic(side + 2)
        level_prices += level_prices[-1:] * _MORE_ROUNDS
        for done, shape in enumerate(alternate(small, _OneKernel(kernel), level_prices, recipe, noise * factor), 1):
            kernel, before = shape.kernels, kernel
            if done >= _ROUNDS and (kernel - before).norm() < _SETTLED * before.norm():
                break
    return kernel


def _steeper_than(x: Tensor, squared: float) -> Tensor:
    g = gradient(x, 2)
    return g.mul_(g[0].square().addcmul_(g[1], g[1]).gt_(squared))


def alternate(patches: Patches, shape: Known, prices: list[float], recipe: Recipe, noise: float) -> Iterator[Known]:
    """The shape after a round at each price."""
    kernel = shape.kernels
    grid, values = patches.shape, patches.values
    roughness, response = laplacian(grid, kernel), transfer(kernel, grid)
    sharpened = apply_filter(values, response.conj() / (power(response) + 0.02 * roughness))
    energy = float((gradient(sharpened, 2).square() * patches.valid).sum() / (patches.valid.sum() + 1)) + 1e-12
    for relative in prices:
        price = max(relative * energy, 10 * noise**2)  # any lower would turn the noise into edges
        response = transfer(shape.kernels, grid)
        cartoon = _cartoon(values, response, roughness, price, coupling=0.05 * price / energy)
        # What was not observed is taken from the model.
        values = torch.lerp(apply_filter(cartoon, response), patches.values, patches.valid)
        edges = _steeper_than(cartoon, price / 4).mul_(patches.valid)
        edge_power, cross = _normal_equations(edges, gradient(values, 2), response, kernel.shape[-1], recipe.tolerance)
        shape = shape.refitted(edge_power + _RIDGE * (1 + roughness) * edge_power.mean(), cross, recipe.faint)
        yield shape


def _normal_equations(
    edges: Tensor, slopes: Tensor, response: Tensor, size: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Each patch's spectra of A and b for  min Σ w (k ∗ edges − slopes)².

    w is low where texture or glare spoils the cartoon. It varies slowly, so A is nearly Toeplitz. b is chosen so that
    the gradient at the present kernel is exact.
    """
    spectrum = spectrum_of(edges)
    residual = slopes - from_spectrum(spectrum, grid_of(edges), response)
    local = box_mean(residual.square().flatten(0, 1), max(2, size // 4)).clamp_(min=0).view_as(residual)
    weight = local.div_(tolerance * local.mean() + 1e-20).add_(1).reciprocal_()
    edge_power = power(spectrum_of(edges * weight.sqrt())).sum(0)
    return edge_power, edge_power * response + spectrum_of(weight * residual, response=spectrum.conj()).sum(0)


def _cartoon(values: Tensor, response: Tensor, roughness: Tensor, price: float, coupling: float) -> Tensor:
    """x, by half-quadratic splitting with a growing coupling."""
    gain, projected = power(response), apply_filter(values, response.conj())
    x = apply_filter(projected, (gain + 4 * coupling * roughness).reciprocal_())
    while coupling < 3:
        pull = gradient_adjoint(_steeper_than(x, price / coupling))
        x = apply_filter(projected.add(pull, alpha=coupling), (gain + coupling * roughness).reciprocal_())
        coupling *= 2.5
    return x


def short_equations(edge_power: Tensor, cross: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Only lags below `size` matter, so A becomes a response on a grid much smaller than a patch, and b a kernel."""
    grid, patch = (fast_length(2 * size, 4),) * 2, (cross.shape[-2], 2 * cross.shape[-1] - 2)
    lags = from_spectrum(edge_power.to(cross), patch)
    matrix = transfer(around_origin(lags, (2 * size - 1, 2 * size - 1)), grid).real
    return matrix, around_origin(from_spectrum(cross, patch), (size, size))


def solve_non_negative(apply: Callable[[Tensor], Tensor], target: Tensor, start: Tensor, steps: int = 15) -> Tensor:
    """argmin ½ kᵀAk − bᵀk over k ≥ 0 by FISTA, for ‖A‖ ≤ 1."""

    def descend(k: Tensor) -> Tensor:
        return (k + target).sub_(apply(k)).clamp_(min=0)

    return accelerate(descend, Stride(start, start), steps).x
