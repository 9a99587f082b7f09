"""Adapts each layer's kernel with ADP-β, where it acts."""

from dataclasses import replace

import torch

from adpdeblur.bilevel.coordinates import Plain, Restricted, sharpening_directions
from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.layers import LayeredBlur, Layers
from adpdeblur.restore.learning.kernel import core
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior

_SIDE, _WINDOWS = 112, 4


def adapted_layers(layers: Layers, observation: Observation, prior: Prior, plan: Learning, history: History) -> Learned:
    if not plan.adapts:
        return Learned(layers, Stop.FIXED, False, None)
    given, noise, side = layers.parameter, observation.noise, plan.window or _SIDE
    boxes = [observation.box] if plan.window == 0 else textured_windows(observation, (side, side), _WINDOWS)
    values, weights = (part.to(given) for part in observation.crops(boxes))
    grey, origins = values.mean(1, keepdim=True), [box.start for box in boxes]
    level = lower_level(grey, weights, layers, noise, prior.for_learning(), origins=origins)
    problem, operator = plan.problem(level.problem, given, noise.sigma, prior), level.problem.operator
    assert isinstance(operator, LayeredBlur)

    # Each layer is whitened as one kernel would be that is seen only through its share.
    shares = operator.shares[:, :, 0].transpose(0, 1)
    apart = replace(
        level.problem, operator=Convolution(given, level.frame.grid), weights=level.problem.weights * shares
    )
    start = level.start.expand_as(shares)
    within = replace(problem, first=apart).whitening(start, core(layers.widest)) if plan.whiten else Plain()
    rows, columns = torch.meshgrid(*(torch.arange(size).to(given) for size in given.shape[1:]), indexing="ij")
    held = [each.expand_as(given) for each in (torch.ones_like(rows), rows, columns)]
    if plan.mends:
        held += sharpening_directions(given, noise.sigma)
    problem = replace(problem, coordinates=_SharpStays(within, held))
    theta, _, stop, proved, _ = plan.run(problem, level.start, prior, history)
    return Learned(layers.with_parameter(problem.parameter(theta)), stop, proved, None)


class _SharpStays(Restricted):
    """The first layer stays a point."""

    def _projected(self, theta: torch.Tensor) -> torch.Tensor:
        return torch.cat([torch.zeros_like(theta[:1]), super()._projected(theta)[1:]])
