"""How far restorations are from the sharp picture."""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import filtered, from_spectrum, grid_of, laplacian, spectrum_of

_FURTHEST = 8  # px by which a found kernel may shift the picture


def aligned_error(picture: Tensor, sharp: Tensor) -> Tensor:
    """picture − sharp, at the shift that suits them best. A picture does not show where its kernel's origin lies."""
    rim = 2 * _FURTHEST
    wide, own = (functional.pad(each[None], [rim] * 4, "reflect")[0] for each in (sharp, picture))
    grid, inner = grid_of(wide), (slice(rim, -rim),) * 2
    matches = from_spectrum(spectrum_of(own) * spectrum_of(wide).conj(), grid, laplacian(grid, own).clamp(max=0.5))
    near = matches.roll((_FURTHEST, _FURTHEST), (0, 1))[: rim + 1, : rim + 1]
    shift = torch.tensor(divmod(int(near.argmax()), rim + 1)).float() - _FURTHEST
    for _ in range(3):  # Gauss-Newton
        phases = shift[0] * torch.fft.fftfreq(grid[0])[:, None] + shift[1] * torch.fft.rfftfreq(grid[1])
        error = picture - filtered(wide, torch.exp(-2j * torch.pi * phases))[inner]
        slopes = torch.stack(torch.gradient(picture - error / 2)).flatten(1)
        shift -= torch.linalg.solve(slopes @ slopes.T + 1e-3 * torch.eye(2), slopes @ error.flatten()).clamp(-0.5, 0.5)
    return min(error, picture - sharp, key=lambda each: float(each.square().mean()))


def gram_of(errors: Tensor, cell: int) -> Tensor:
    """G (n, n, rows, columns), for errors (n, H, W). The squared error of any blend with shares w is wᵀ G w."""
    return torch.stack([functional.avg_pool2d(errors * each, cell, ceil_mode=True) for each in errors])
