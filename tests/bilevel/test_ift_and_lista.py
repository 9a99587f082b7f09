from dataclasses import replace
from functools import partial

import pytest
import torch

from adpdeblur.bilevel.adp import AdpProblem, MatrixWhitening
from adpdeblur.bilevel.baselines import (
    DescentSettings,
    Evaluation,
    descend,
    differentiate_implicitly,
    differentiate_unrolled,
    ift,
    lista,
)
from adpdeblur.bilevel.problem import History, Stop
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.matrix import Matrix, convolution_matrix
from adpdeblur.regularisers.elastic_net import ElasticNet
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.proximal import fista, proximal_gradient

CASES = ["matrix", "whitened matrix", "sparse picture", "tv picture"]


def random(like, seed):
    return torch.randn(like.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def make_problem(case, learned=False):
    if case.endswith("matrix"):
        operator = Matrix(convolution_matrix(torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64), 20)[None])
        noise = random(torch.empty(1, 1, 20), 0)
    else:
        operator = Convolution(torch.eye(3, dtype=torch.float64).expand(2, 3, 3) / 3, (6, 8))
        noise = random(torch.empty(1, 2, 6, 8), 0)
    data, mask = operator(noise * (noise.abs() > 0.8)) + 0.02 * random(noise, 1), torch.ones_like(noise[:, :1])
    mask[..., 3] = 0
    regulariser = TotalVariation(0.05, 0.3) if case == "tv picture" else ElasticNet(0.05, 0.05)
    problem = AdpProblem(LowerProblem(operator, data, mask, regulariser), operator, 1.5, 0.3, learned, solver=fista)
    return replace(problem, coordinates=MatrixWhitening(problem, data)) if case == "whitened matrix" else problem


def slopes(problem, evaluate, loss):
    """Along a random direction, away from the given kernel: from the gradient, and by central differences."""
    theta, direction = 0.02 * random(problem.given.parameter, 2), random(problem.given.parameter, 3)
    gradient = evaluate(theta, problem.first.data, None, History()).gradient
    difference = (loss(theta + 1e-6 * direction) - loss(theta - 1e-6 * direction)) / 2e-6
    return float((gradient * direction).sum()), difference


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_ift_gradient_is_that_of_the_exact_loss(case, learned):
    problem = make_problem(case, learned)
    if case != "tv picture":  # the support must matter
        assert (
            float((problem.solve_lower(0 * problem.given.parameter, problem.first.data, 1e-6).x == 0).double().mean())
            > 0.1
        )
    ours, truth = slopes(
        problem,
        differentiate_implicitly(problem),
        lambda theta: problem.solve_lower(theta, problem.first.data, 1e-12).loss,
    )
    assert ours == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("solver", [fista, proximal_gradient])
@pytest.mark.parametrize("case", CASES)
def test_lista_gradient_is_that_of_the_unrolled_loss(case, solver):
    problem = replace(make_problem(case), solver=partial(solver, step=0.1))
    few = replace(problem, max_iterations=12)
    ours, truth = slopes(
        problem, differentiate_unrolled(problem, 12), lambda theta: few.solve_lower(theta, problem.first.data, 0).loss
    )
    assert ours == pytest.approx(truth, rel=1e-5)


def test_lista_tends_to_ift_as_it_gets_deeper():
    problem = replace(make_problem("matrix"), solver=proximal_gradient)
    start = torch.zeros_like(problem.given.parameter), problem.first.data, None, History()
    exact = differentiate_implicitly(problem)(*start).gradient
    shallow, deep = (
        float((differentiate_unrolled(problem, n)(*start).gradient - exact).norm() / exact.norm()) for n in (5, 150)
    )
    assert deep < 1e-3 < 0.05 < shallow


@pytest.mark.parametrize(("method", "iterations"), [(ift, 500), (lista, 50)])
def test_each_step_costs_the_papers_iterations(method, iterations):
    problem, history = replace(make_problem("matrix"), solver=partial(proximal_gradient, step=0.1)), History()
    theta = torch.zeros_like(problem.given.parameter)
    method(problem, theta, problem.first.data, DescentSettings(0.002, 3), history)
    assert [entry["lower_iterations"] for entry in history.entries] == [iterations * n for n in (1, 2, 3, 4)]
    assert history.entries[-1]["loss"] < history.entries[0]["loss"]


@pytest.mark.parametrize(("first", "kept"), [(0.1, 0.1), (6.0, 0.75)])
def test_the_step_is_halved_only_where_it_would_diverge(first, kept):
    def parabola(theta, x, adjoint, history):
        return Evaluation(theta, x, 0.0, 1 + float(theta**2), 2 * theta)

    history = History()
    outcome = descend(parabola, torch.ones(1), torch.zeros(1), DescentSettings(first, 20), history)
    assert history.entries[-1]["step"] == kept
    assert float(outcome.theta) == pytest.approx((1 - 2 * kept) ** 20, rel=1e-4)


def test_a_gradient_that_is_not_finite_ends_the_descent_where_it_stands():
    def broken(theta, x, adjoint, history):
        return Evaluation(theta, x, 0.0, 1.0, theta * torch.nan)

    outcome = descend(broken, torch.ones(1), torch.zeros(1), DescentSettings(), History())
    assert (outcome.stop, float(outcome.theta)) == (Stop.NO_DESCENT, 1.0)
