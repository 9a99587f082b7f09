"""Adapts a field of kernels with ADP-β. H¹ acts within each kernel and between neighbours."""

from dataclasses import replace

import torch

from adpdeblur.bilevel.coordinates import NodeWise, Plain, sharpening_directions
from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import spread_windows
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.field import Field
from adpdeblur.restore.learning.kernel import GUIDE_NOISE, core, unlit
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior

_SIDES = 64, 88
_WINDOWS, _COLOUR_WINDOWS = 9, 4


def adapted_field(field: Field, observation: Observation, prior: Prior, plan: Learning, history: History) -> Learned:
    given, noise, whole = field.parameter, observation.noise, observation.box
    if not plan.adapts:
        return Learned(field, Stop.FIXED, False, None)
    if prior.photon_limited and plan.window is None:  # that lower level takes hundreds of iterations in every window
        return Learned(field, Stop.TOO_LARGE, False, None)
    if plan.per_channel:
        given = given.expand(observation.channels, *given.shape[1:])
    side = plan.window or min(max(3 * max(given.shape[-2:]), _SIDES[0]), _SIDES[1])
    count = _WINDOWS if len(given) == 1 else _COLOUR_WINDOWS
    boxes = [whole] if plan.window == 0 or whole.size < count * side**2 else spread_windows(whole, (side, side), count)
    values, weights = observation.crops(boxes)
    if plan.highlights:
        weights = unlit(observation, boxes, weights, field.widest)
    if prior.restores and len(given) == 1 and values.shape[1] == 3:
        values, noise = values.mean(1, keepdim=True), noise._replace(sigma=noise.sigma / 3**0.5)
    assumed = noise._replace(sigma=noise.sigma * GUIDE_NOISE) if prior.restores and plan.mends else noise
    level = lower_level(
        values.to(given),
        weights.to(given),
        field.with_parameter(given),
        assumed,
        prior.for_learning(),
        observation.curve,
        origins=[box.start for box in boxes],
    )

    # The same change at every node costs what it would cost one kernel.
    problem, nodes = plan.problem(level.problem, given, noise.sigma, prior), given.flatten(0, 2)
    supports = torch.stack([core(node[None]) for node in nodes])
    even = Convolution(field.grey().kernel, level.frame.grid)
    within = (
        replace(problem, first=replace(level.problem, operator=even)).whitening(level.start, supports.any(0))
        if plan.whiten
        else Plain()
    )
    # The sum stays 1, and the centroid in its place, or the picture would bend.
    rows, columns = torch.meshgrid(*(torch.arange(size).to(given) for size in nodes.shape[1:]), indexing="ij")
    held = [each.expand_as(nodes) for each in (torch.ones_like(rows), rows, columns)]
    if plan.mends:
        held += sharpening_directions(nodes, noise.sigma)
    problem = replace(
        problem, beta=problem.beta / given.shape[1:3].numel(), coordinates=NodeWise(within, supports, held)
    )
    theta, _, stop, proved, _ = plan.run(problem, level.start, prior, history)
    return Learned(field.with_parameter(problem.parameter(theta)), stop, proved, None)
