"""A prior: a regulariser with all that the pipeline must know to use it, such as its weight for a noise level.

For a batch of crops it sets up the lower level, h(x) = ½ ‖W(B x − y)‖² + α J(x), and solves it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from adpdeblur.models.crops import Borders, Crops
from adpdeblur.observation.observation import Noise, Observation, Scale, fill_holes
from adpdeblur.operators.blur import Blur, Place, replicate_borders
from adpdeblur.operators.colour import STRAIGHT, ToneCurve, to_opponent
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import space_of
from adpdeblur.settings import REGULARISERS, Settings
from adpdeblur.solvers import choose_solver
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Regulariser

ACCURACY = 3e-3  # ε of a last solve; a finer one changes the result by hundredths of a dB
_CURVE_ROUNDS, _CURVE_ITERATIONS = 2, 12


@dataclass(frozen=True)
class LowerLevel:
    """The lower problem of a batch of crops, with an iterate."""

    crops: Crops
    problem: LowerProblem
    x: Tensor  # (B, C, *grid), in the colours of the crops' data
    trust: Tensor | None = None  # the prior's factor on W², which `problem` holds already
    unblurred: Tensor | None = None  # the weight with which the data are to be blended back into the solution

    @classmethod
    def of(
        cls,
        crops: Crops,
        regulariser: Regulariser,
        x: Tensor,
        trust: Tensor | None = None,
        unblurred: Tensor | None = None,
    ) -> Self:
        weights = crops.weights if trust is None else crops.weights * trust.sqrt()
        return cls(crops, LowerProblem(crops.operator, crops.data, weights, regulariser), x, trust, unblurred)

    def linearise(self, x: Tensor) -> Self:
        """Around a scene x: with the data that a blur of the values would have given, had it not acted on light."""
        crops, blur = self.crops, self.problem.operator
        light = blur(crops.from_colours(crops.curve.light(crops.to_colours(x))))
        bend = crops.from_colours(crops.curve.values(crops.to_colours(light))) - blur(x)
        return replace(self, problem=replace(self.problem, data=crops.data - bend), x=x)


@dataclass(frozen=True)
class Prior(ABC):
    """A subclass gives `lower_level`. If its regulariser is itself made by restoring, it gives `solve` too."""

    settings: Settings

    default_upper_kernel: ClassVar[str] = "given"
    mixes_colours: ClassVar[bool] = False  # it works in opponent colours
    is_smooth: ClassVar[bool] = True  # conjugate gradients need that
    alignment: ClassVar[int] = 1  # of the grid
    least_window: ClassVar[int] = 96  # to refine the kernel on
    photon_limited: ClassVar[bool] = False  # it takes the steps for Poisson noise, whatever the noise
    # An unrolled network takes a coarse solution and cheap borders, and runs again when the kernel has changed.
    is_unrolled: ClassVar[bool] = False

    @abstractmethod
    def lower_level(self, crops: Crops) -> LowerLevel:
        """The lower problem, with a point to start from."""

    def solve(self, crops: Crops, accuracy: float = ACCURACY) -> LowerLevel:
        """The lower problem with its minimiser, to ‖∇h‖ ≤ ε μ for this accuracy ε."""
        level = self.lower_level(crops)
        tolerance = accuracy * level.problem.regulariser.convexity
        solution = self.solver(limited=False)(level.problem, level.x, tolerance, self.settings.max_lower_iterations)
        return replace(level, x=solution.x)

    def solver(self, differentiable: bool = False, limited: bool = True) -> LowerSolver:
        """The steps of conjugate gradients are ratios that tend to 0/0, so they are not `differentiable`.

        `limited` keeps a proximal method to the step that the settings name.
        """
        step = self.settings.lower_step if limited else None
        return choose_solver(self.settings.lower_solver, step, self.is_smooth and not differentiable)

    def prepare(
        self,
        values: Tensor,
        weights: Tensor,
        blur: Blur,
        noise: Noise,
        curve: ToneCurve = STRAIGHT,
        *,
        origins: Sequence[Place] | None = None,
        borders: Borders = Borders.ALWAYS,
        coarse: Callable[[Frame], Tensor] | None = None,
    ) -> Crops:
        """Lays crops on a periodic grid, with an unknown border around them unless the settings replicate it.

        `values` are (B, C, ...) and `weights` (B, 1 or C, ...), for crops that start at `origins` in the picture.
        `borders` and `coarse`, which gives a rough restoration of the whole frame, concern only an unrolled network.
        """
        if noise.photons:
            weights = noise.photons.weights(values, weights)
        if self.settings.borders == "replicate":
            frame, blur = Frame.whole(space_of(values)), replicate_borders(blur)
        else:
            frame = Frame.around(space_of(values), blur.kernel.shape[1:], self.alignment)
        is_colour = values.shape[1] == 3 and weights.shape[1] == 1
        opponent = self.mixes_colours and is_colour and blur.takes_opponent_colours
        if opponent:
            values = to_opponent(values, values.dim() - 2)
        data = frame.extend(fill_holes(values, weights))
        crops = Crops(
            data=data,
            weights=frame.embed(weights),
            operator=blur.to(data).operator(frame, origins, opponent),
            frame=frame,
            kernel=blur.widest,
            sigma=noise.sigma,
            processed=noise.processed,
            mismatch=noise.mismatch,
            opponent=opponent,
            curve=curve,
            borders=borders,
        )
        return crops if coarse is None else replace(crops, coarse=crops.from_colours(coarse(frame)).to(data))

    def check(self, device: torch.device, axes: int = 2) -> None:  # noqa: B027 (most have nothing to check)
        """Raises if it cannot serve inputs with so many axes."""

    def follows_curve(self) -> bool:
        """Whether it can work on a file's values when the blur acted on light."""
        return True

    def choose_scale(self, scale: Scale, pixels: np.ndarray) -> Scale:
        """The working values that suit it."""
        return scale

    def fit(self, observation: Observation, blur: Blur) -> "Prior":
        """The prior with the weights that depend on more than the noise."""
        return self

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=replace(self.settings, **changes))

    def for_refinement(self) -> Self:
        return self

    def for_coarse_solve(self) -> Self:
        """For a downsampled copy, whose noise holds the user's choice of α already."""
        return self.with_settings(alpha=None, smooth=1.0)

    @property
    def weakness(self) -> float:
        """What the judge is told of it: from 0 for the deep guide to 1 for a prior with no network."""
        return 1.0

    def beta(self, learned: bool) -> float:
        """The automatic β, by whether the upper loss has the learned kernel in it."""
        return 30.0 if learned else 3.0

    def alpha(self, automatic: float) -> float:
        return self.settings.smooth * (self.settings.alpha or automatic)

    def assumed_noise(self, sigma: float) -> float:
        """The σ that the solve acts on, which says how far it rings."""
        return sigma


class AdaptivePrior(Prior):
    """For measured light. It reads the scene's roughness from its own restoration, so a subclass gives `solve`."""

    photon_limited = True

    @abstractmethod
    def solve(self, crops: Crops, accuracy: float = ACCURACY) -> LowerLevel:
        """The lower problem, with the last reading held fixed, and its minimiser."""

    def lower_level(self, crops: Crops) -> LowerLevel:
        return self.solve(crops)

    def beta(self, learned: bool) -> float:
        """The roughness already follows the evidence, so a freer kernel would only undo the smoothing."""
        return 100 * super().beta(learned)

    def assumed_noise(self, sigma: float) -> float:
        return self.alpha(sigma**2) ** 0.5


def fill_precision(weights: Tensor) -> Tensor:
    """W², with a positive guess where nothing was seen."""
    return fill_holes(weights, weights.sign()).clamp(min=1e-4).square()


def make_prior(settings: Settings) -> Prior:
    """For settings that name their regulariser."""
    assert settings.regulariser is not None
    return resolve_name(f"adpdeblur.regularisers.{REGULARISERS[settings.regulariser]}")(settings)


def start_from_data(crops: Crops, regulariser: Regulariser) -> LowerLevel:
    """For a regulariser that is fixed in advance. Under a tone curve, a few rough solves say where to linearise."""
    level = LowerLevel.of(crops, regulariser, crops.data)
    for _ in range(0 if crops.curve.straight else _CURVE_ROUNDS):
        level = level.linearise(nonlinear_cg(level.problem, level.x, 0.0, _CURVE_ITERATIONS).x)
    return level
