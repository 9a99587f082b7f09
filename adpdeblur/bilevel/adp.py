"""The analytic deep prior with a penalty on the operator's change, ADP-β (Salehi, Bubba and Korolev), and its
hypergradient by the implicit function theorem."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.coordinates import Coordinates, Plain, whitened
from adpdeblur.bilevel.error_bounds import blurred_error, kinked_range, smooth_range
from adpdeblur.bilevel.problem import LOOSEST_ADJOINT, BilevelProblem, Hypergradient, Point, Tangent
from adpdeblur.bilevel.sobolev import h1_map
from adpdeblur.operators.base import Operator
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.differences import gradient
from adpdeblur.operators.fourier import laplacian, power, space_of, spectrum_of
from adpdeblur.operators.norms import dot, rms
from adpdeblur.regularisers.base import Regulariser
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients
from adpdeblur.solvers.lower import LowerProblem, LowerSolver, Solution
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg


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
        return self.first.operator.parameter + self.coordinates.change(theta)

    def lower(self, theta: Tensor) -> LowerProblem:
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
        linear, square = 2 * scale * rms(upper.pulled_back(misfit)) * error, scale * upper.data_smoothness * error**2
        return Point(theta, x, iterations, error, loss, loss - linear, loss + linear + square)

    def _inverse_hessian(
        self, lower: LowerProblem, x: Tensor, target: Tensor, start: Tensor | None, share: float, tolerance: float
    ) -> Solution:
        """H⁻¹ target where x is free to move, to a residual of `tolerance` or this share of the target's."""
        around, support = lower.regulariser.around(x), lower.regulariser.support(x)
        hessian, precondition = lower.hessian(around), lower.preconditioner(around)

        def free(values: Tensor) -> Tensor:
            return values if support is None else values * support

        return conjugate_gradients(
            lambda d: free(hessian(d)),
            free(target),
            None if start is None else free(start),
            lambda r: free(precondition(r)),
            min(tolerance, share * rms(free(target))),
            self.max_iterations,
        )

    def hypergradient(
        self, point: Point, start: Tensor | None, accuracy: float, share: float = LOOSEST_ADJOINT
    ) -> Hypergradient:
        """The adjoint is kept as q / (2 weight), which has the units of x, so that δ = ε √μ is its residual."""
        lower, x = self.lower(point.theta), point.x
        operator, upper = lower.operator, self._upper(lower)
        misfit = lower.misfit(x)
        target = upper.pulled_back(misfit if self.learned else upper.misfit(x))
        adjoint = self._inverse_hessian(lower, x, target, start, share, accuracy * lower.regulariser.convexity**0.5)
        # ⟨∇ₓh, q⟩ = ⟨W(Bx − y), WBq⟩ + terms without b. With c = b, ℓ also depends on b directly.
        through_x = lower.weights * (misfit * self.learned - lower.weighted_blur(adjoint.x))
        through_q = lower.weights * misfit
        data_term = operator.parameter_gradient(x, through_x) - operator.parameter_gradient(adjoint.x, through_q)
        total = 2 * self.weight * data_term + 2 * self.beta * h1_map(operator.parameter - self.given.parameter)
        return Hypergradient(self.coordinates.pull_back(total), adjoint)

    def narrowed(self, point: Point, adjoint: Solution) -> Point:
        lower, x, error = self.lower(point.theta), point.x, point.error
        if not error > 0:
            return point
        upper = self._upper(lower)
        misfit = upper.misfit(x)
        if lower.regulariser.support(x) is None:
            low, high = smooth_range(lower, x, error, adjoint)
        else:
            low, high = kinked_range(lower, x, error, adjoint, upper.pulled_back(misfit))
        distance = 0.0
        if not self.learned:
            difference = self.given.with_parameter(self.given.parameter - lower.operator.parameter)
            distance = replace(lower, operator=difference).data_smoothness ** 0.5
        square = x.numel() * blurred_error(error, lower.regulariser.convexity, distance) ** 2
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
        target = lower.pulled_back(lost) + changed.pulled_back(lower.misfit(x))
        velocity = self._inverse_hessian(
            lower, x, target, None, LOOSEST_ADJOINT, accuracy * lower.regulariser.convexity
        )
        seen = self._upper(lower).weighted_blur(velocity.x) - lost * self.learned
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
        return whitened(2 * self.weight * blur.correlation(spectrum), 2 * self.beta, support)


def adp_problem(operator: Operator, regulariser: Regulariser, data: Tensor, beta: float) -> BilevelProblem:
    """ADP-β as the paper has it, for θ = b − a, where a is the operator's own parameter:

        min ‖T(a, x̂) − y‖² + β ‖θ‖²_H¹,   x̂ = argmin ½ ‖T(a + θ, x) − y‖² + J(x)

    H¹ takes differences along every axis of θ but the first. Accuracies are root mean squares.
    """
    return AdpProblem(LowerProblem(operator, data, torch.ones_like(data), regulariser), operator, 1.0, beta)
