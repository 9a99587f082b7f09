"""Sets up the lower level for a batch of crops, with the regulariser that the settings name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.noise import Noise
from adpdeblur.guide.borders import Borders
from adpdeblur.guide.making import GuideSettings, make_guide
from adpdeblur.guide.network import ALIGNMENT
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.fourier import grid_of
from adpdeblur.regularisers.base import Regulariser
from adpdeblur.regularisers.colour_tv import ColourTotalVariation
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.restore.settings import Settings
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Solution
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg
from adpdeblur.solvers.proximal import fista, proximal_gradient

LOWER_SOLVERS: dict[str, LowerSolver] = {"cg": nonlinear_cg, "fista": fista, "proximal": proximal_gradient}
_NU = 0.01


def lower_solver(settings: Settings) -> LowerSolver:
    solver: Callable[..., Solution] = LOWER_SOLVERS[settings.lower_solver]
    return solver if settings.lower_solver == "cg" else partial(solver, step=settings.lower_step)


class Observation(NamedTuple):
    """What a regulariser may be made from."""

    data: Tensor  # on the periodic grid, with a first guess at what is unknown
    mask: Tensor
    kernel: Tensor
    noise: Noise
    opponent: bool
    borders: Borders = Borders.ALWAYS
    outline: Tensor | None = None


def _alpha(automatic: float, settings: Settings) -> float:
    return settings.smooth * (settings.alpha or automatic)


def _tv_unit(noise: Noise) -> float:
    """The best α grows a little more slowly than σ²."""
    return noise.sigma**2 * (0.015 / noise.sigma) ** 0.25


def _tv(seen: Observation, settings: Settings) -> tuple[Regulariser, Tensor]:
    regulariser = TotalVariation(_alpha(7 * _tv_unit(seen.noise), settings), settings.nu or _NU)
    if seen.data.shape[-2] == 1:  # a signal's α can be so large that the working μ would end a solve far too early
        regulariser.convexity = min(regulariser.convexity, max(2 * seen.noise.sigma, 1e-3))
    return regulariser, seen.data


def _colour_tv(seen: Observation, settings: Settings) -> tuple[Regulariser, Tensor]:
    if not seen.opponent:
        return _tv(seen, settings)
    return ColourTotalVariation(_alpha(12 * _tv_unit(seen.noise), settings), settings.nu or _NU), seen.data


def _elastic_net(seen: Observation, settings: Settings) -> tuple[Regulariser, Tensor]:
    # σ ‖b‖ is the noise in Bᵀy, which the threshold α₁ must hold back.
    threshold = seen.noise.sigma * float(seen.kernel.norm()) / len(seen.kernel) ** 0.5
    alpha2 = settings.smooth * (settings.alpha2 or seen.noise.sigma)
    return ElasticNet(_alpha(threshold, settings), alpha2), seen.data


def guide_noise(noise: Noise, settings: Settings) -> float:
    """The σ that the network is told."""
    return _alpha(noise.sigma**2, settings) ** 0.5


def _guided(seen: Observation, settings: Settings) -> tuple[Regulariser, Tensor]:
    sigma = guide_noise(seen.noise, settings)
    guide = GuideSettings(
        Path(settings.weights) if settings.weights else None,
        settings.guide == "shallow",
        settings.views,
        settings.precision == "float32",
        seen.borders,
    )
    return make_guide(
        seen.data, seen.mask, seen.kernel, sigma, seen.noise.processed, seen.opponent, guide, seen.outline
    )


# Each gives the regulariser and a start for the lower solve.
REGULARISERS: dict[str | None, Callable[[Observation, Settings], tuple[Regulariser, Tensor]]] = {
    "guided": _guided,
    "colour-tv": _colour_tv,
    "tv": _tv,
    "elastic-net": _elastic_net,
}


@dataclass(frozen=True)
class LowerLevel:
    problem: LowerProblem
    start: Tensor  # with `guided`, already the solution
    frame: Frame
    opponent: bool

    def picture(self, x: Tensor) -> Tensor:
        """The part of x that was in view, in the crops' own colours."""
        return self.frame.crop(from_opponent(x) if self.opponent else x)

    def solved(self, solver: LowerSolver, accuracy: float, max_iterations: int) -> Tensor:
        """x, to ‖∇h‖ ≤ ε μ."""
        return solver(self.problem, self.start, accuracy * self.problem.regulariser.convexity, max_iterations).x


def lower_level(
    values: Tensor,
    mask: Tensor,
    kernel: Tensor,
    noise: Noise,
    settings: Settings,
    borders: Borders = Borders.ALWAYS,
    outline: Callable[[Frame], Tensor] | None = None,
) -> LowerLevel:
    """For crops (B, C, h, w), their masks (B, 1, h, w) and a kernel (1 or C, h, w).

    `borders` and `outline`, a rough restoration over the whole frame, concern the guide alone.
    """
    guided = settings.regulariser == "guided"
    frame = Frame.around(grid_of(values), grid_of(kernel), ALIGNMENT if guided else 1)
    # A change of colours commutes with the blur only if all channels share one kernel.
    opponent = (guided or settings.regulariser == "colour-tv") and values.shape[1] == 3 and len(kernel) == 1
    data = frame.extend(filled(to_opponent(values) if opponent else values, mask))
    mask = frame.embed(mask)
    rough = None if outline is None else (to_opponent(outline(frame)) if opponent else outline(frame)).to(data)
    seen = Observation(data, mask, kernel, noise, opponent, borders, rough)
    regulariser, start = REGULARISERS[settings.regulariser](seen, settings)
    return LowerLevel(LowerProblem(Convolution(kernel, frame.grid), data, mask, regulariser), start, frame, opponent)
