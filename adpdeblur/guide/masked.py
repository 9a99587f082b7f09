"""The solve between the network's stages when borders and holes are unknown."""

from torch import Tensor

from adpdeblur.guide.periodic import PeriodicSolver, Solved
from adpdeblur.operators.fourier import filtered, smoothed
from adpdeblur.operators.norms import rms
from adpdeblur.operators.tone import ToneCurve
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

_TOLERANCE = 0.03  # in σ, for each unknown sample
_MAX_ITERATIONS = 80
_SHORT = 11  # px. Up to this size a kernel keeps the start, and so the picture, that released weights had


class MaskedSolver(PeriodicSolver):
    """Fills in the unknown data so that they do not pull on x, and then solves as if all were known.

    A periodic solve leaves the share P / (|A|² + P) of the misfit. The fill that makes this zero off the mask gives
    the masked minimiser. Each solve starts from the guide's own blur, which is nearer than the last solve's fill.
    """

    def __init__(
        self, data: Tensor, response: Tensor, weights: Tensor, sigma: float, size: int, curve: ToneCurve | None = None
    ) -> None:
        """`size` is the kernel's. Weights between 0 and 1 act as the network's own trust does."""
        super().__init__(data, response, curve)
        self.unknown = (weights == 0).to(data)
        self.belief = weights.square().to(data)
        self.tolerance = _TOLERANCE * sigma * rms(self.unknown)
        # That share is all but zero at the lowest frequencies. They matter only in the wide border of a long blur.
        self.floor = min(max(0.25 / size**2.5, 1e-5), 1e-3)
        self.size = size

    def start(self, weights: Tensor) -> Solved:
        # The fill is inferred around the data's smooth part. Around z = 0 it would darken, and leave a bright frame.
        around = smoothed(self.data, self.size**2) if self.size > _SHORT else 0
        self._completed(self.data - around, None, self._penalty(weights))
        return super().start(weights)

    def _completed(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        if predicted is not None:
            misfit, self.data = self.belief * misfit, self.data.lerp(predicted, self.unknown)
        left = penalty / (self.gain + penalty)
        inverse = (left + self.floor).reciprocal()
        fill = conjugate_gradients(
            lambda change: filtered(change, left).mul_(self.unknown),
            filtered(misfit, left).mul_(-self.unknown),
            None,
            lambda residual: filtered(residual, inverse).mul_(self.unknown),
            self.tolerance,
            _MAX_ITERATIONS,
            confirm=False,
        )
        if not fill.iterations:
            return misfit
        self.data = self.data + fill.x
        return misfit + fill.x
