"""A free-form kernel from the picture's strong edges, coarse to fine (Xu, Zheng and Jia 2013).

Each round makes a cartoon of the scene, x = argmin ‖k ∗ x − y‖² + λ ‖∇x‖₀, and then finds the non-negative kernel that
best turns the cartoon's gradient into the picture's. Neither step knows the volume term; it is the cartoon's step
edges that keep the kernel from shrinking to a point.

Level n of the pyramid is the picture at a scale of 2^(−n/2), so level 2 is half its size. `noise` is σ at full size.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.kernels import frame_kernel, prune_kernel, smooth_kernel, zoom_kernel
from adpdeblur.blind.patches import Patches, box_mean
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
_ROUNDS, _MORE_ROUNDS = 3, 4  # at each level; the further ones only while the kernel moves
_SETTLED = 0.07  # a round's change of the kernel, over its norm
_EVENING = 0.3  # the power to which weights are raised for a second attempt
# A penalty is λ over the scene's mean squared gradient. It falls from round to round, which lets more edges in.
_HALF_SIZE_PENALTY, _LAST_PENALTY = 0.25, 0.1
_RIDGE = 0.01
_FAINTEST_PATH = 0.04  # of the peak. A path is kept down to this once its shape is known


class EdgeOptions(NamedTuple):
    """The choices of one run. Different ones end in different local minima."""

    size: int  # of the kernel at full scale
    first_penalty: float = 1.5
    faint: float = 0.04  # weights below this fraction of the peak are dropped
    tolerance: float = 0.2  # places count half where the squared residual is this many times its mean


class BlurModel(Protocol):
    """The blur, as far as it is known: one kernel, or a camera's poses."""

    @property
    def kernels(self) -> Tensor:
        """(s, s) for all patches, or (patches, s, s)."""

    def refit(self, edge_power: Tensor, cross: Tensor, faint: float) -> Self:
        """Solves each patch's normal equations A k = b, which are given as the spectra of A and b."""


Model = TypeVar("Model", bound=BlurModel)


class _OneKernel(NamedTuple):
    kernels: Tensor

    def refit(self, edge_power: Tensor, cross: Tensor, faint: float) -> "_OneKernel":
        size = len(self.kernels)
        matrix, target = crop_equations(edge_power.sum(0), cross.sum(0), size)
        norm = matrix.max().clamp(min=1e-20)
        matrix = matrix / norm
        extra = len(matrix) - size

        def apply(kernel: Tensor) -> Tensor:
            return apply_filter(functional.pad(kernel, (0, extra, 0, extra)), matrix)[:size, :size]

        solved = solve_non_negative(apply, target / norm, self.kernels)
        return _OneKernel(prune_kernel(solved, faint)) if solved.max() > 0 else self  # it is 0 without edges


def grow_kernel(patches: Patches, options: EdgeOptions, noise: float) -> Tensor:
    """The kernel of the picture at half its size, grown from a point at the level where it spans about 5 px."""
    levels = range(_coarsest_level(options.size), 1, -1)
    penalties = options.first_penalty, _HALF_SIZE_PENALTY
    return _coarse_to_fine(patches, torch.ones(1, 1), levels, penalties, options, noise)


def regrow_kernel(patches: Patches, half_size: Tensor, options: EdgeOptions, noise: float) -> Tensor:
    """A second attempt, from the first evened out. A poor minimum tends to have the right path but a bright spot."""
    level = _coarsest_level(2 * length_of(half_size.double()))
    even = zoom_kernel(smooth_kernel(half_size**_EVENING, 0.15), _ZOOM ** (1 - level), len(half_size))
    penalties = options.first_penalty, _HALF_SIZE_PENALTY
    return _coarse_to_fine(patches, even, range(level, 1, -1), penalties, options, noise)


def finish_kernel(patches: Patches, half_size: Tensor, options: EdgeOptions, noise: float) -> Tensor:
    """Takes a kernel from half size to full size."""
    options = options._replace(faint=min(options.faint, _FAINTEST_PATH))
    return _coarse_to_fine(patches, half_size, range(1, -1, -1), (_HALF_SIZE_PENALTY, _LAST_PENALTY), options, noise)


def _coarsest_level(length: float) -> int:
    """The level at which this length shrinks to about 5 px."""
    return max(2, math.ceil(math.log(max(length, 1) / 6, _ZOOM)))


def _coarse_to_fine(
    patches: Patches, kernel: Tensor, levels: range, penalties: tuple[float, float], options: EdgeOptions, noise: float
) -> Tensor:
    """`kernel` is that of the level before the first. `penalties` are the first round's and the last's."""
    schedule = np.geomspace(*penalties, len(levels) * _ROUNDS).reshape(-1, _ROUNDS).tolist()
    for level, planned in zip(levels, schedule, strict=True):
        scale = 0.5 ** (level / 2)
        side = 2 * round(options.size * scale / 2) + 1 if level else options.size
        kernel = zoom_kernel(kernel, _ZOOM, side) if len(kernel) > 1 else frame_kernel(kernel, side)
        small = patches.downsample(scale).periodic(side + 2)
        rounds = alternate(small, _OneKernel(kernel), planned + [planned[-1]] * _MORE_ROUNDS, options, noise * scale)
        for done, model in enumerate(rounds, 1):
            kernel, before = model.kernels, kernel
            if done >= _ROUNDS and (kernel - before).norm() < _SETTLED * before.norm():
                break
    return kernel


def _threshold_gradient(x: Tensor, squared: float) -> Tensor:
    """∇x, but 0 where its squared length is no more than this."""
    g = gradient(x, 2)
    return g.mul_(g[0].square().addcmul_(g[1], g[1]).gt_(squared))


def alternate(
    patches: Patches, model: Model, penalties: list[float], options: EdgeOptions, noise: float
) -> Iterator[Model]:
    """Yields the model after a round at each penalty. The patches are periodic, and `noise` is their own σ."""
    grid, values, kernels = patches.shape, patches.values, model.kernels
    roughness, response = laplacian(grid, kernels), transfer(kernels, grid)
    sharpened = apply_filter(values, response.conj() / (power(response) + 0.02 * roughness))
    energy = float((gradient(sharpened, 2).square() * patches.valid).sum() / (patches.valid.sum() + 1)) + 1e-12
    size = kernels.shape[-1]
    for relative in penalties:
        penalty = max(relative * energy, 10 * noise**2)  # any lower would turn the noise into edges
        response = transfer(model.kernels, grid)
        cartoon = _solve_cartoon(values, response, roughness, penalty, coupling=0.05 * penalty / energy)
        # What was not observed is taken from the model.
        values = torch.lerp(apply_filter(cartoon, response), patches.values, patches.valid)
        edges = _threshold_gradient(cartoon, penalty / 4).mul_(patches.valid)
        edge_power, cross = _normal_equations(edges, gradient(values, 2), response, size, options.tolerance)
        model = model.refit(edge_power + _RIDGE * (1 + roughness) * edge_power.mean(), cross, options.faint)
        yield model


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


def _solve_cartoon(values: Tensor, response: Tensor, roughness: Tensor, penalty: float, coupling: float) -> Tensor:
    """x for λ = `penalty`, by half-quadratic splitting with a growing coupling."""
    gain, projected = power(response), apply_filter(values, response.conj())
    x = apply_filter(projected, (gain + 4 * coupling * roughness).reciprocal_())
    while coupling < 3:
        pull = gradient_adjoint(_threshold_gradient(x, penalty / coupling))
        x = apply_filter(projected.add(pull, alpha=coupling), (gain + coupling * roughness).reciprocal_())
        coupling *= 2.5
    return x


def crop_equations(edge_power: Tensor, cross: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Only lags below `size` matter, so A becomes a response on a grid much smaller than a patch, and b a kernel."""
    side = fast_length(2 * size, 4)
    patch = cross.shape[-2], 2 * cross.shape[-1] - 2
    lags = from_spectrum(edge_power.to(cross), patch)
    matrix = transfer(around_origin(lags, (2 * size - 1, 2 * size - 1)), (side, side)).real
    return matrix, around_origin(from_spectrum(cross, patch), (size, size))


def solve_non_negative(apply: Callable[[Tensor], Tensor], target: Tensor, start: Tensor, steps: int = 15) -> Tensor:
    """argmin ½ kᵀAk − bᵀk over k ≥ 0, by a fixed number of FISTA steps. `apply` is A, with ‖A‖ ≤ 1; `target` is b."""

    def descend(k: Tensor) -> Tensor:
        return (k + target).sub_(apply(k)).clamp_(min=0)

    return accelerate(descend, Stride(start, start), steps).x
