"""How much the error of a lower solve can change the upper loss. These bounds narrow the range that ψ tests.

Write e = x − x̂, g = ∇h(x), H for the Hessian of h, A and B for the upper and lower blur, and v = AᵀW²(Ax − y). Up to
the weight of the misfit,

    ℓ(x̂) − ℓ(x) = −2 ⟨v, e⟩ + ‖WAe‖²

The paper bounds both terms by ‖e‖ ≤ ‖g‖ / μ, which is of first order in ε. The bounds here are of second order. They
hold for any linear blur, and for any adjoint q, however inexact. `error` is ‖g‖ / μ, as a root mean square.
"""

import math

from torch import Tensor

from adpdeblur.operators.base import dot, rms
from adpdeblur.solvers.lower import LowerProblem, Solution

_TILT_RATIO = 4  # between two values of t that are tried


def bound_blurred_error(error: float, convexity: float, distance: float) -> float:
    """A bound on ‖W A e‖, for error ≥ ‖∇h‖ / μ and distance ≥ ‖W(A − B)‖.

    It is the most of ‖WBe‖ + distance ‖e‖ on the ellipse ‖WBe‖² + μ ‖e‖² ≤ ‖∇h‖ ‖e‖.
    """
    return error / 2 * (distance + math.sqrt(convexity + distance**2))


def bound_smooth_effect(lower: LowerProblem, x: Tensor, error: float, adjoint: Solution) -> tuple[float, float]:
    """The range of ⟨v, e⟩, for H q = v − r. On a quadratic it is ⟨q, ∇h⟩ + ⟨r, e⟩."""
    effect, rest = float(dot(adjoint.x, lower.gradient(x))), x.numel() * adjoint.residual * error
    if not lower.regulariser.certified:  # H changes between x and x̂, so the effect is itself uncertain
        rest += abs(effect)
    return effect - rest, effect + rest


def bound_kinked_effect(
    lower: LowerProblem, x: Tensor, error: float, adjoint: Solution, target: Tensor
) -> tuple[float, float]:
    """The range of ⟨v, e⟩ for v = `target`, where h is a quadratic plus a term R with a prox.

    x̂ may have another support than x.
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
        while abs(tilt * _TILT_RATIO) < 2 * longest:
            tilt *= _TILT_RATIO
            value = bound(tilt)
            if not value < best:
                break
            best = value
        return best

    return -least(-shortest), least(shortest)
