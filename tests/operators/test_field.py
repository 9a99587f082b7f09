import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.varying import Field, FieldBlur

GRID = (20, 26)


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def blur(planes, opponent=False):
    field = Field(random(planes, 3, 2, 5, 7), (30.0, 24.0))
    return FieldBlur([field, field.relative_to((9, -3))], GRID, opponent)


def test_it_blends_scipys_convolutions():
    kernels, x = random(1, 3, 2, 5, 7), random(1, 1, *GRID, seed=1)
    expected = np.zeros(GRID)
    for i, j in np.ndindex(3, 2):
        down, across = (
            np.interp(np.arange(side) + 0.5, np.linspace(0, side, nodes), np.arange(nodes) == node)
            for side, nodes, node in zip(GRID, (3, 2), (i, j), strict=True)
        )
        expected += np.outer(down, across) * ndimage.convolve(x[0, 0], kernels[0, i, j], mode="wrap")
    np.testing.assert_allclose(FieldBlur([Field(kernels, GRID)], GRID)(x)[0, 0], expected, atol=1e-10)


def test_an_even_field_is_the_convolution():
    kernel, x = random(3, 5, 7), random(1, 3, *GRID, seed=1)
    even = Field(kernel[:, None, None].expand(-1, 4, 3, -1, -1), GRID)
    torch.testing.assert_close(FieldBlur([even], GRID)(x), Convolution(kernel, GRID)(x))


@pytest.mark.parametrize(("planes", "opponent"), [(1, False), (3, False), (3, True)])
def test_it_has_its_adjoints_in_the_picture_and_in_the_kernels(planes, opponent):
    operator, (x, y) = blur(planes, opponent), random(2, 2, 3, *GRID, seed=1)
    assert float((operator(x) * y).sum()) == pytest.approx(float((x * operator.adjoint(y)).sum()))
    other = random(*operator.parameter.shape, seed=2)
    expected = float((operator.with_parameter(other)(x) * y).sum())
    assert float((other * operator.parameter_gradient(x, y)).sum()) == pytest.approx(expected)


def test_its_norm_is_bounded():
    operator, x = blur(1), random(2, 1, *GRID, seed=1)
    for _ in range(30):
        x = operator.adjoint(operator(x / x.norm()))
    assert float(x.norm()) <= operator.squared_norm
