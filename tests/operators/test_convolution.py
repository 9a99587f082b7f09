import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.signal import convolve2d

from adpdeblur.operators.base import dot
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.filters import gradient, gradient_adjoint
from adpdeblur.operators.fourier import apply_filter, from_spectrum, gaussian_filter, laplacian

SHAPES = [(1, 1), (3, 3), (4, 4), (2, 7), (6, 3), (1, 5), (15, 17)]


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).random(shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_agrees_with_scipy_and_has_its_origin_at_half_the_size(shape):
    kernel, picture = random(1, *shape), random(11, 13)
    frame = Frame.around((11, 13), shape)
    blurred = frame.crop(Convolution(kernel, frame.grid)(frame.embed(picture)))[0]
    full = convolve2d(picture, kernel[0])
    assert np.allclose(blurred, full[shape[0] // 2 :, shape[1] // 2 :][:11, :13])


@pytest.mark.parametrize("planes", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_adjoint_identities(shape, planes):
    blur = Convolution(random(planes, *shape), (18, 20))
    x, y = random(2, 2, 3, 18, 20)
    assert dot(blur(x), y) == pytest.approx(dot(x, blur.adjoint(y)))
    assert dot(blur(x), y) == pytest.approx(dot(blur.parameter, blur.parameter_gradient(x, y)))


def test_differences_have_their_adjoint_and_their_response():
    x, field = random(1, 3, 6, 9), random(2, 1, 3, 6, 9)
    assert dot(gradient(x), field) == pytest.approx(dot(x, gradient_adjoint(field)))
    assert torch.allclose(gradient_adjoint(gradient(x)), apply_filter(x, laplacian((6, 9), x)))


def test_opponent_colours_are_orthonormal():
    x = random(2, 3, 4, 5)
    assert to_opponent(x).norm() == pytest.approx(x.norm())
    assert torch.allclose(from_opponent(to_opponent(x)), x)


def test_extending_keeps_the_picture():
    frame, picture = Frame.around((5, 9), (7, 4), 4), random(1, 2, 5, 9)
    assert frame.extend(picture).shape[-2:] == frame.grid
    assert torch.equal(frame.crop(frame.extend(picture)), picture)


def test_smoothing_is_close_to_scipys_gaussian():
    x = np.random.default_rng(0).random((2, 40, 52))
    assert (
        np.abs(gaussian_filter(torch.tensor(x), 16).numpy() - ndimage.gaussian_filter(x, (0, 4, 4), mode="wrap")).max()
        < 2e-3
    )


@pytest.mark.parametrize("grid", [(6, 7), (560, 561)])
def test_planes_come_back_from_numpys_spectrum(grid):
    x = np.random.default_rng(0).random((1, 3, *grid))
    assert np.allclose(from_spectrum(torch.tensor(np.fft.rfft2(x)), grid), x)
