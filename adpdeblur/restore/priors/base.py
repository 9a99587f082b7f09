"""What the pipeline needs to know of a regulariser."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.base import Regulariser
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Solution
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg
from adpdeblur.solvers.proximal import fista, proximal_gradient

_PROXIMAL: dict[str, Callable[..., Solution]] = {"fista": fista, "proximal": proximal_gradient}


class Built(NamedTuple):
    regulariser: Regulariser
    start: Tensor
    trust: Tensor | None = None  # a factor on W²
    unblurred: Tensor | None = None  # the share of the data to blend back into the solution


@dataclass(frozen=True)
class Prior(ABC):
    """Fields are the settings of the same names."""

    alpha: float | None = None
    smooth: float = 1.0
    lower_solver: str = "cg"
    lower_step: float | None = None
    max_lower_iterations: int = 2000

    default_upper_kernel: ClassVar[str] = "given"
    mixes_colours: ClassVar[bool] = False  # it works in opponent colours
    is_smooth: ClassVar[bool] = True  # conjugate gradients need that
    alignment: ClassVar[int] = 1  # of the grid
    least_window: ClassVar[int] = 96  # to learn the kernel on
    photon_limited: ClassVar[bool] = False  # it takes the steps for Poisson noise, whatever the noise
    # It is made from a restoration with the kernel. So it solves the lower level on the way, takes a coarse solution
    # and cheap borders, follows the tone curve itself, and is made again when the kernel has changed.
    restores: ClassVar[bool] = False

    @abstractmethod
    def build(self, crops: Crops) -> Built: ...

    def check(self, device: torch.device, axes: int = 2) -> None:  # noqa: B027 (most have nothing to check)
        """Raises if it cannot serve inputs with so many axes."""

    def follows_curve(self) -> bool:
        """Whether it can work on a file's values when the blur acted on light."""
        return True

    def scale(self, scale: Scale, pixels: np.ndarray) -> Scale:
        return scale

    def fitted(self, observation: Observation, blur: Blur) -> Self:
        """With the weights that depend on more than the noise."""
        return self

    def for_learning(self) -> Self:
        return self

    def for_coarse_solve(self) -> Self:
        """For a shrunk copy, whose noise holds the user's choice of α already."""
        return replace(self, alpha=None, smooth=1.0)

    @property
    def weakness(self) -> float:
        """What the judge is told of it: from 0 for the deep guide to 1 for a prior with no network."""
        return 1.0

    def beta(self, learned: bool) -> float:
        """The automatic β."""
        return 30.0 if learned else 3.0

    def weight(self, automatic: float) -> float:
        """α."""
        return self.smooth * (self.alpha or automatic)

    def assumed_noise(self, sigma: float) -> float:
        """The σ that the solve acts on, which says how far it rings."""
        return sigma

    def solver(self, differentiable: bool = False, limited: bool = True) -> LowerSolver:
        """The steps of conjugate gradients are ratios that tend to 0/0, so their derivatives blow up."""
        if self.lower_solver == "cg" and self.is_smooth and not differentiable:
            return nonlinear_cg
        return partial(_PROXIMAL.get(self.lower_solver, fista), step=self.lower_step if limited else None)

    def solved(self, problem: LowerProblem, start: Tensor, accuracy: float) -> Tensor:
        """x, to ‖∇h‖ ≤ ε μ."""
        tolerance = accuracy * problem.regulariser.convexity
        return self.solver(limited=False)(problem, start, tolerance, self.max_lower_iterations).x
