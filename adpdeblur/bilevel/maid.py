"""The method of adaptive inexact descent: Algorithms 1 and 2 of Salehi, Bubba and Korolev."""

from dataclasses import dataclass

from torch import Tensor

from adpdeblur.bilevel.outcome import History, Outcome, Stop
from adpdeblur.bilevel.problem import BilevelProblem, Point


@dataclass(frozen=True)
class MaidSettings:
    """The defaults are the paper's."""

    step: float = 0.1
    accuracy: float = 0.01  # ε, and δ with it
    min_accuracy: float = 1e-6
    max_steps: int = 100
    tolerance: float = 0.0  # stop when a step gains less than this share of the loss
    step_up: float = 1.1
    step_down: float = 0.5
    accuracy_up: float = 1.25
    accuracy_down: float = 0.5
    backtracks: int = 5
    sufficient: float = 1e-4  # λ


def uncertainty(here: Point, there: Point) -> float:
    """The terms of ψ that allow for both lower solutions being inexact."""
    error = max(here.error, there.error)
    return (here.slope + there.slope) * error + there.smoothness / 2 * error**2


def psi(here: Point, there: Point, required: float) -> float:
    """If ψ ≤ 0, the exact loss falls by at least `required` = λ α ‖z‖²."""
    return there.loss - here.loss + uncertainty(here, there) + required


class _Descent:
    """The state of one run: the point, its hypergradient, ε and the step size."""

    def __init__(
        self, problem: BilevelProblem, settings: MaidSettings, history: History, theta: Tensor, x: Tensor
    ) -> None:
        self.problem, self.settings, self.history = problem, settings, history
        self.accuracy, self.step = settings.accuracy, settings.step
        self.adjoint: Tensor | None = None
        self.tested = self.ran_out = False
        self.here = self.solve(theta, x)
        self.update_gradient()

    def solve(self, theta: Tensor, start: Tensor) -> Point:
        point = self.problem.solve_lower(theta, start, self.accuracy)
        self.history.lower_iterations += point.iterations
        self.ran_out |= point.error > self.accuracy
        return point

    def outcome(self, stop: Stop) -> Outcome:
        return Outcome(self.here.theta, self.here.x, stop, self.tested and not self.ran_out)

    def update_gradient(self) -> None:
        """Algorithm 1, with both solves warm-started and δ = ε."""
        if self.here.error > self.accuracy:
            self.here = self.solve(self.here.theta, self.here.x)
        self.direction, adjoint = self.problem.hypergradient(self.here, self.adjoint, self.accuracy)
        self.adjoint = adjoint.x
        self.history.cg_iterations += adjoint.iterations
        self.squared_norm = float(self.direction.square().sum())

    @property
    def expected_decrease(self) -> float:
        """That of a good step on a quadratic."""
        return self.step * self.squared_norm / 2

    def backtrack(self, tries: int) -> Point | None:
        for _ in range(tries):
            if uncertainty(self.here, self.here) > self.expected_decrease / 2:
                break  # no step this short could pass: it is ε that must fall
            there = self.solve(self.here.theta - self.step * self.direction, self.here.x)
            self.tested = True
            if psi(self.here, there, self.settings.sufficient * self.step * self.squared_norm) <= 0:
                return there
            doubt = uncertainty(self.here, there)
            if there.error <= self.accuracy and doubt > max(self.expected_decrease / 2, there.loss - self.here.loss):
                break  # at this ε a good step cannot be told from a bad one
            self.step *= self.settings.step_down
        return None

    def tighten(self) -> None:
        """Lowers ε once, and again while ψ's error terms would still hide the expected decrease."""
        self.accuracy *= self.settings.accuracy_down
        for _ in range(3):  # the expectation rests on an inexact z, so go only so far on it
            if (
                4 * self.here.slope * self.accuracy > self.expected_decrease
                and self.accuracy > 2 * self.settings.min_accuracy
            ):
                self.accuracy *= self.settings.accuracy_down

    def next_point(self) -> Point | Stop:
        """A point that passes the ψ test, or the reason that there is none."""
        tries = self.settings.backtracks
        while (there := self.backtrack(tries)) is None:
            if self.here.error > self.accuracy:
                return Stop.LOWER_LIMIT
            negligible = self.settings.tolerance * self.here.loss / 300
            if max(self.expected_decrease, uncertainty(self.here, self.here)) <= negligible:
                return Stop.SETTLED
            self.tighten()
            if self.accuracy < self.settings.min_accuracy:
                return Stop.ACCURACY
            self.update_gradient()
            tries += 1
        return there


def maid(problem: BilevelProblem, theta: Tensor, x: Tensor, settings: MaidSettings, history: History) -> Outcome:
    """Descends from θ, with the lower level started at x. Every step that it takes lowers the exact loss."""
    run = _Descent(problem, settings, history, theta, x)
    first = not history.entries
    if first:
        history.record(run.here.loss, run.accuracy, run.step, run.squared_norm**0.5)
    for taken in range(settings.max_steps):
        if taken:
            run.step *= settings.step_up
            run.accuracy *= settings.accuracy_up
            run.update_gradient()
        there, before = run.next_point(), run.here.loss
        if first and not taken:
            history.entries[0]["loss"] = before  # the same point, now known to the accuracy that the first step needed
        if isinstance(there, Stop):
            return run.outcome(there)
        run.here = there
        history.record(run.here.loss, run.accuracy, run.step, run.squared_norm**0.5)
        if before - run.here.loss < settings.tolerance * before:
            return run.outcome(Stop.SETTLED)
    return run.outcome(Stop.MAX_STEPS)
