"""The guided prior: a quadratic around a guide z, which the unrolled network makes from the blurred picture.

    J(x) = ½ (ρ₁ ‖∇(x − z)‖² + ρ₂ ‖x − z‖²)

With z held fixed the lower level is strongly convex, and the network's last data step is its minimiser.

A calm tile gets the same network as any other: in a clear sky the shallow one leaves five times the squared error.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.models.blur_map import restore_blindly
from adpdeblur.models.crops import Crops
from adpdeblur.models.data_step import Solved, Solver, build_data_step, local_kernels
from adpdeblur.models.layers import fast_dtype
from adpdeblur.models.unrolled import (
    ALIGNMENT,
    Conditions,
    Guide,
    UnrolledNetwork,
    encode_problem,
    load_network,
    shipped_weights,
)
from adpdeblur.operators.base import dot
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import gaussian_filter, grid_of, laplacian
from adpdeblur.operators.varying import LayeredBlur
from adpdeblur.regularisers.prior import ACCURACY, LowerLevel, Prior
from adpdeblur.settings import Settings
from adpdeblur.solvers.lower import Expansion, Regulariser

_LEAST_NOISE, _MOST_NOISE = 6e-4, 0.08  # the range that the network was trained on
_LAYER_WEIGHTS = 2.0, 0.6  # w₁ and w₂ around the blur-map network's picture, which is truer than its atoms are

# Of a solve that follows a coarse solution:
_LEAST_PULL = 3e-3  # w₂ of the first solve; a weaker one would let a cut ring beyond the margin
_LOW_PASS = 11  # the blur's length over the width of the Gaussian that says which frequencies are low
_HELD = (1.0, 0.25, 0.25)  # of each opponent channel. The coarse solution's colours are too smooth to be held fully


class Guided(Regulariser):
    """½ (w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖²) for each opponent channel, with w = σ² ρ. Strongly convex, with μ = min w₂."""

    certified = True

    def __init__(self, guide: Tensor, weights: Tensor) -> None:
        """`guide` is z (B, C, H, W), and `weights` (B, C, 2) are w₁ and w₂."""
        self.guide = guide
        self.on_edges, self.on_values = weights[..., 0, None, None], weights[..., 1, None, None]
        self.convexity = float(self.on_values.min())

    def smoothness(self, x: Tensor) -> float:
        return float((4 * (x.dim() - 2) * self.on_edges + self.on_values).max())

    def _hessian(self, direction: Tensor) -> Tensor:
        return self.on_edges * gradient_adjoint(gradient(direction)) + self.on_values * direction

    def _curvature(self, direction: Tensor) -> Tensor:
        return dot(direction, self._hessian(direction))

    def _response(self) -> Tensor:
        return self.on_edges * laplacian(grid_of(self.guide), self.guide) + self.on_values

    def value(self, x: Tensor) -> Tensor:
        return self._curvature(x - self.guide) / 2

    def around(self, x: Tensor) -> Expansion:
        return Expansion(self._hessian(x - self.guide), self._hessian, self._curvature, self._response)


@dataclass(frozen=True)
class _CoarseToFineSolver:
    """A data step that starts from a coarse solution, and gives every guide its low frequencies."""

    solver: Solver
    coarse: Tensor
    stage_weights: Tensor  # the first stage's, which say how far a guide is to be trusted
    kernel_size: int

    @property
    def data(self) -> Tensor:
        return self.solver.data

    def start(self, weights: Tensor) -> Solved:
        pull = self.stage_weights[..., 1].clamp(min=_LEAST_PULL)
        return self.solver(self.coarse, torch.stack([weights[..., 0], pull], -1))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        held = guide.new_tensor(_HELD[: guide.shape[1]])[:, None, None]
        guide = guide.addcmul(held, gaussian_filter(self.coarse - guide, (self.kernel_size / _LOW_PASS) ** 2))
        return self.solver(guide, weights, trust, damped)


class _View:
    """A data step seen flipped, turned and shifted, for a self-ensemble. The network errs differently on each view."""

    def __init__(self, solver: Solver, number: int, shifted: bool) -> None:
        """`number` is from 0, which changes nothing, to 7."""
        self.solver = solver
        self.flips = ((), (-2, -1), (-2,), (-1,))[number % 4]
        self.turned = number in (1, 2, 4, 7)
        self.shift = (number % 4, (number + number // 2) % 4) if shifted else (0, 0)

    def orient(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.turned else x.flip(self.flips)

    def transform(self, x: Tensor) -> Tensor:
        return self.orient(x.roll(self.shift, (-2, -1))).contiguous()

    def undo(self, x: Tensor) -> Tensor:
        return (x.mT if self.turned else x).flip(self.flips).roll((-self.shift[0], -self.shift[1]), (-2, -1))

    @property
    def data(self) -> Tensor:
        return self.transform(self.solver.data)

    def start(self, weights: Tensor) -> Solved:
        x, misfit = self.solver.start(weights)
        return Solved(self.transform(x), self.transform(misfit))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        trust = None if trust is None else self.undo(trust)
        x, misfit = self.solver(self.undo(guide), weights, trust, damped)
        return Solved(self.transform(x), self.transform(misfit))


def _average_guides(mean: Guide, other: Guide, view: _View, weight: float) -> Guide:
    """Moves a running mean by `weight` towards a guide that was made in this view."""

    def mix(mine: Tensor | None, theirs: Tensor | None) -> Tensor | None:
        return None if mine is None or theirs is None else mine.lerp(view.undo(theirs), weight)

    picture = mean.picture.lerp(view.undo(other.picture), weight)
    return Guide(picture, mean.weights, mix(mean.trust, other.trust), mix(mean.unblurred, other.unblurred))


def _load_network(settings: Settings, device: torch.device) -> UnrolledNetwork:
    path = Path(settings.weights) if settings.weights else shipped_weights(settings.guide == "shallow")
    return load_network(path, device, _precision(settings, device))


def _precision(settings: Settings, device: torch.device) -> torch.dtype:
    return torch.float32 if settings.precision == "float32" else fast_dtype(device)


def _to_network_input(crops: Crops) -> tuple[Crops, float]:
    """The crops in float32, with each channel as a picture unless they are opponent colours; and their scale factor."""
    data, weights = crops.data, crops.weights.float()
    if not crops.opponent:
        weights = weights.expand(data.shape).flatten(0, 1)[:, None]
        data = data.flatten(0, 1)[:, None]
    # A grey picture is the luminance of a colour one, which is √3 times as large. Very noisy pictures are dimmed.
    brightened = 1 if crops.opponent else 3**0.5
    factor = min(brightened, _MOST_NOISE / crops.sigma)
    pictures = replace(
        crops,
        data=(data if factor == 1 else data * factor).float(),
        weights=weights,
        sigma=max(crops.sigma * factor, _LEAST_NOISE),
        curve=replace(crops.curve, span=crops.curve.span * brightened / factor),
    )
    return pictures, factor


def _solve_unrolled(crops: Crops, settings: Settings) -> LowerLevel:
    """Runs the network's stages. Its last data step minimises the lower level around the guide that they have made."""
    pictures, factor = _to_network_input(crops)
    data = pictures.data
    kernels = local_kernels(crops.operator, crops)
    network = _load_network(settings, data.device)
    dtype = _precision(settings, data.device)
    exits = network.exits[:1] if settings.guide == "shallow" else network.exits[-1:]

    def for_each_kernel(value: float) -> Tensor:
        return data.new_full((kernels.shape[:2].numel(),), float(value))

    conditions = Conditions(
        noise=for_each_kernel(pictures.sigma),
        processed=for_each_kernel(crops.processed),
        grey=for_each_kernel(not crops.opponent),
        mismatch=for_each_kernel(crops.mismatch),
        gamma=for_each_kernel(float(crops.curve.gamma)),
    )

    def encode(kernels: Tensor) -> Tensor:
        return encode_problem(kernels.flatten(0, 1), conditions).unflatten(0, kernels.shape[:2]).mean(1)

    features = encode(kernels)
    schedule = network.solve_weights(features)[:, :, : data.shape[1]]
    solver = build_data_step(crops.operator, pictures, kernels, schedule[:, 0])
    if crops.coarse is not None:
        coarse = factor * crops.coarse.reshape(data.shape).float()
        solver = _CoarseToFineSolver(solver, coarse, schedule[:, 1], max(kernels.shape[2:]))

    [guide] = network(solver, features, exits, dtype, settings.guard)
    for number in range(1, settings.views):
        view = _View(solver, number, shifted=not crops.processed)  # a shift would hide JPEG's blocks
        [other] = network(view, encode(view.orient(kernels)), exits, dtype, settings.guard)
        guide = _average_guides(guide, other, view, 1 / (number + 1))
    x = solver(guide.picture, guide.weights, guide.trust).x

    def regroup(planes: Tensor) -> Tensor:
        return planes.reshape(len(crops.data), -1, *planes.shape[2:]).to(crops.data)

    z, x = (regroup(part if factor == 1 else part / factor) for part in (guide.picture, x))
    trust, unblurred = (None if gate is None else regroup(gate) for gate in (guide.trust, guide.unblurred))
    return LowerLevel.of(crops, Guided(z, regroup(guide.weights)), x, trust, unblurred)


def _solve_under_layers(crops: Crops, smooth: float) -> LowerLevel:
    """The guide is the blur-map network's own picture, which needs no kernel and is told no noise."""
    guide = crops.from_colours(restore_blindly(crops.to_colours(crops.data.float()))).to(crops.data)
    if smooth > 1:
        guide = crops.data + gaussian_filter(guide - crops.data, (smooth - 1) / 3)
    weights = guide.new_tensor(_LAYER_WEIGHTS) * min(max(smooth, 0.3), 1) ** 2
    regulariser = Guided(guide, weights.expand(*guide.shape[:2], 2))
    level = LowerLevel.of(crops, regulariser, guide)
    # The quadratic outweighs the data, so one preconditioned step is near the minimum.
    step = level.problem.preconditioner(regulariser.around(guide))(level.problem.data_gradient(guide))
    return replace(level, x=guide - step)


class GuidedPrior(Prior):
    default_upper_kernel = "learned"
    mixes_colours = True
    is_unrolled = True
    alignment = ALIGNMENT
    least_window = 256  # a TV solve costs several guided ones

    def solve(self, crops: Crops, accuracy: float = ACCURACY) -> LowerLevel:
        assumed = replace(crops, sigma=self.assumed_noise(crops.sigma))
        if isinstance(crops.operator, LayeredBlur):
            return _solve_under_layers(assumed, self.settings.smooth)
        return _solve_unrolled(assumed, self.settings)

    def lower_level(self, crops: Crops) -> LowerLevel:
        """The guide is made by restoring, so the problem comes with its solution."""
        level = self.solve(crops)
        return level if crops.curve.straight else level.linearise(level.x)

    def check(self, device: torch.device, axes: int = 2) -> None:
        if axes != 2:
            others = "tv or elastic-net for a 1D signal" if axes == 1 else "emission or tv for a volume"
            raise InputError(f"--regulariser guided needs a picture: use {others}.")
        if self.settings.weights:
            _load_network(self.settings, device)

    def follows_curve(self) -> bool:
        return not self.settings.weights or _load_network(self.settings, torch.device("cpu")).knows_tone_curves

    def for_refinement(self) -> Self:
        """On small windows the shallow guide saves nothing: its lower level takes several times the iterations."""
        return self.with_settings(views=1, guide="deep", guard=False)

    def for_coarse_solve(self) -> Self:
        return super().for_coarse_solve().with_settings(views=1)

    @property
    def weakness(self) -> float:
        return 0.5 * (self.settings.guide == "shallow")

    def assumed_noise(self, sigma: float) -> float:
        return self.alpha(sigma**2) ** 0.5
