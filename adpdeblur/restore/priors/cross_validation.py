"""TV's weights for a 1D signal, by generalised cross-validation."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import spread_windows
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.norms import dot, rms
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.restore.lower_level import LowerLevel, lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_SMOOTHINGS = (0.3, 0.02, 0.002)  # ν: from a quadratic, which suits smooth signals, to nearly true TV, for steps
_RATIO = 2.5  # between two α that are tried
_MOST_MOVES = 8
_SAMPLES = 8192  # looked at, at the most; shorter signals are probed several times
_CAUTION = 1.3  # on the degrees of freedom: plain cross-validation now and then smooths far too little


class _Trial(NamedTuple):
    score: float
    alpha: float
    nu: float
    x: Tensor


def _trial(level: LowerLevel, sigma: float, alpha: float, nu: float, start: Tensor) -> _Trial:
    """The score is ‖r‖² / (1 − dof / n)², with dof = tr(B H⁻¹ Bᵀ) from random signs."""
    problem = replace(level.problem, regulariser=TotalVariation(alpha, nu))
    x = nonlinear_cg(problem, start, 3e-3 * min(alpha, sigma), 300).x
    around = problem.regulariser.around(x)
    repeats = min(max(_SAMPLES // x.numel(), 1), 16) if len(x) == 1 else 1
    signs = torch.randn(repeats * len(x), *x.shape[1:], generator=torch.Generator().manual_seed(0)).sign().to(x)
    probe = problem.pulled_back(signs)
    response = conjugate_gradients(
        problem.hessian(around), probe, None, problem.preconditioner(around), 0.02 * rms(probe), 100, confirm=False
    )
    freedom = float(dot(probe, response.x)) / repeats / max(float(problem.weights.count_nonzero()), 1)
    return _Trial((rms(problem.misfit(x)) / max(1 - _CAUTION * freedom, 1e-3)) ** 2, alpha, nu, x)


def _best_alpha(level: LowerLevel, sigma: float, nu: float) -> _Trial:
    """Walks from a typical α for as long as the score falls."""
    first = best = _trial(level, sigma, sigma * max(1, 30 * nu), nu, level.start)
    for ratio in (_RATIO, 1 / _RATIO):
        for _ in range(_MOST_MOVES):
            trial = _trial(level, sigma, best.alpha * ratio, nu, best.x)
            if not trial.score < best.score:
                break
            best = trial
        if best is not first:
            break
    return best


def cross_validated(observation: Observation, blur: Blur, prior: Prior, nu: float | None) -> tuple[float, float]:
    """α and ν."""
    whole, width = observation.box, max(_SAMPLES // 4, 8 * blur.kernel.shape[-1])
    boxes = [whole] if whole.size <= _SAMPLES else spread_windows(whole, (width,), 4)
    values, weights = (part.to(blur.parameter) for part in observation.crops(boxes))
    level = lower_level(values, weights, blur, observation.noise, prior)
    trials = [_best_alpha(level, observation.noise.sigma, each) for each in ([nu] if nu else _SMOOTHINGS)]
    best = min(trials, key=lambda trial: trial.score)
    return best.alpha, best.nu
