"""The bilevel problem of one window. Its lower level has a data term for each frame."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.coordinates import Coordinates, Plain, Restricted
from adpdeblur.bilevel.outcome import History
from adpdeblur.burst.coadding import coadded, common_kernel
from adpdeblur.burst.frames import Crop
from adpdeblur.estimate.observation import Noise
from adpdeblur.guide.borders import Borders
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.frames import Frames
from adpdeblur.restore.learning.kernel import core
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.lower_level import LowerLevel, lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.lower import LowerProblem


@dataclass(frozen=True)
class Window:
    crop: Crop  # in grey
    trust: Tensor  # (frames, H, W)
    kernels: Tensor
    weights: Tensor
    noise: float  # of one frame
    guide_noise: float  # the factor on it that the guide is made for

    @property
    def _sigma(self) -> float:
        return self.noise * float(self.weights.norm())

    def _level(self, prior: Prior) -> LowerLevel:
        """Of the coadded frames, which have the same minimiser."""
        kernel, inner = common_kernel(self.kernels, self.weights), self.crop.inner(self.kernels.shape[-1] // 4)
        data = coadded(self.crop.frames, self.trust * inner, self.kernels, self.weights, kernel, self.crop.scene)[None]
        noise = Noise(self.guide_noise * self._sigma)
        return lower_level(data, torch.ones_like(data), Uniform(kernel[None]), noise, prior, borders=Borders.ONCE)

    def restored(self, prior: Prior) -> Tensor:
        level = self._level(prior)
        return level.picture(prior.solved(level.problem, level.start, 3e-3))[0]

    def adapted(self, prior: Prior, plan: Learning, history: History) -> Learned:
        """ADP-β on all kernels at once. The planes of the result are the frames'."""
        level, given = self._level(prior), self.kernels.double()
        frame, x = level.frame, level.start.double()
        weights = frame.embed(self.weights.sqrt()[:, None, None] * self.trust)[None].double()
        data = frame.extend(self.crop.frames[:, 0])[None].double()
        lower = LowerProblem(Frames(given, frame.grid), data, weights, level.problem.regulariser)
        problem = plan.problem(lower, given, self._sigma / len(given) ** 0.5, prior)
        # The other frames hold the scene, so it takes back next to nothing of a change in one kernel.
        held = replace(lower, operator=Convolution(torch.zeros_like(given), frame.grid))
        supports = torch.stack([core(each[None]) for each in given])
        within = replace(problem, first=held).whitening(x, supports.any(0)) if plan.whiten else Plain()
        problem = replace(problem, coordinates=_OnSupports(within, supports))
        theta, _, stop, proved, _ = plan.run(problem, x, prior, history)
        return Learned(Uniform(problem.parameter(theta)), stop, proved, None)


class _OnSupports:
    """Each kernel changes only near its own path, and keeps its sum."""

    def __init__(self, inner: Coordinates, supports: Tensor) -> None:
        self.inner, self.supports, self.held = inner, supports, Restricted(Plain(), [supports.double()])

    def change(self, theta: Tensor) -> Tensor:
        return self.held.change(self.supports * self.inner.change(theta))

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self.inner.pull_back(self.supports * self.held.pull_back(gradient))
