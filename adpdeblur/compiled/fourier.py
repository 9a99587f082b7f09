"""Real 2D Fourier transforms, in the layout of `rfft2`."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from adpdeblur.compiled import library

_SMOOTH = (2 * 3 * 5 * 7) ** 32  # a multiple of every length that it can transform
_LEAST_PLANE = 1024  # pixels; a smaller plane leaves most lanes empty


def can_transform(x: Tensor, grid: tuple[int, ...], response: Tensor | None = None) -> bool:
    """Whether `transform` takes this picture or spectrum."""
    if len(grid) != 2 or math.prod(grid) < _LEAST_PLANE or _SMOOTH % grid[0] or _SMOOTH % grid[1]:
        return False
    half = (grid[0], grid[1] // 2 + 1)
    if x.shape[-2:] != (half if x.is_complex() else tuple(grid)):
        return False
    if response is not None and not (library.takes_constants(response) and response.shape[-2:] == half):
        return False
    return library.takes(x)


@lru_cache(maxsize=256)
def _roots(length: int) -> Tensor:
    turns = torch.arange(length, dtype=torch.float64, device="cpu") / length
    return torch.exp(-2j * math.pi * turns).to(torch.complex64)


@lru_cache(maxsize=256)
def _pairing(batch: tuple[int, ...], responses: tuple[int, ...]) -> Tensor:
    """Which response each plane of the result meets."""
    numbers = torch.arange(math.prod(responses), device="cpu").view(responses)
    return (numbers + numbers.new_zeros(batch)).contiguous()


def _plain(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg().contiguous()


def transform(x: Tensor, grid: tuple[int, ...], response: Tensor | None = None, to_spectrum: bool = False) -> Tensor:
    """A picture or a spectrum, times a real or complex response, as a picture or a spectrum."""
    if library.is_tracked(x):
        return _Differentiable.apply(x, grid, response, to_spectrum)
    return _transform(x, grid, response, to_spectrum)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, grid: tuple[int, ...], response: Tensor | None, to_spectrum: bool) -> Tensor:
        context.facts = grid, response, x.is_complex(), x.shape
        return _transform(x, grid, response, to_spectrum)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        [gradient] = gradients
        grid, response, from_spectrum, shape = context.facts
        # Most columns of a spectrum stand for their mirror images too.
        weights = torch.ones(grid[0], grid[1] // 2 + 1, dtype=torch.float32, device="cpu") / math.prod(grid)
        weights[:, 1 : (grid[1] + 1) // 2] *= 2
        exponent = int(from_spectrum) - int(gradient.is_complex())
        factor = weights**exponent * (1 if response is None else response.conj())
        return transform(gradient, grid, factor, from_spectrum).sum_to_size(shape), None, None, None


def _transform(x: Tensor, grid: tuple[int, ...], response: Tensor | None, to_spectrum: bool) -> Tensor:
    (height, width), batch, which = grid, x.shape[:-2], None
    if response is not None:
        response, which = _plain(response), _pairing(batch, response.shape[:-2])
        batch = which.shape
    x = _plain(x.expand(*batch, -1, -1))
    columns, dtype = (width // 2 + 1, torch.complex64) if to_spectrum else (width, torch.float32)
    result = x.new_empty(*batch, height, columns, dtype=dtype)
    filtering = response, which, response is not None and not response.is_complex()
    sizes = batch.numel(), height, width, _roots(height), _roots(width)
    library.call("transform", x, x.is_complex(), result, to_spectrum, *filtering, *sizes, library.threads_for(x))
    return result
