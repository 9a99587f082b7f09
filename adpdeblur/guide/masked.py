"""The solve between the network's stages when borders and holes are unknown."""

from functools import cache, partial

from torch import Tensor

from adpdeblur.guide.periodic import PeriodicSolver, Solved
from adpdeblur.operators.fourier import filtered, smoothed
from adpdeblur.operators.tone import ToneCurve
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients

_TOLERANCE = 0.03  # in σ, for each unknown sample
_MAX_ITERATIONS = 80
_SHORT = 11  # px. Up to this size no frame shows, so the start stays the one that released weights had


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
        self.belief, self.tolerance = weights.square().to(data), _TOLERANCE * sigma
        # The unknown samples' flat indices, in a batch of a given shape.
        self._unknown = cache(lambda shape: (weights == 0).expand(shape).flatten().nonzero()[:, 0])
        # That share is all but zero at the lowest frequencies. They matter only in the wide border of a long blur.
        self.floor = min(max(0.25 / size**2.5, 1e-5), 1e-3)
        self.size = size

    def start(self, weights: Tensor) -> Solved:
        # The fill is inferred around the data's smooth part. Around z = 0 it would darken, and leave a bright frame.
        around = smoothed(self.data, self.size**2) if self.size > _SHORT else 0
        self._completed(self.data - around, None, self._penalty(weights))
        return super().start(weights)

    def _completed(self, misfit: Tensor, predicted: Tensor | None, penalty: Tensor) -> Tensor:
        misfit = misfit if predicted is None else self.belief * misfit
        if not len(unknown := self._unknown(misfit.shape)):
            return misfit
        left, spread = penalty / (self.gain + penalty), misfit.new_zeros(misfit.shape)
        inverse = (left + self.floor).reciprocal()

        def taken(x: Tensor) -> Tensor:
            return x.flatten().index_select(0, unknown)

        def through(response: Tensor, values: Tensor) -> Tensor:
            spread.view(-1).index_copy_(0, unknown, values)
            return taken(filtered(spread, response))

        apply, precondition, target = partial(through, left), partial(through, inverse), -taken(filtered(misfit, left))
        fill = conjugate_gradients(apply, target, None, precondition, self.tolerance, _MAX_ITERATIONS, confirm=False).x
        data = self.data.expand_as(misfit)
        filled = taken(data if predicted is None else predicted) + fill
        self.data = data.flatten().index_copy(0, unknown, filled).view_as(misfit)
        return misfit.flatten().index_add(0, unknown, fill).view_as(misfit)
