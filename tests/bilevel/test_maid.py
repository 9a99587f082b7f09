"""MAID on a quadratic problem with a closed form: h = ½ xᵀAx − xᵀCθ and ℓ = ½ ‖x − t‖² + ½ β ‖θ‖²."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from adpdeblur.bilevel.maid import MaidSettings, maid, psi
from adpdeblur.bilevel.problem import BilevelProblem, History, Hypergradient, Point, Stop, Tangent
from adpdeblur.solvers.lower import Solution


class Quadratic(BilevelProblem):
    """Solves by plain gradient descent, so that its solutions are as inexact as they are allowed to be."""

    beta, convexity, smoothness = 0.1, 1.0, 1.0

    def __init__(self, seed, most=10_000):
        rng = np.random.default_rng(seed)
        turn = np.linalg.qr(rng.standard_normal((8, 8)))[0]
        self.a = torch.tensor(turn @ np.diag(np.linspace(1, 4, 8)) @ turn.T)  # μ = 1, L = 4
        self.c, self.target = torch.tensor(rng.standard_normal((8, 3))), torch.tensor(rng.standard_normal(8))
        self.most, self.solves, self.exact = most, [], {}

    def exact_x(self, theta):
        return torch.linalg.solve(self.a, self.c @ theta)

    def lower_loss(self, x, theta):
        return x @ self.a @ x / 2 - x @ self.c @ theta

    def upper_loss(self, x, theta):
        return ((x - self.target).square().sum() + self.beta * theta.square().sum()) / 2

    def loss(self, x, theta):
        return float(self.upper_loss(x, theta))

    def minimiser(self):
        jacobian = torch.linalg.solve(self.a, self.c)
        return torch.linalg.solve(jacobian.T @ jacobian + self.beta * torch.eye(3), jacobian.T @ self.target)

    def descend(self, right, x, accuracy):
        count = 0
        while (residual := float((self.a @ x - right).norm())) > accuracy and count < self.most:
            x, count = x - (self.a @ x - right) / 4, count + 1
        return Solution(x, count, residual)

    def solve_lower(self, theta, start, accuracy):
        x, count, residual = self.descend(self.c @ theta, start, accuracy)
        self.solves.append((float((x - self.exact_x(theta)).norm()), accuracy))
        loss, linear = self.loss(x, theta), float((x - self.target).norm()) * residual
        self.exact[loss] = self.loss(self.exact_x(theta), theta)
        return Point(theta, x, count, residual, loss, loss - linear, loss + linear + residual**2 / 2)

    def narrow(self, point, adjoint):
        return point

    def tangent(self, point, direction, accuracy):
        velocity = -self.exact_x(direction)
        return Tangent(Solution(velocity, 0, 0.0), float(velocity @ velocity + self.beta * direction @ direction))

    def hypergradient(self, point, start, accuracy):
        adjoint = self.descend(point.x - self.target, torch.zeros(8).double() if start is None else start, accuracy)
        return Hypergradient(self.c.T @ adjoint.x + self.beta * point.theta, adjoint)


def run(problem, start=0.0, **settings):
    history = History()
    theta, x = torch.zeros(3).double(), torch.full((8,), start).double()
    return maid(problem, theta, x, MaidSettings(**settings), history), history


@pytest.mark.parametrize(("first_step", "predicts"), [(0.1, False), (50, False), (50, True)])
@pytest.mark.parametrize("seed", range(3))
def test_converges_by_certified_descent(seed, first_step, predicts):
    problem = Quadratic(seed)
    outcome, history = run(problem, step=first_step, accuracy=1, min_accuracy=1e-11, max_steps=1000, predicts=predicts)
    assert outcome.stop == Stop.ACCURACY
    assert torch.allclose(outcome.theta, problem.minimiser(), atol=1e-4)
    exact = [problem.exact[entry["loss"]] for entry in history.entries]
    assert len(exact) > 5
    assert all(after < before for before, after in pairwise(exact))
    assert all(error <= accuracy for error, accuracy in problem.solves)


def test_psi_takes_the_worst_end_of_each_range():
    here, there = Point(None, None, 0, 0.1, 5.0, 4.8, 5.3), Point(None, None, 0, 0.2, 4.0, 3.4, 4.7)
    assert psi(here, there, 0.01) == pytest.approx(4.7 - 4.8 + 0.01)


def test_the_tangent_shortens_a_long_step_without_a_solve():
    problem = Quadratic(0)
    _, history = run(problem, step=1e6, accuracy=1e-8, max_steps=1, predicts=True)
    assert len(history.entries) == len(problem.solves) == 2


def test_step_and_accuracy_grow_after_a_success():
    _, history = run(Quadratic(0), step=0.01, accuracy=1e-8, min_accuracy=1e-12, max_steps=3)
    assert [entry["step"] for entry in history.entries[1:]] == pytest.approx([0.01, 0.011, 0.0121])
    assert [entry["accuracy"] * 1e8 for entry in history.entries[1:]] == pytest.approx([1, 1.25, 1.5625])


def test_says_why_it_stopped():
    assert run(Quadratic(0), max_steps=2)[0].stop == Stop.MAX_STEPS
    assert run(Quadratic(0), tolerance=0.01)[0].stop == Stop.SETTLED
    assert run(Quadratic(0, most=1), start=1.0, accuracy=1e-5)[0].stop == Stop.LOWER_LIMIT
