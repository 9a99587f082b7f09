"""Smoothed total variation (Rudin, Osher and Fatemi 1992), of each channel or of all three at once."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.models.crops import Crops
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.windows import spread_windows
from adpdeblur.operators.base import dot, rms
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import along, laplacian, space_of
from adpdeblur.regularisers.prior import LowerLevel, Prior, start_from_data
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, nonlinear_cg
from adpdeblur.solvers.lower import Expansion, Regulariser

# Tuned together on photographs: α is a factor times `_unit_alpha`, and ν is the step below which TV is a quadratic.
_GREY, _COLOUR, _NU = 7, 12, 0.01
_AT_EDGES = 1 / 20  # a picture's detail lies at its edges, where TV is far softer than on average
# Luminance, red against blue, green against magenta: photographs vary far less in colour than in brightness.
_COLOUR_WEIGHTS = (0.6, 2.0, 2.5)

# For signals, whose α and ν come from generalised cross-validation.
_SMOOTHINGS = (0.3, 0.02, 0.002)  # ν: from a quadratic, which suits smooth signals, to nearly true TV, for steps
_EMPTY, _BAND = 0.005, 0.06  # the kernel's gain at a frequency that holds only noise, and how many of all are read
_RATIO = 2.5  # between two α that are tried
_MOST_MOVES = 8
_SAMPLES = 8192  # looked at, at the most; shorter signals are probed several times
_CAUTION = 1.3  # on the degrees of freedom: plain cross-validation now and then smooths far too little


class TotalVariation(Regulariser):
    """α Σ (√(‖∇x‖² + ν²) − ν) on a batch (B, C, ...), with one root for each pixel and channel.

    Unless it is `isotropic`, each axis has a root of its own. Unless it is `periodic`, no difference joins the last
    sample to the first. α may vary from pixel to pixel.
    """

    strongly_convex = False
    _under_root: tuple[int, ...] = (0,)  # axes of the differences (axis of space, B, C, ...)

    def __init__(
        self, alpha: float | Tensor, nu: float, at_edges: float = 1.0, *, isotropic: bool = True, periodic: bool = True
    ) -> None:
        self.alpha, self.nu, self.at_edges = alpha, nu, at_edges
        self.isotropic, self.periodic = isotropic, periodic
        strongest = float(alpha.max()) if isinstance(alpha, Tensor) else alpha
        if not nu > 0:
            raise InputError(f"TotalVariation has ν = {nu}: give ν > 0, such as 0.01, so that it is smooth.")
        # TV is not strongly convex. The working μ is its curvature at an edge of height 0.1.
        self.convexity = 10 * strongest
        self._steepest = strongest / nu

    def check_argument(self, x: Tensor) -> None:
        if x.dim() < 3:
            raise InputError(f"TotalVariation takes (batch, channels, ...), not {tuple(x.shape)}: add those two axes.")

    def smoothness(self, x: Tensor) -> float:
        return 4 * (x.dim() - 2) * self._steepest

    def _weigh(self, field: Tensor) -> Tensor:
        return field

    def _differences(self, x: Tensor) -> Tensor:
        field = gradient(x)
        if not self.periodic:
            for index, axis in enumerate(range(2, x.dim())):
                field[index].select(axis, -1).zero_()
        return field

    def _sum_under_root(self, terms: Tensor) -> Tensor:
        return terms.sum(self._under_root, keepdim=True) if self.isotropic else terms

    def _root(self, field: Tensor) -> Tensor:
        return (self._sum_under_root(self._weigh(field) * field) + self.nu**2).sqrt()

    def value(self, x: Tensor) -> Tensor:
        return (self.alpha * (self._root(self._differences(x)) - self.nu)).sum()

    def around(self, x: Tensor) -> Expansion:
        field = self._differences(x)
        root = self._root(field)
        stiffness = self._weigh(self.alpha / root)
        flux = stiffness * field

        @cache
        def normal() -> Tensor:
            return self._weigh(field) / root.square()

        def hessian(direction: Tensor) -> Tensor:
            change = self._differences(direction)
            return gradient_adjoint(stiffness * change - flux * self._sum_under_root(normal() * change))

        def curvature(direction: Tensor) -> Tensor:
            change = self._differences(direction)
            return dot(stiffness * change, change)

        def response() -> Tensor:
            return stiffness.mean(0).mean(tuple(range(2, x.dim())), keepdim=True) * laplacian(space_of(x), x)

        return Expansion(gradient_adjoint(flux), hessian, curvature, response)


class ColourTotalVariation(TotalVariation):
    """α Σ (√(Σ_c w_c² ‖∇x_c‖² + ν²) − ν), for pictures in opponent colours."""

    _under_root = (0, 2)

    def smoothness(self, x: Tensor) -> float:
        return super().smoothness(x) * max(_COLOUR_WEIGHTS) ** 2

    def _weigh(self, field: Tensor) -> Tensor:
        return field * along(field.new_tensor(_COLOUR_WEIGHTS).square(), 2 - field.dim())


class _Trial(NamedTuple):
    score: float
    alpha: float
    nu: float
    x: Tensor
    freedom: float  # the effective number of parameters


def try_weights(level: LowerLevel, sigma: float, alpha: float, nu: float, start: Tensor) -> _Trial:
    """The score is ‖r‖² / (1 − dof / n)², with dof = tr(B H⁻¹ Bᵀ) from random signs.

    Noise that was smoothed would pass for signal, so the score is no less than Mallows' ‖r‖² + 2 σ² dof.
    """
    problem = replace(level.problem, regulariser=TotalVariation(alpha, nu))
    x = nonlinear_cg(problem, start, 3e-3 * min(alpha, sigma), 300).x
    around = problem.regulariser.around(x)
    repeats = min(max(_SAMPLES // x.numel(), 1), 16) if len(x) == 1 else 1
    signs = torch.randn(repeats * len(x), *x.shape[1:], generator=torch.Generator().manual_seed(0)).sign().to(x)
    probe = problem.pull_back(signs)
    response = conjugate_gradients(
        problem.hessian(around), probe, None, problem.preconditioner(around), 0.02 * rms(probe), 100, confirm=False
    )
    freedom = float(dot(probe, response.x)) / repeats
    share = _CAUTION * freedom / max(float(problem.weights.count_nonzero()), 1)
    squares = float(problem.misfit(x).square().sum())
    score = max(squares / max(1 - share, 1e-3) ** 2, squares + 2 * _CAUTION * sigma**2 * freedom)
    return _Trial(score, alpha, nu, x, freedom)


def read_noise_near_cutoff(level: LowerLevel) -> float:
    """σ at the lowest frequencies that a signal's kernel has emptied. Many instruments smooth the higher ones away."""
    residual, crops = level.problem.misfit(level.x), level.crops
    length = residual.shape[-1]
    is_empty = torch.fft.rfft(crops.kernel.flatten(), length).abs() < _EMPTY
    band = is_empty & (is_empty.cumsum(0) <= _BAND * length)
    if not band.any():
        return crops.sigma
    energy = torch.fft.rfft(residual)[..., band.to(residual.device)].abs().square().mean(-1).sum()
    return max(crops.sigma, math.sqrt(float(energy) / max(int(crops.weights.count_nonzero()), 1)))


def _search_alpha(level: LowerLevel, sigma: float, nu: float) -> _Trial:
    """Walks from a typical α for as long as the score falls."""
    first = best = try_weights(level, sigma, sigma * max(1, 30 * nu), nu, level.x)
    for ratio in (_RATIO, 1 / _RATIO):
        for _ in range(_MOST_MOVES):
            trial = try_weights(level, sigma, best.alpha * ratio, nu, best.x)
            if not trial.score < best.score:
                break
            best = trial
        if best is not first:
            break
    return best


def crop_for_validation(observation: Observation, blur: Blur, prior: Prior) -> Crops:
    """All of a short signal, or some windows of a long one."""
    whole, width = observation.box, max(_SAMPLES // 4, 8 * blur.kernel.shape[-1])
    boxes = [whole] if whole.size <= max(_SAMPLES, 2 * width) else spread_windows(whole, (width,), 4)
    values, weights = (part.to(blur.parameter) for part in observation.crops(boxes))
    return prior.prepare(values, weights, blur, observation.noise)


def cross_validate(level: LowerLevel, sigma: float, nu: float | None = None) -> _Trial:
    """The best α and ν for a signal. A given ν is kept."""
    trials = [_search_alpha(level, sigma, each) for each in ([nu] if nu else _SMOOTHINGS)]
    return min(trials, key=lambda trial: trial.score)


def _unit_alpha(sigma: float) -> float:
    """The best α grows a little more slowly than σ²."""
    return sigma**2 * (0.015 / sigma) ** 0.25


@dataclass(frozen=True)
class TvPrior(Prior):
    """TV of each channel, with α from the noise."""

    validated: bool = False  # α and ν come from cross-validation

    isotropic: ClassVar[bool] = True

    @property
    def periodic(self) -> bool:
        """An unknown border lies on a periodic grid, where the picture's two sides meet."""
        return self.settings.borders == "unknown"

    def fit(self, observation: Observation, blur: Blur) -> Self:
        """Signals differ far more than photographs do, so no rule in σ alone serves them."""
        if observation.axes > 1 or self.settings.alpha is not None:
            return self
        level = self.lower_level(crop_for_validation(observation, blur, self))
        best = cross_validate(level, read_noise_near_cutoff(level), self.settings.nu)
        return replace(self.with_settings(alpha=best.alpha, nu=best.nu), validated=True)

    def beta(self, learned: bool) -> float:
        """Where α is well chosen already, a freer kernel would only fit the noise."""
        return super().beta(learned or self.validated)

    def lower_level(self, crops: Crops) -> LowerLevel:
        alpha = self.alpha(_GREY * _unit_alpha(crops.sigma))
        nu = self.settings.nu or _NU
        is_signal = crops.kernel.dim() == 2
        at_edges = 1.0 if is_signal else _AT_EDGES
        regulariser = TotalVariation(alpha, nu, at_edges, isotropic=self.isotropic, periodic=self.periodic)
        if is_signal:  # its α can be so large that the working μ would end a solve far too early
            regulariser.convexity = min(regulariser.convexity, max(2 * crops.sigma, 1e-3))
        return start_from_data(crops, regulariser)


class AnisotropicTvPrior(TvPrior):
    """TV with a root for each axis, as in the code of the paper's authors."""

    isotropic = False


class ColourTvPrior(TvPrior):
    """TV that lets the three channels share their edges."""

    mixes_colours = True

    def lower_level(self, crops: Crops) -> LowerLevel:
        if not crops.opponent:
            return super().lower_level(crops)
        alpha = self.alpha(_COLOUR * _unit_alpha(crops.sigma))
        regulariser = ColourTotalVariation(alpha, self.settings.nu or _NU, _AT_EDGES, periodic=self.periodic)
        return start_from_data(crops, regulariser)
