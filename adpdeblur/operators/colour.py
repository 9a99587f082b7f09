"""Opponent colours: luminance, red against blue, green against magenta. The map is orthonormal."""

import torch
from torch import Tensor

_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


def _mixed(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(-2)).view(x.shape)


def to_opponent(rgb: Tensor) -> Tensor:
    """For pictures (..., 3, H, W)."""
    return _mixed(torch.tensor(_OPPONENT, dtype=rgb.dtype, device=rgb.device), rgb)


def from_opponent(opponent: Tensor) -> Tensor:
    return _mixed(torch.tensor(_OPPONENT, dtype=opponent.dtype, device=opponent.device).T, opponent)
