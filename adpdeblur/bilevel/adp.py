"""ADP-β, the analytic deep prior with a penalty on the operator's change (Salehi, Bubba and Korolev).

Its hypergradient comes from the implicit function theorem. A is the given operator, B the learned one, W the data
weight, H the Hessian of the lower level h, and e = x − x̂ the error of a lower solve.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.bounds import bound_blurred_error, bound_kinked_effect, bound_smooth_effect
from adpdeblur.bilevel.preconditioning import Coordinates, Plain, h1_map, whiten
from adpdeblur.bilevel.problem import LOOSEST_ADJOINT, BilevelProblem, Hypergradient, Point, Tangent
from adpdeblur.operators.base import Operator, dot, rms
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.filters import gradient
from adpdeblur.operators.fourier import laplacian, power, space_of, spectrum_of
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Regulariser, Solution

_RIDGE = 0.1  # of a matrix's largest curvature; it stands for the terms that the residual brings in


@dataclass(frozen=True)
class AdpProblem(BilevelProblem):
    """ℓ = weight ‖W(c ∗ x̂(b) − y)‖² + β ‖b − a‖²_H¹, with b = b₀ + S θ, and c = b if `learned`, else a.

    `first` is the lower level at b₀. Accuracies are root mean squares.
    """

    first: LowerProblem
    given: Operator
    weight: float
    beta: float
    learned: bool = False
    coordinates: Coordinates = field(default_factory=Plain)
    solver: LowerSolver = nonlinear_cg
    max_iterations: int = 2000

    def parameter(self, theta: Tensor) -> Tensor:
        """b."""
        return self.first.operator.parameter + self.coordinates.change(theta)

    def lower(self, theta: Tensor) -> LowerProblem:
        """The lower level at b."""
        return replace(self.first, operator=self.given.with_parameter(self.parameter(theta)))

    def _upper(self, lower: LowerProblem) -> LowerProblem:
        """The problem whose misfit is in the upper loss."""
        return lower if self.learned else replace(lower, operator=self.given)

    def _loss(self, lower: LowerProblem, misfit: Tensor) -> Tensor:
        change = lower.operator.parameter - self.given.parameter
        return self.weight * dot(misfit, misfit) + self.beta * dot(change, h1_map(change))

    def loss(self, lower: LowerProblem, x: Tensor) -> Tensor:
        """ℓ at x for the kernel of `lower`; differentiable in both."""
        return self._loss(lower, self._upper(lower).misfit(x))

    def lower_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.lower(theta).value(x)

    def upper_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.loss(self.lower(theta), x)

    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        lower = self.lower(theta)
        convexity = lower.regulariser.convexity
        x, iterations, residual = self.solver(lower, start, accuracy * convexity, self.max_iterations)
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        error, loss = residual / convexity, float(self._loss(lower, misfit))
        # ℓ(x̂) − ℓ(x) = weight (‖WAe‖² − 2 ⟨v, e⟩), and an error of root mean square e has the norm e √n.
        scale = self.weight * x.numel()
        linear, square = 2 * scale * rms(upper.pull_back(misfit)) * error, scale * upper.data_smoothness * error**2
        return Point(theta, x, iterations, error, loss, loss - linear, loss + linear + square)

    def _inverse_hessian(
        self, lower: LowerProblem, x: Tensor, target: Tensor, start: Tensor | None, relative: float, tolerance: float
    ) -> Solution:
        """H⁻¹ target where x is free to move, to a residual of `tolerance` or `relative` times the target."""
        around, support = lower.regulariser.around(x), lower.regulariser.support(x)
        hessian, precondition = lower.hessian(around), lower.preconditioner(around)

        def free(values: Tensor) -> Tensor:
            return values if support is None else values * support

        return conjugate_gradients(
            lambda d: free(hessian(d)),
            free(target),
            None if start is None else free(start),
            lambda r: free(precondition(r)),
            min(tolerance, relative * rms(free(target))),
            self.max_iterations,
        )

    def hypergradient(
        self, point: Point, start: Tensor | None, accuracy: float, relative: float = LOOSEST_ADJOINT
    ) -> Hypergradient:
        """The adjoint is kept as q / (2 weight), which has the units of x, so that δ = ε √μ is its residual."""
        lower, x = self.lower(point.theta), point.x
        operator, upper = lower.operator, self._upper(lower)
        misfit = lower.misfit(x)
        target = upper.pull_back(misfit if self.learned else upper.misfit(x))
        adjoint = self._inverse_hessian(lower, x, target, start, relative, accuracy * lower.regulariser.convexity**0.5)
        # ⟨∇ₓh, q⟩ = ⟨W(Bx − y), WBq⟩ + terms without b. With c = b, ℓ also depends on b directly.
        direct = misfit if self.learned else 0
        through_x = lower.weights * (direct - lower.weighted_blur(adjoint.x))
        through_q = lower.weights * misfit
        data_term = operator.parameter_gradient(x, through_x) - operator.parameter_gradient(adjoint.x, through_q)
        total = 2 * self.weight * data_term + 2 * self.beta * h1_map(operator.parameter - self.given.parameter)
        return Hypergradient(self.coordinates.pull_back(total), adjoint)

    def narrow(self, point: Point, adjoint: Solution) -> Point:
        lower, x, error = self.lower(point.theta), point.x, point.error
        if not error > 0:
            return point
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        if lower.regulariser.support(x) is None:
            low, high = bound_smooth_effect(lower, x, error, adjoint)
        else:
            low, high = bound_kinked_effect(lower, x, error, adjoint, upper.pull_back(misfit))
        distance = 0.0
        if not self.learned:
            difference = self.given.with_parameter(self.given.parameter - lower.operator.parameter)
            distance = replace(lower, operator=difference).data_smoothness ** 0.5
        square = x.numel() * bound_blurred_error(error, lower.regulariser.convexity, distance) ** 2
        loss = float(self._loss(lower, misfit))
        least = max(point.least, loss - 2 * self.weight * high)
        most = min(point.most, loss + self.weight * (square - 2 * low))
        if least > most:  # rounding, or a working μ that is too large
            return point
        return point._replace(loss=min(max(loss, least), most), least=least, most=most)

    def tangent(self, point: Point, direction: Tensor, accuracy: float) -> Tangent:
        """Differentiates ∇ₓh(x̂, b) = 0 along b − step · S z."""
        lower, x, change = self.lower(point.theta), point.x, self.coordinates.change(direction)
        changed = replace(lower, operator=self.given.with_parameter(change))
        lost = changed.weighted_blur(x)
        target = lower.pull_back(lost) + changed.pull_back(lower.misfit(x))
        velocity = self._inverse_hessian(
            lower, x, target, None, LOOSEST_ADJOINT, accuracy * lower.regulariser.convexity
        )
        seen = self._upper(lower).weighted_blur(velocity.x)
        if self.learned:
            seen = seen - lost
        return Tangent(velocity, 2 * float(self.weight * dot(seen, seen) + self.beta * dot(change, h1_map(change))))

    def whitening(self, x: Tensor, support: Tensor | None = None) -> Coordinates:
        """Coordinates in which the Gauss-Newton matrix of ℓ near x is about the identity. For convolutions."""
        lower, grid, blur = self.first, space_of(x), self.first.operator
        assert isinstance(blur, Convolution)
        gain, stiffness = lower.typical_weight * blur.gain, lower.regulariser.around(x).response()
        # Weighting the differences rather than x keeps the weights' own edges out of the spectrum.
        steepness = laplacian(grid, x)
        spectrum = power(spectrum_of(lower.weights * gradient(x), grid)).sum(0)
        spectrum = torch.where(steepness > 0, spectrum / steepness, 0)
        if not self.learned:
            stiffness = stiffness * lower.regulariser.at_edges
        # Of a change in b ∗ x, the lower level takes back the share |B|² / (|B|² + Q).
        spectrum *= ((stiffness if self.learned else gain) / (gain + stiffness)).square()
        if support is None:
            support = torch.ones_like(blur.parameter[0], dtype=torch.bool)
        return whiten(2 * self.weight * blur.correlation(spectrum), 2 * self.beta, support)


def adp_problem(operator: Operator, regulariser: Regulariser, data: Tensor, beta: float) -> BilevelProblem:
    """ADP-β as the paper has it, for θ = b − a, where a is the operator's own parameter:

        min ‖T(a, x̂) − y‖² + β ‖θ‖²_H¹,   x̂ = argmin ½ ‖T(a + θ, x) − y‖² + J(x)

    H¹ takes differences along every axis of θ but the first. Accuracies are root mean squares.
    """
    return AdpProblem(LowerProblem(operator, data, torch.ones_like(data), regulariser), operator, 1.0, beta)


class MatrixWhitening:
    """Whitened coordinates for a dense matrix: S = G^(−1/2), acting on the columns of θ.

    A change Δ of B moves the upper misfit by about −W Δ x, with W = A H⁻¹ Bᵀ and H the lower Hessian. So
    G = 2 weight ‖x‖² WᵀW bounds the Gauss-Newton matrix, and is exact for the Δ = u xᵀ that dominate the gradient.
    """

    def __init__(self, problem: AdpProblem, x: Tensor) -> None:
        lower = problem.first
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        hessian = lower.hessian(lower.regulariser.around(x))(identity[:, None]).flatten(1)
        seen = lower.weights.reshape(-1, 1) * lower.operator.parameter[0]
        sensitivity = seen @ torch.linalg.solve(hessian + 1e-12 * identity, seen.T)  # W, as B starts at A
        if problem.learned:  # then Δ x also enters the misfit directly
            sensitivity = identity - sensitivity
        values, vectors = torch.linalg.eigh(sensitivity)
        size = 2 * problem.weight * float(x.square().sum())
        curvature = size * (values.square() + _RIDGE) + 2 * problem.beta + 1e-12
        self.root = vectors * curvature.rsqrt() @ vectors.T

    def change(self, theta: Tensor) -> Tensor:
        return self.root @ theta

    pull_back = change
