"""Opponent colours: luminance, red against blue, green against magenta. The map is orthonormal."""

import torch
from torch import Tensor

_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


def _mixed(matrix: Tensor, x: Tensor, axes: int) -> Tensor:
    return (matrix @ x.flatten(-axes)).view(x.shape)


def to_opponent(rgb: Tensor, axes: int = 2) -> Tensor:
    """The three channels stand before so many axes of space."""
    return _mixed(torch.tensor(_OPPONENT, dtype=rgb.dtype, device=rgb.device), rgb, axes)


def from_opponent(opponent: Tensor, axes: int = 2) -> Tensor:
    return _mixed(torch.tensor(_OPPONENT, dtype=opponent.dtype, device=opponent.device).T, opponent, axes)
