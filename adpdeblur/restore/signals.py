"""TV's weights for a 1D signal. Signals differ far more than photographs do, so no rule in σ alone serves them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Scene
from adpdeblur.estimate.windows import spread_windows
from adpdeblur.operators.norms import dot, rms
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.restore.lower_level import LowerLevel, lower_level
from adpdeblur.restore.settings import Settings
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_SMOOTHINGS = (0.3, 0.02, 0.002)  # ν: from a quadratic, which suits smooth signals, to nearly true TV, for steps
_RATIO = 2.5  # between two α that are tried
_MOST_MOVES = 8
_SAMPLES = 8192  # looked at, at the most; shorter signals are probed several times
_CAUTION = 1.3  # on the degrees of freedom: plain cross-validation now and then smooths far too little
_BETA = 30.0  # α is well chosen already, so a freer kernel would only fit the noise


class _Trial(NamedTuple):
    score: float
    alpha: float
    nu: float
    x: Tensor


def _trial(level: LowerLevel, sigma: float, alpha: float, nu: float, start: Tensor) -> _Trial:
    """Generalised cross-validation: ‖r‖² / (1 − dof / n)², with dof = tr(B H⁻¹ Bᵀ) from random signs."""
    problem = replace(level.problem, regulariser=TotalVariation(alpha, nu))
    x = nonlinear_cg(problem, start, 3e-3 * min(alpha, sigma), 300).x
    around = problem.regulariser.around(x)
    repeats = min(max(_SAMPLES // x.numel(), 1), 16) if len(x) == 1 else 1
    signs = torch.randn(repeats * len(x), *x.shape[1:], generator=torch.Generator().manual_seed(0)).sign().to(x)
    probe = problem.operator.adjoint(problem.mask * signs)
    response = conjugate_gradients(
        problem.hessian(around), probe, None, problem.preconditioner(around), 0.02 * rms(probe), 100, confirm=False
    )
    freedom = float(dot(probe, response.x)) / repeats / max(float(problem.mask.sum()), 1)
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


def tuned_for_signal(scene: Scene, kernel: Tensor, noise: Noise, settings: Settings) -> Settings:
    """Fills in what the user left open. A given α switches the search off."""
    if settings.alpha is not None:
        return settings
    width = max(_SAMPLES // 4, 8 * kernel.shape[-1])
    boxes = [scene.box] if scene.box.shape[1] <= _SAMPLES else spread_windows(scene.box, (1, width), 4)
    values, masks = (part.to(kernel) for part in scene.crops(boxes))
    level = lower_level(values, masks, kernel, noise, settings)
    trials = [_best_alpha(level, noise.sigma, nu) for nu in ([settings.nu] if settings.nu else _SMOOTHINGS)]
    best = min(trials, key=lambda trial: trial.score)
    return replace(settings, alpha=best.alpha, nu=best.nu, beta=_BETA if settings.beta is None else settings.beta)
