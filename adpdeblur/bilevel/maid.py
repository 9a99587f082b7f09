"""MAID, the method of adaptive inexact descent: Algorithms 1 and 2 of Salehi, Bubba and Korolev."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from adpdeblur.bilevel.constraints import Constraint
from adpdeblur.bilevel.problem import BilevelProblem, Callback, History, Outcome, Point, Stop
from adpdeblur.errors import InputError

_PREDICTION_ERROR = 0.25  # of ε
_MOST_SLACK = 4  # ε over the error reached. A larger ε would save no lower iteration, and only spoil the adjoint
_MOST_OVERSHOOT = 1.5  # times the best step on a quadratic. Towards 2 the decrease vanishes, and ε with it


@dataclass(frozen=True)
class MaidSettings:
    """The defaults are the paper's."""

    step: float = 0.1  # the first step size
    accuracy: float = 0.01  # the first ε, and δ with it
    min_accuracy: float = 1e-6  # stop when a step would need a finer ε
    max_steps: int = 100
    tolerance: float = 0.0  # stop when a step gains less than this share of the loss
    predicts: bool = False  # follow the tangent of x̂ to start each trial
    step_up: float = 1.1  # factor on the step size after a success
    step_down: float = 0.5  # and after a failed trial
    accuracy_up: float = 1.25  # factor on ε after a success
    accuracy_down: float = 0.5  # and when no trial passes
    backtracks: int = 5  # trials before ε falls; one more each time that it does
    sufficient: float = 1e-4  # λ: a step must gain λ · step · ‖z‖²

    def __post_init__(self) -> None:
        for name in ("step", "accuracy", "min_accuracy", "step_up", "accuracy_up", "backtracks"):
            if not getattr(self, name) > 0:
                raise InputError(f"MaidSettings.{name} is {getattr(self, name)}: give a number above 0.")
        for name in ("step_down", "accuracy_down", "sufficient"):
            if not 0 < getattr(self, name) < 1:
                raise InputError(f"MaidSettings.{name} is {getattr(self, name)}: give a number between 0 and 1.")


class _Accepted(NamedTuple):
    point: Point
    direction: Tensor | None  # its z, if the test needed its adjoint


def psi(here: Point, there: Point, required: float) -> float:
    """If ψ ≤ 0, the exact loss falls by at least `required` = λ α ‖z‖²."""
    return there.most - here.least + required


class _Descent:
    """The state of one run: the point, its hypergradient, ε and the step size."""

    def __init__(
        self,
        problem: BilevelProblem,
        settings: MaidSettings,
        history: History,
        constraint: Constraint | None,
        theta: Tensor,
        x: Tensor,
    ) -> None:
        self.problem, self.settings, self.history, self.constraint = problem, settings, history, constraint
        self.accuracy, self.step = settings.accuracy, settings.step
        self.adjoint: Tensor | None = None
        self.tested = False  # ψ, at least once
        self.is_rigorous = True  # every range so far is a proof
        self.contradiction = ""  # the first that was seen
        self.here = self.solve(theta, x)
        self.update_gradient()

    def solve(self, theta: Tensor, start: Tensor) -> Point:
        point = self.problem.solve_lower(theta, start, self.accuracy)
        self.history.lower_iterations += point.iterations
        if point.is_estimate or not point.error <= self.accuracy:
            self.is_rigorous = False
        self.contradiction = self.contradiction or point.contradiction
        return point

    def outcome(self, stop: Stop) -> Outcome:
        if self.contradiction:
            warnings.warn(f"{self.contradiction}. Until that is corrected, no step is proved.", stacklevel=3)
        proved = self.tested and self.is_rigorous and not self.contradiction
        return Outcome(self.here.theta, self.here.x, stop, proved, self.history.entries)

    def examine(self, point: Point) -> tuple[Point, Tensor]:
        """The point with its range narrowed, and its z. One adjoint gives both."""
        direction, adjoint = self.problem.hypergradient(point, self.adjoint, self.accuracy)
        self.adjoint = adjoint.x
        self.history.cg_iterations += adjoint.iterations
        point = self.problem.narrow(point, adjoint)
        self.contradiction = self.contradiction or point.contradiction
        return point, direction

    def update_gradient(self, known: Tensor | None = None) -> None:
        """Algorithm 1, with both solves warm-started, unless z is known already."""
        if self.here.error > self.accuracy:
            self.here, known = self.solve(self.here.theta, self.here.x), None
        if known is None:
            self.here, known = self.examine(self.here)
        if self.constraint is not None:
            known = self.problem.feasible_direction(self.here.theta, known, self.step, self.constraint)
        self.direction = known
        self.squared_norm = float(self.direction.square().sum())

    @property
    def expected_decrease(self) -> float:
        """That of a good step on a quadratic."""
        return self.step * self.squared_norm / 2

    @property
    def too_vague(self) -> bool:
        """No step this short could pass: it is ε that must fall."""
        return self.here.width > self.expected_decrease / 2

    def look_ahead(self) -> Tensor:
        """dx̂ / d step. Steps that it shows to be too long are dropped without a lower solve."""
        accuracy = _PREDICTION_ERROR * self.accuracy / self.step
        velocity, curvature = self.problem.tangent(self.here, self.direction, accuracy)
        self.history.cg_iterations += velocity.iterations
        while self.step * curvature > _MOST_OVERSHOOT * self.squared_norm > 0:
            self.step *= self.settings.step_down
        return velocity.x

    def backtrack(self, tries: int) -> _Accepted | None:
        here = self.here
        velocity = self.look_ahead() if self.settings.predicts and not self.too_vague else None
        for _ in range(tries):
            if self.too_vague:
                break
            start = here.x if velocity is None else here.x.add(velocity, alpha=self.step)
            there, direction = self.solve(here.theta - self.step * self.direction, start), None
            self.tested, required = True, self.settings.sufficient * self.step * self.squared_norm
            if psi(here, there, required) > 0 and there.least < here.most:
                there, direction = self.examine(there)
            if psi(here, there, required) <= 0:
                return _Accepted(there, direction)
            uncertainty = (here.width + there.width) / 2
            if there.error <= self.accuracy and uncertainty > max(self.expected_decrease / 2, there.loss - here.loss):
                break  # at this ε a good step cannot be told from a bad one
            self.step *= self.settings.step_down
        return None

    def tighten(self) -> None:
        """Lowers ε once, and again while the range, which shrinks as ε², would still hide the expected decrease."""
        self.accuracy *= self.settings.accuracy_down
        for _ in range(3):  # the expectation rests on an inexact z, so go only so far on it
            hides = 2 * self.here.width * self.accuracy**2 > self.expected_decrease * self.here.error**2
            if hides and self.accuracy > 2 * self.settings.min_accuracy:
                self.accuracy *= self.settings.accuracy_down

    def next_point(self) -> _Accepted | Stop:
        """A point that passes the ψ test, or the reason that there is none."""
        tries = self.settings.backtracks
        while True:
            accepted = self.backtrack(tries)
            if accepted is not None:
                return accepted
            if self.here.error > self.accuracy:
                return Stop.LOWER_LIMIT
            negligible = self.settings.tolerance * self.here.loss / 300
            if max(self.expected_decrease, self.here.width) <= negligible:
                return Stop.SETTLED
            self.tighten()
            if self.accuracy < self.settings.min_accuracy:
                return Stop.ACCURACY
            self.update_gradient()
            tries += 1


def maid(
    problem: BilevelProblem,
    theta: Tensor,
    x: Tensor,
    settings: MaidSettings | None = None,
    history: History | None = None,
    *,
    callback: Callback | None = None,
    constraint: Constraint | None = None,
) -> Outcome:
    """Descends from θ, with the lower level started at x. Every step that it takes lowers the exact loss.

    `callback(theta, x)` is called once for each entry of the history: at the start and after each step. `constraint`
    projects onto a convex set, in which θ then starts and stays; under `adp_problem` it acts on b. A given `history`
    is continued. Constants of the problem that the iterates contradict give a warning, and `proved` is then false.

    >>> result = maid(problem, theta, x, MaidSettings(max_steps=50), constraint=sum_to_one)
    >>> result.theta, result.x, result.stop, result.history[-1]["loss"]
    """
    problem.check(theta, x)
    settings, history = settings or MaidSettings(), history or History()
    if constraint is not None:
        theta = problem.project(theta, constraint)
    run = _Descent(problem, settings, history, constraint, theta.detach(), x.detach())
    first = not history.entries
    if first:
        history.record(run.here.loss, run.accuracy, run.step, run.squared_norm**0.5)
        history.show(callback, run.here.theta, run.here.x)
    direction = None
    for taken in range(settings.max_steps):
        if taken:
            run.step *= settings.step_up
            if run.accuracy < _MOST_SLACK * run.here.error:
                run.accuracy *= settings.accuracy_up
            run.update_gradient(direction)
        accepted, before = run.next_point(), run.here.loss
        if first and not taken:
            history.entries[0]["loss"] = before  # the same point, now known to the accuracy that the first step needed
        if isinstance(accepted, Stop):
            return run.outcome(accepted)
        run.here, direction = accepted
        history.record(run.here.loss, run.accuracy, run.step, run.squared_norm**0.5)
        history.show(callback, run.here.theta, run.here.x)
        if before - run.here.loss < settings.tolerance * before:
            return run.outcome(Stop.SETTLED)
    return run.outcome(Stop.MAX_STEPS)
