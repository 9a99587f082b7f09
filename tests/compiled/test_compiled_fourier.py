import numpy as np
import pytest
import torch

from adpdeblur.compiled.fourier import can_transform, transform
from adpdeblur.operators.fourier import apply_filter

GRIDS = [(32, 32), (63, 35), (50, 98), (1, 1050), (1029, 1), (540, 2), (250, 378)]


def noise(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def problem(grid, is_spectrum, kind):
    """Neither is Hermitian or contiguous, and each broadcasts along one axis of the batch."""
    half = grid[0], grid[1] // 2 + 1
    x = noise(2, 1, *half, dtype=torch.complex64).conj() if is_spectrum else noise(2, 1, *grid[::-1]).mT
    return x, kind and noise(3, *half, dtype=kind).conj()


def expected(fft, x, grid, response, is_spectrum, to_spectrum):
    spectrum = (x if is_spectrum else fft.rfft2(x)) * (1 if response is None else response)
    return spectrum if to_spectrum else fft.irfft2(spectrum, s=grid)


every_way = pytest.mark.parametrize("is_spectrum, to_spectrum", [(False, True), (True, False), (False, False)])
every_response = pytest.mark.parametrize("kind", [None, torch.float32, torch.complex64])


@pytest.mark.parametrize("grid", GRIDS)
@every_way
@every_response
def test_it_is_numpys_transform(threads, grid, is_spectrum, to_spectrum, kind):
    x, response = problem(grid, is_spectrum, kind)
    assert can_transform(x, grid, response)
    arrays = [None if part is None else part.resolve_conj().numpy() for part in (x, response)]
    truth = expected(np.fft, arrays[0], grid, arrays[1], is_spectrum, to_spectrum)
    np.testing.assert_allclose(transform(x, grid, response, to_spectrum), truth, atol=3e-6 * np.abs(truth).max())


@pytest.mark.parametrize("planes", [1, 2, 3, 4, 8])
def test_threads_share_any_number_of_planes(threads, planes):
    x = noise(planes, 300, 320)
    np.testing.assert_allclose(transform(x, (300, 320), to_spectrum=True), np.fft.rfft2(x.numpy()), atol=2e-3)


@pytest.mark.parametrize("grid", GRIDS[:2])
@every_way
@every_response
def test_its_gradient_is_torchs(grid, is_spectrum, to_spectrum, kind):
    x, response = problem(grid, is_spectrum, kind)
    x = x.clone().requires_grad_()
    results = (
        transform(x, grid, response, to_spectrum),
        expected(torch.fft, x, grid, response, is_spectrum, to_spectrum),
    )
    ours, truth = (torch.autograd.grad(each, x, noise(*each.shape, dtype=each.dtype))[0] for each in results)
    torch.testing.assert_close(ours, truth, rtol=0, atol=3e-6 * float(truth.abs().max()))


@pytest.mark.parametrize("x", [noise(44, 64), noise(64, 64, dtype=torch.float64), noise(4, 4)])
def test_torch_does_what_it_cannot(x):
    assert not can_transform(x, tuple(x.shape))
    torch.testing.assert_close(apply_filter(x, torch.full_like(x[:, : x.shape[1] // 2 + 1], 2)), 2 * x)
