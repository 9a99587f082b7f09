"""Sets up the lower level for a batch of crops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Noise
from adpdeblur.guide.borders import Borders
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur, Place
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import space_of
from adpdeblur.operators.tone import STRAIGHT, ToneCurve
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_CURVE_ROUNDS, _CURVE_ITERATIONS = 2, 12  # for a prior that does not follow the curve itself


@dataclass(frozen=True)
class LowerLevel:
    problem: LowerProblem
    start: Tensor
    frame: Frame
    opponent: bool = False
    unblurred: Tensor | None = None  # the share of the data to blend back into the solution
    trust: Tensor | None = None  # the prior's factor on W²

    def picture(self, x: Tensor) -> Tensor:
        """The part of x that was in view, in the crops' own colours."""
        return self.frame.crop(from_opponent(x, x.dim() - 2) if self.opponent else x)

    def straightened(self, curve: ToneCurve, x: Tensor, data: Tensor) -> "LowerLevel":
        """With the data that a blur of the values would have given, for a scene near x. The problem stays linear."""
        blur, axes = self.problem.operator, x.dim() - 2
        colours = from_opponent(x, axes) if self.opponent else x
        mixed = partial(to_opponent, axes=axes) if self.opponent else lambda colours: colours
        light = blur(mixed(curve.light(colours)))
        bend = mixed(curve.values(from_opponent(light, axes) if self.opponent else light)) - blur(x)
        return replace(self, problem=replace(self.problem, data=data - bend))


def lower_level(
    values: Tensor,
    weights: Tensor,
    blur: Blur,
    noise: Noise,
    prior: Prior,
    curve: ToneCurve = STRAIGHT,
    borders: Borders = Borders.ALWAYS,
    coarse: Callable[[Frame], Tensor] | None = None,
    origins: Sequence[Place] | None = None,
) -> LowerLevel:
    """For crops (B, C, ...) that start at `origins`, and their weights (B, 1 or C, ...).

    `borders` and `coarse`, a rough restoration over the whole frame, concern only a prior that restores.
    """
    if noise.photons:
        weights = weights * noise.photons.weights(values, weights)
    frame = Frame.around(space_of(values), blur.kernel.shape[1:], prior.alignment)
    opponent = prior.mixes_colours and values.shape[1] == 3 and weights.shape[1] == 1 and blur.takes_opponent_colours

    def mixed(colours: Tensor) -> Tensor:
        return to_opponent(colours, values.dim() - 2) if opponent else colours

    data, weights = frame.extend(filled(mixed(values), weights)), frame.embed(weights)
    rough = None if coarse is None else mixed(coarse(frame)).to(data)
    operator = blur.to(data).operator(frame, origins, opponent)
    told = noise.sigma, noise.processed, noise.mismatch, opponent, curve, borders, rough
    built = prior.build(Crops(data, weights, operator, blur.widest, *told))
    trusted = weights if built.trust is None else weights * built.trust.sqrt()
    problem = LowerProblem(operator, data, trusted, built.regulariser)
    level = LowerLevel(problem, built.start, frame, opponent, built.unblurred, built.trust)
    if curve.straight:
        return level
    if prior.restores:
        return level.straightened(curve, level.start, data)
    for _ in range(_CURVE_ROUNDS):
        x = nonlinear_cg(level.problem, level.start, 0.0, _CURVE_ITERATIONS).x
        level = replace(level.straightened(curve, x, data), start=x)
    return level
