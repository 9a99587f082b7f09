"""The H¹ norm of a kernel or a matrix: ‖d‖² + ‖∇d‖², with forward differences inside its support."""

from torch import Tensor
from torch.nn import functional


def h1_map(change: Tensor) -> Tensor:
    """(I + DᵀD) d over the last two axes, so that ‖d‖²_H¹ = ⟨d, h1_map(d)⟩."""
    down = functional.pad(change.diff(dim=-2), (0, 0, 1, 1))
    right = functional.pad(change.diff(dim=-1), (1, 1))
    return change - down.diff(dim=-2) - right.diff(dim=-1)
