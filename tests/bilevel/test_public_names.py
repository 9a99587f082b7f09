"""What a researcher subclasses. Autograd's defaults are checked against closed forms and against the engine's own."""

import re
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import adpdeblur
from adpdeblur import bilevel, operators, regularisers
from adpdeblur.bilevel import BilevelProblem, MaidSettings, adp_problem, maid
from adpdeblur.operators import Operator
from adpdeblur.operators.convolution import Convolution
from adpdeblur.regularisers import Regulariser
from adpdeblur.regularisers.tv import TotalVariation

ROOT = Path(__file__).parents[2]


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL))


def test_the_manuals_examples_run():
    names = {}
    try:
        exec(examples("research.md"), names)
    finally:
        torch.set_default_dtype(torch.float32)
    assert names["result"].proved and names["tuned"].proved


def test_the_manual_repeats_the_papers_experiments(tmp_path, monkeypatch):
    """With two steps, on a smaller crop. `make examples` runs it in full."""
    program = re.sub(r"max_steps=\d+", "max_steps=2", examples("paper.md")).replace(":198, 152:248]", ":126, 152:176]")
    (tmp_path / "sample_images").mkdir()
    shutil.copy(ROOT / "sample_images/coffee.png", tmp_path / "sample_images")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    with torch.random.fork_rng([]):
        exec(program, names)
    names["plt"].close("all")
    assert (tmp_path / "1d.png").exists() and (tmp_path / "2d.png").exists()
    for axes in (names["signal"], names["picture"]):
        assert [(line.get_label(), len(line.get_ydata())) for line in axes.lines] == [
            ("lista", 3),
            ("ift", 3),
            ("maid", 3),
        ]
    assert all(line.get_ydata()[-1] > line.get_ydata()[0] for line in names["signal"].lines)
    assert all(line.get_ydata()[-1] > names["psnr"](names["y"]) + 1 for line in names["picture"].lines)


def test_the_manual_has_every_name_and_setting():
    page = (ROOT / "docs/research.md").read_text(encoding="utf-8")
    settings = [field.name for kind in (MaidSettings, bilevel.DescentSettings) for field in fields(kind)]
    names = [*bilevel.__all__, *operators.__all__, *regularisers.__all__, *settings]
    assert [name for name in names if f"`{name}`" not in page] == []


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


class Rounded(Regulariser):
    convexity = 0.1

    def value(self, x):
        return 0.05 * x.square().sum() + 0.01 * (x.square() + 1).sqrt().sum()

    def smoothness(self, x):
        return 0.11


def signal_problem(regulariser=None, **options):
    kernel = torch.tensor([[0.0, 0.5, 0.3, 0.2, 0.0]]).double()
    return adp_problem(Convolution(kernel, (16,)), regulariser or Rounded(), random(1, 1, 16), 0.1, **options)


STARTS = torch.zeros(1, 5).double(), torch.zeros(1, 1, 16).double()
METHODS = [(maid, MaidSettings), (bilevel.ift, bilevel.DescentSettings), (bilevel.lista, bilevel.DescentSettings)]


def test_lista_differentiates_through_a_regulariser_that_gives_only_its_value():
    settings = bilevel.DescentSettings(step=1e-3, max_steps=1, iterations=80)
    unrolled, implicit = (method(signal_problem(), *STARTS, settings) for method in (bilevel.lista, bilevel.ift))
    np.testing.assert_allclose(unrolled.theta, implicit.theta, rtol=1e-3)


@pytest.mark.parametrize(("method", "settings"), METHODS)
def test_the_callback_sees_each_iterate_within_the_constraint(method, settings):
    problem, seen = signal_problem(regularisers.ElasticNet(0.01, 0.1)), []

    def remember(theta, x):
        seen.append((problem.parameter(theta), float(problem.upper_loss(x, theta))))
        theta.fill_(torch.nan)  # its own copy

    result = method(problem, *STARTS, settings(0.01, max_steps=4), callback=remember, constraint=bilevel.simplex)
    assert len(seen) == len(result.history) == 5
    assert all(kernel.min() > -1e-15 and float(kernel.sum()) == pytest.approx(1) for kernel, _ in seen)
    assert torch.equal(seen[-1][0], problem.parameter(result.theta)) and seen[-1][1] < seen[0][1]


@pytest.mark.parametrize("constraint", [bilevel.sum_to_one, bilevel.non_negative, bilevel.simplex])
def test_constrained_maid_ends_where_scipy_does(constraint):
    problem = Ridge()
    problem.c = random(7, 3, seed=4) * torch.tensor([1, 1, -1])  # so that a bound is active
    jacobian = torch.linalg.solve(problem.a.T @ problem.a + torch.eye(5), problem.a.T @ problem.c).numpy()
    wanted = optimize.minimize(
        lambda theta: np.square(jacobian @ theta - problem.target.numpy()).sum(),
        np.ones(3) / 3,
        bounds=None if constraint is bilevel.sum_to_one else [(0, None)] * 3,
        constraints=() if constraint is bilevel.non_negative else optimize.LinearConstraint(np.ones(3), 1, 1),
        method="SLSQP",
        tol=1e-14,
    ).x
    settings = MaidSettings(step=1, max_steps=200, min_accuracy=1e-8)
    result = maid(problem, -torch.ones(3).double(), torch.zeros(5).double(), settings, constraint=constraint)
    np.testing.assert_allclose(result.theta, wanted, atol=2e-3)
    assert result.proved and (constraint is bilevel.sum_to_one or wanted.min() < 1e-9)


def test_the_unsquared_penalty_has_its_gradient():
    problem, theta, direction = signal_problem(learned=True, squared=False), 0.05 * random(1, 5), random(1, 5, seed=1)
    point = problem.solve_lower(theta, STARTS[1], 1e-12)
    ahead, behind = (problem.solve_lower(theta + h * direction, point.x, 1e-12).loss for h in (1e-6, -1e-6))
    slope = (problem.hypergradient(point, None, 1e-12).direction * direction).sum()
    assert float(slope) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_the_authors_preset_is_the_minimum_of_their_lower_level():
    y, kernel = np.random.default_rng(0).random((10, 11)), np.array([[0.5, 0.1, 0], [0, 0.2, 0], [0, 0.1, 0.1]])

    def lower_loss(x):
        roots = sum(np.sqrt(np.diff(x, axis=axis) ** 2 + 1e-4).sum() for axis in (0, 1))
        return np.square(ndimage.convolve(x, kernel, mode="nearest") - y).sum() / 2 + np.exp(-6) * roots

    result = adpdeblur.deblur(y, kernel, preset="paper-code", min_accuracy=1e-3)
    np.testing.assert_allclose(result.kernel.squeeze(), kernel)
    slopes = optimize.approx_fprime(result.image.ravel(), lambda x: lower_loss(x.reshape(y.shape)))
    assert np.abs(slopes).max() < 1e-4


# --- Slips.


@pytest.mark.parametrize(("name", "value"), [("convexity", 50.0), ("smoothness", 0.1)])
def test_a_constant_that_the_iterates_contradict_is_named_and_proves_nothing(name, value):
    problem = Ridge()
    setattr(problem, name, value)
    with pytest.warns(UserWarning, match=f"Ridge.{name} is {value:g}, but"):
        assert not maid(problem, torch.ones(2).double(), torch.zeros(5).double(), MaidSettings(max_steps=3)).proved


def test_only_a_regulariser_with_a_true_convexity_gives_a_proof():
    settings, boastful = MaidSettings(0.01, max_steps=2), Rounded()
    assert maid(signal_problem(), *STARTS, settings).proved
    assert not maid(signal_problem(TotalVariation(0.1, 0.1)), *STARTS, settings).proved
    boastful.convexity = 0.2
    with pytest.warns(UserWarning, match="Rounded.convexity is 0.2"):
        assert not maid(signal_problem(boastful), *STARTS, settings).proved


class Unflipped(Convolution):
    adjoint = Convolution.__call__


class Modest(Convolution):
    squared_norm = 0.1


class Flat(Rounded):
    convexity = 0


class FlatRidge(Ridge):
    convexity = -1


class NumpyRidge(Ridge):
    def upper_loss(self, x, theta):
        return np.square(x.numpy()).sum()


KERNEL, DATA = random(1, 3).abs(), random(1, 1, 16)
BLUR = Convolution(KERNEL, (16,))
SLIPS = {
    "is not the adjoint": lambda: adp_problem(Unflipped(KERNEL, (16,)), Rounded(), DATA, 0),
    "Modest.squared_norm is 0.1": lambda: adp_problem(Modest(KERNEL, (16,)), Rounded(), DATA, 0),
    "Flat.convexity is 0": lambda: bilevel.solve_lower(BLUR, Flat(), DATA),
    "FlatRidge.convexity is -1": lambda: maid(FlatRidge(), random(2), random(5)),
    "upper_loss must return a tensor": lambda: maid(NumpyRidge(), random(2), random(5)),
    "`theta` is a NumPy array": lambda: maid(Ridge(), np.zeros(2), random(5)),
    "`data` is a NumPy array": lambda: adp_problem(BLUR, Rounded(), DATA.numpy(), 0),
    "`kernel` is a NumPy array": lambda: Convolution(KERNEL.numpy(), (16,)),
    "`matrix` is a NumPy array": lambda: operators.Matrix(np.eye(3)),
    "give them one type": lambda: adp_problem(BLUR, Rounded(), DATA.float(), 0),
    "batch, channels, 16": lambda: adp_problem(BLUR, Rounded(), DATA[0, 0], 0),
    "a first axis with one plane": lambda: adp_problem(Convolution(KERNEL[0], (16,)), Rounded(), DATA, 0),
    "`theta` has the shape": lambda: bilevel.ift(signal_problem(), random(5), DATA),
    "need a problem from adp_problem": lambda: bilevel.lista(Ridge(), random(2), random(5)),
    "did you mean 'fista'": lambda: signal_problem(solver="fist"),
    "step_down is 1": lambda: MaidSettings(step_down=1),
    "α₂ > 0": lambda: regularisers.ElasticNet(0.1, 0),
    "cannot replicate borders": lambda: adpdeblur.deblur(np.eye(20), "motion5", borders="replicate"),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_is_named(words):
    with pytest.raises(adpdeblur.InputError, match=words):
        SLIPS[words]()
