"""What a researcher subclasses. Autograd's defaults are checked against closed forms and against the engine's own."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from adpdeblur.bilevel import BilevelProblem, MaidSettings, adp_problem, maid
from adpdeblur.operators import Operator
from adpdeblur.operators.convolution import Convolution
from adpdeblur.regularisers import Regulariser
from adpdeblur.regularisers.tv import TotalVariation


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def test_the_manuals_examples_run():
    page = (Path(__file__).parents[2] / "docs/research.md").read_text(encoding="utf-8")
    names = {}
    try:
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    finally:
        torch.set_default_dtype(torch.float32)
    assert names["result"].proved and names["tuned"].proved


class Ridge(BilevelProblem):
    """x̂ = (AᵀA + I)⁻¹ Aᵀ C θ, so the upper level is least squares too."""

    a, c, target = random(7, 5), random(7, 2, seed=1), random(5, seed=2)
    convexity = smoothness = 1.0

    def lower_loss(self, x, theta):
        return ((self.a @ x - self.c @ theta).square().sum() + x.square().sum()) / 2

    def upper_loss(self, x, theta):
        return (x - self.target).square().sum() / 2


def test_maid_finds_the_closed_form_from_two_losses():
    problem, settings = Ridge(), MaidSettings(max_steps=500, min_accuracy=1e-10)
    jacobian = torch.linalg.solve(problem.a.T @ problem.a + torch.eye(5), problem.a.T @ problem.c)
    result = maid(problem, torch.zeros(2).double(), torch.zeros(5).double(), settings)
    np.testing.assert_allclose(result.theta, np.linalg.lstsq(jacobian, problem.target)[0], atol=1e-4)


def test_a_loose_solve_brackets_the_exact_loss():
    problem, theta, start = Ridge(), random(2, seed=3), torch.zeros(5).double()
    loose, exact = (problem.solve_lower(theta, start, accuracy) for accuracy in (0.5, 1e-12))
    assert 1e-6 < (loose.x - exact.x).norm() <= loose.error <= 0.5
    assert loose.least <= exact.loss <= loose.most


def test_the_engines_derivatives_are_autograds():
    blur, prior, x = Convolution(random(1, 3).abs(), (12,)), TotalVariation(0.3, 0.5), random(1, 1, 12)
    y = random(1, 1, 12, seed=1)
    np.testing.assert_allclose(Operator.parameter_gradient(blur, x, y), blur.parameter_gradient(x, y))
    ours, automatic = prior.around(x), Regulariser.around(prior, x)
    np.testing.assert_allclose(automatic.gradient, ours.gradient)
    np.testing.assert_allclose(automatic.hessian(y), ours.hessian(y))
    problem = adp_problem(blur, prior, y, beta=0.2)
    point = problem.solve_lower(0.1 * random(1, 3, seed=2), x, 1e-12)
    direction = BilevelProblem.hypergradient(problem, point, None, 1e-12).direction
    assert direction.numpy() == pytest.approx(problem.hypergradient(point, None, 1e-12).direction.numpy())
