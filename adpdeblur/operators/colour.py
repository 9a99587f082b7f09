"""Opponent colours, and the tone curve between the light that was blurred and the values that a file holds."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

SRGB = 2.4  # the γ at which the curve is sRGB's
_FLARE = 0.055
_TOE = 0.09  # where sRGB's power gives way to a straight line

# Luminance, red against blue, green against magenta. The map is orthonormal.
_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


@cache
@torch.inference_mode(False)
def _opponent_matrix(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept, since a copy to a GPU waits for all of its work."""
    return torch.tensor(_OPPONENT, dtype=dtype, device=device)


def _mix(matrix: Tensor, x: Tensor, axes: int) -> Tensor:
    return (matrix @ x.flatten(-axes)).view(x.shape)


def to_opponent(rgb: Tensor, axes: int = 2) -> Tensor:
    """The three channels stand before so many axes of space."""
    return _mix(_opponent_matrix(rgb.dtype, rgb.device), rgb, axes)


def from_opponent(opponent: Tensor, axes: int = 2) -> Tensor:
    """The inverse of `to_opponent`."""
    return _mix(_opponent_matrix(opponent.dtype, opponent.device).T, opponent, axes)


@dataclass(frozen=True)
class ToneCurve:
    """light = bᵞ, with b = (v + 0.055) / 1.055. It goes on straight in the deep shadows and above white.

    The file's value is v = `span` · working value + `offset`. With γ = 1 the blur acts on the values themselves.
    Unlike sRGB's own curve in `formats.srgb`, it has any γ, which autograd can fit, and a slope that stays bounded.
    """

    gamma: float | Tensor = 1.0
    span: float = 1.0
    offset: float = 0.0

    @property
    def straight(self) -> bool:
        return not isinstance(self.gamma, Tensor) and self.gamma == 1

    def _base(self, values: Tensor) -> Tensor:
        return values * (self.span / (1 + _FLARE)) + (self.offset + _FLARE) / (1 + _FLARE)

    def slope(self, values: Tensor) -> Tensor:
        """d light / d value, as a share of that at white."""
        return (self._base(values).clamp(_TOE, 1).log() * (self.gamma - 1)).exp()

    def light_slope(self, values: Tensor) -> Tensor:
        return self.slope(values) * (self.gamma * self.span / (1 + _FLARE))

    def light(self, values: Tensor) -> Tensor:
        base = self._base(values)
        inside = base.clamp(_TOE, 1)
        return (inside.log() * (self.gamma - 1)).exp() * (inside + self.gamma * (base - inside))

    def values(self, light: Tensor) -> Tensor:
        inside = light.clamp(max=1).clamp(min=_TOE**self.gamma)
        base = (inside.log() / self.gamma).exp() * (1 + (light / inside - 1) / self.gamma)
        return (base * (1 + _FLARE) - (self.offset + _FLARE)) / self.span


STRAIGHT = ToneCurve()
