"""The quadratic around the network's guide."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.guide.crops import Crops
from adpdeblur.guide.making import GuideSettings, guide_under
from adpdeblur.guide.network import ALIGNMENT, GuideNetwork
from adpdeblur.guide.weights import load_network
from adpdeblur.networks.layers import fast_dtype
from adpdeblur.restore.priors.base import Built, Prior
from adpdeblur.solvers.lower import LowerProblem


@dataclass(frozen=True)
class GuidedPrior(Prior):
    weights: str | None = None
    guide: str = "deep"
    views: int = 1
    precision: str = "auto"
    guard: bool = True

    default_upper_kernel = "learned"
    mixes_colours = restores = True
    alignment = ALIGNMENT
    least_window = 256  # a TV solve costs several guided ones

    def check(self, device: torch.device, axes: int = 2) -> None:
        if axes != 2:
            others = "tv or elastic-net for a 1D signal" if axes == 1 else "emission or tv for a volume"
            raise InputError(f"--regulariser guided needs a picture: use {others}.")
        if self.weights:
            self._network(Path(self.weights), device)

    def _network(self, path: Path, device: torch.device) -> GuideNetwork:
        return load_network(path, device, torch.float32 if self.precision == "float32" else fast_dtype(device))

    def follows_curve(self) -> bool:
        """Weights of versions 1 and 2 never saw a curve."""
        return not self.weights or self._network(Path(self.weights), torch.device("cpu")).doubt is not None

    def for_learning(self) -> Self:
        """On small windows the shallow guide saves nothing: its lower level takes several times the iterations."""
        return replace(self, views=1, guide="deep", guard=False)

    def for_coarse_solve(self) -> Self:
        return replace(super().for_coarse_solve(), views=1)

    @property
    def weakness(self) -> float:
        return 0.5 * (self.guide == "shallow")

    def assumed_noise(self, sigma: float) -> float:
        return self.weight(sigma**2) ** 0.5

    def build(self, crops: Crops) -> Built:
        weights = Path(self.weights) if self.weights else None
        is_shallow, is_float32 = self.guide == "shallow", self.precision == "float32"
        settings = GuideSettings(weights, is_shallow, self.views, is_float32, self.guard, self.smooth)
        return Built(*guide_under(crops.operator, replace(crops, sigma=self.assumed_noise(crops.sigma)), settings))

    def solved(self, problem: LowerProblem, start: Tensor, accuracy: float) -> Tensor:
        return start
