"""What the upper level is asked for, and what it gives back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.outcome import History, Outcome, Stop
from adpdeblur.operators.blur import Blur
from adpdeblur.psf.estimate import KernelError
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.settings import METHODS, code_of
from adpdeblur.solvers.lower import LowerProblem


class Learned(NamedTuple):
    blur: Blur
    stop: Stop
    certified: bool
    picture: Tensor | None  # (C, ...), if all of it was solved for on the way


@dataclass(frozen=True)
class Learning:
    """Fields are the settings of the same names."""

    method: str
    upper_kernel: str
    upper_loss: str
    beta: float | None
    max_steps: int
    rounds: int
    step: float | None
    accuracy: float
    min_accuracy: float
    accuracy_norm: str
    tolerance: float
    whiten: bool
    per_channel: bool
    fixed_iterations: int | None
    window: int | None
    highlights: bool
    beta_factor: float = 1.0  # no setting: the factor on the automatic β
    noise_factor: float = 1.0  # no setting: the kernel's error acts as more noise
    is_fitted: bool = False  # no setting: the search has fitted every weight of the kernel

    def allowing_for(self, error: KernelError) -> "Learning":
        return replace(self, beta_factor=error.beta_factor, noise_factor=error.noise_factor, is_fitted=error.is_fitted)

    @property
    def adapts(self) -> bool:
        return self.method != "fixed"

    @property
    def mends(self) -> bool:
        """Whether the upper loss has the learned kernel in it, and so can correct the given one."""
        return self.upper_kernel == "learned"

    @property
    def first_step(self) -> float:
        return self.step or (1.0 if self.whiten else 0.1)

    def problem(self, lower: LowerProblem, given: Tensor, sigma: float, prior: Prior) -> AdpProblem:
        samples = max(int(lower.weights.expand_as(lower.data).count_nonzero()), 1)
        return AdpProblem(
            lower,
            lower.operator.with_parameter(given),
            weight=1 / (samples * sigma**2) if self.upper_loss == "scaled" else 1.0,
            beta=self.beta_factor * prior.beta(self.mends) if self.beta is None else self.beta,
            learned=self.mends,
            solver=prior.solver(),
            max_iterations=prior.max_lower_iterations,
        )

    def run(self, problem: AdpProblem, x: Tensor, prior: Prior, history: History) -> Outcome:
        """The solvers measure in root mean square, and the paper in the Euclidean norm, which is √n times as large."""
        root = x.numel() ** 0.5 if self.accuracy_norm == "euclidean" else 1
        plan = replace(self, accuracy=self.accuracy / root, min_accuracy=self.min_accuracy / root)
        theta = torch.zeros_like(problem.given.parameter)
        outcome: Outcome = code_of(METHODS, self.method)(problem, theta, x, plan, prior, history)
        return outcome._replace(proved=outcome.proved and problem.first.regulariser.certified)
