import numpy as np
import pytest
import torch
from scipy.signal import correlate

import adpdeblur
from adpdeblur.compiled import library
from adpdeblur.compiled.convolutions import add_products, convolve


def noise(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("height, width", [(1, 1), (5, 7), (6, 12), (13, 14), (31, 20)])
@pytest.mark.parametrize("inputs, outputs", [(3, 8), (36, 12), (8, 33)])
@pytest.mark.parametrize("rectify, adds", [(False, False), (True, False), (False, True)])
def test_it_is_scipys_correlation(threads, height, width, inputs, outputs, rectify, adds):
    x, before = (noise(2, height, width, n, seed=n).permute(0, 3, 1, 2) for n in (inputs, outputs))
    taps, bias = noise(outputs, 3, 3, inputs, seed=0), noise(2, outputs, seed=1)
    padded = np.pad(x.numpy(), [(0, 0), (0, 0), (1, 1), (1, 1)])
    sums = np.array([[correlate(item, own, "valid")[0] for own in taps.permute(0, 3, 1, 2)] for item in padded])
    sums += bias.numpy()[..., None, None]
    expected = (sums.clip(0) if rectify else sums) + adds * before.numpy()

    result = convolve(x, taps, bias, rectify, before if adds else None)
    np.testing.assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize("width", [1, 6, 13])
def test_products_reach_only_their_own_lines(threads, width):
    total, x = noise(6, width, 32, seed=0), noise(9, width, 5, seed=1)
    weight, bias = noise(32, 5, seed=2), noise(32, seed=3)
    expected = total.numpy().copy()
    expected[1::2] += x[::3].numpy() @ weight.numpy().T + bias.numpy()
    add_products(total[1::2], x[::3], weight, bias)
    np.testing.assert_allclose(total, expected, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"linear": True}, {"preset": "fast"}])
def test_the_picture_is_the_same_without_the_library(monkeypatch, photograph, options):
    def restored():
        return adpdeblur.deblur(photograph()[1], "motion5", method="fixed", precision="float32", **options).image

    compiled = restored()
    monkeypatch.setattr(library, "LIBRARY", None)
    assert 0 < np.abs(compiled - restored()).max() < 2e-4


@pytest.mark.parametrize("height, width", [(1, 1), (6, 12), (31, 20)])
@pytest.mark.parametrize("inputs, outputs", [(8, 33), (36, 12)])
@pytest.mark.parametrize("rectify, biases", [(False, 1), (False, 3), (True, 1), (True, 3)])
def test_its_gradients_are_those_of_torch_in_float64(threads, height, width, inputs, outputs, rectify, biases):
    parts = (
        noise(3, inputs, height, width, seed=0),
        noise(outputs, 3, 3, inputs, seed=1),
        noise(biases, outputs, seed=2),
    )
    error = noise(3, outputs, height, width, seed=3)
    x, taps, bias = exact = [part.double().requires_grad_() for part in parts]
    sums = torch.conv2d(x, taps.permute(0, 3, 1, 2), padding=1) + bias[..., None, None]
    error *= sums.abs() > 1e-2  # rounding may put these on either side of the kink
    expected = torch.autograd.grad(sums.relu() if rectify else sums, exact, error)

    ours = [part.requires_grad_() for part in parts]
    for gradient, truth in zip(torch.autograd.grad(convolve(*ours, rectify), ours, error), expected, strict=True):
        np.testing.assert_allclose(gradient, truth, atol=1e-4 * float(truth.abs().max()))
