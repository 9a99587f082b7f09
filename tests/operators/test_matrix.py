import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.operators.matrix import Matrix, convolution_matrix


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def test_adjoint():
    operator, (x, y) = Matrix(random(1, 9, 9)), random(2, 3, 1, 1, 9)
    assert float((operator(x) * y).sum()) == pytest.approx(float((x * operator.adjoint(y)).sum()))


def test_parameter_gradient_is_that_of_autograd():
    matrix, (x, y) = random(1, 9, 9).requires_grad_(), random(2, 3, 1, 1, 9)
    (Matrix(matrix)(x) * y).sum().backward()
    torch.testing.assert_close(Matrix(matrix).parameter_gradient(x, y), matrix.grad)


def test_squared_norm_is_a_bound_and_tight_for_a_blur():
    matrix = random(1, 9, 9)
    assert Matrix(matrix).squared_norm >= np.linalg.norm(matrix[0], 2) ** 2
    blur = convolution_matrix(torch.tensor([0.25, 0.5, 0.25], dtype=torch.float64), 9)
    assert Matrix(blur[None]).squared_norm == pytest.approx(np.linalg.norm(blur, 2) ** 2)


@pytest.mark.parametrize("size", [1, 4, 5, 17])
def test_convolution_matrix_is_a_convolution_with_mirrored_ends(size):
    kernel, x = random(size), random(7)
    np.testing.assert_allclose(convolution_matrix(kernel, 7) @ x, ndimage.convolve1d(x, kernel, mode="reflect"))
