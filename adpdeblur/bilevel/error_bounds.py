"""How much of the lower error e = x − x̂ the upper loss sees: ⟨v, e⟩ with v = AᵀW²(Ax − y), and ‖WAe‖."""

import math

from torch import Tensor

from adpdeblur.operators.norms import dot, rms
from adpdeblur.solvers.lower import LowerProblem, Solution

_TILT_RATIO = 4


def blurred_error(error: float, convexity: float, distance: float) -> float:
    """A bound on ‖W A e‖, for error ≥ ‖∇h‖ / μ and distance ≥ ‖W(A − B)‖.

    It is the most of ‖WBe‖ + distance ‖e‖ on the ellipse ‖WBe‖² + μ ‖e‖² ≤ ‖∇h‖ ‖e‖.
    """
    return error / 2 * (distance + math.sqrt(convexity + distance**2))


def smooth_range(lower: LowerProblem, x: Tensor, error: float, adjoint: Solution) -> tuple[float, float]:
    """Of ⟨v, e⟩, for H q = v − r. On a quadratic it is ⟨q, ∇h⟩ + ⟨r, e⟩."""
    effect, rest = float(dot(adjoint.x, lower.gradient(x))), x.numel() * adjoint.residual * error
    if not lower.regulariser.certified:  # H changes between x and x̂, so the effect is itself in doubt
        rest += abs(effect)
    return effect - rest, effect + rest


def kinked_range(
    lower: LowerProblem, x: Tensor, error: float, adjoint: Solution, target: Tensor
) -> tuple[float, float]:
    """Of ⟨v, e⟩ for v = `target`, where h is a quadratic plus a term R with a prox, and x̂ may have another support.

    For any s ∈ ∂R(x + d) and γ = s + the quadratic's gradient at x, the monotonicity of ∂R gives
    t ⟨v, e⟩ ≤ ⟨γ, d⟩ + ‖γ − H d + t v‖² / 4μ. That is least where d is near t q and crosses few kinks.
    """
    regulariser, step = lower.regulariser, 1 / lower.smoothness
    gradient, hessian = lower.gradient(x), lower.hessian(regulariser.around(x))
    descended, moved = x - step * gradient, adjoint.x + step * (hessian(adjoint.x) - target)

    def bound(tilt: float) -> float:
        ahead = descended.add(moved, alpha=tilt)
        landed = regulariser.prox(ahead, step)
        slope, move = gradient + (ahead - landed) / step, landed - x
        rest = slope - hessian(move) + tilt * target
        return float(dot(slope, move) + dot(rest, rest) / (4 * regulariser.convexity)) / abs(tilt)

    residual = error * regulariser.convexity
    # The best t if every move met a kink, and if none did.
    shortest, longest = (residual / max(size, residual) for size in (rms(target), adjoint.residual))

    def least(tilt: float) -> float:
        best = bound(tilt)
        while abs(tilt := tilt * _TILT_RATIO) < 2 * longest and (value := bound(tilt)) < best:
            best = value
        return best

    return -least(-shortest), least(shortest)
