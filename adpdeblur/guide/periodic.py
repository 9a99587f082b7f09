"""The exact solve between the network's stages, for data on a periodic grid."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.fourier import filtered, from_spectrum, grid_of, laplacian, power, spectrum_of
from adpdeblur.operators.tone import ToneCurve


class Solved(NamedTuple):
    x: Tensor
    misfit: Tensor  # y − blur(z), before any weights


class Solver(Protocol):
    """The data of a batch (B, C, H, W) in opponent colours, C = 1 or 3."""

    @property
    def data(self) -> Tensor: ...

    def start(self, weights: Tensor) -> Solved:
        """The solve for z = 0, with the misfit of its own x."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        """argmin ‖a ∗ (x − z) − t (y − blur(z))‖² + w₁ ‖∇(x − z)‖² + w₂ ‖x − z‖², for weights (B, C, 2).

        The trust t (B, 1, H, W) is 1 unless given. Under a straight curve, blur(z) = a ∗ z. Under gamma encoding a
        bright point moves the data further than `a` says, and `damped` shortens its step to match.
        """


def _colours(x: Tensor) -> Tensor:
    return from_opponent(x) if x.shape[1] == 3 else x / 3**0.5


def _opponent(colours: Tensor) -> Tensor:
    return to_opponent(colours) if colours.shape[1] == 3 else colours * 3**0.5


class CurvedSolver(ABC):
    """A `Solver` that takes the misfit through the tone curve, and the step as if there were none."""

    def __init__(self, data: Tensor, curve: ToneCurve | None) -> None:
        self.data, self.grid = data, grid_of(data)
        self.curve = None if curve is None or curve.straight else curve

    @abstractmethod
    def blurred(self, x: Tensor, opponent: bool) -> Tensor: ...

    @abstractmethod
    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        """x − z."""

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        if self.curve is None:
            predicted = self.blurred(guide, opponent=True)
        else:
            sharp = _colours(guide)
            blurred = self.curve.values(self.blurred(self.curve.light(sharp), opponent=False))
            predicted = _opponent(blurred)
        misfit = self.data - predicted
        step = self.step(misfit if trust is None else trust * misfit, predicted, weights)
        if damped and self.curve is not None:
            share = (self.curve.slope(blurred.detach()) / self.curve.slope(sharp.detach())).clamp(max=1)
            step = _opponent(share * _colours(step))
        return Solved(guide + step, misfit)


class PeriodicSolver(CurvedSolver):
    """x = z + Ā U / (|A|² + P) at each frequency, where U is the trusted misfit and P = w₁ |D|² + w₂."""

    def __init__(self, data: Tensor, response: Tensor, curve: ToneCurve | None = None) -> None:
        """`response` is (1 or B, 1, ...), or (1, 3, ...) for red, green and blue. Then the step is only near that."""
        super().__init__(data, curve)
        self.response, self._conjugate = response, response.conj_physical()
        self.gain, self.laplacian = power(response).amax(1, keepdim=True), laplacian(self.grid, data)

    def blurred(self, x: Tensor, opponent: bool) -> Tensor:
        return filtered(x, self.response)

    def _penalty(self, weights: Tensor) -> Tensor:
        return torch.addcmul(weights[..., 1, None, None], weights[..., 0, None, None], self.laplacian)

    def _completed(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        """The misfit on the whole grid."""
        return misfit

    def step(self, misfit: Tensor, predicted: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self._penalty(weights)
        return self._deconvolved(self._completed(misfit, predicted, penalty), penalty)

    def _deconvolved(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        if self.response.shape[1] == 1:
            pulled = spectrum_of(misfit, response=self._conjugate)
        else:
            pulled = to_opponent(spectrum_of(from_opponent(misfit), response=self._conjugate))
        return from_spectrum(pulled, self.grid, (self.gain + penalty).reciprocal())

    def start(self, weights: Tensor) -> Solved:
        x = self._deconvolved(self.data, self._penalty(weights))
        return Solved(x, self.data - filtered(x, self.response))
