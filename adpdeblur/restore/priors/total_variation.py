"""Total variation, of each channel or of all three at once."""

from dataclasses import dataclass, replace
from typing import Self

from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.crops import Crops
from adpdeblur.operators.blur import Blur
from adpdeblur.regularisers.colour_tv import ColourTotalVariation
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.restore.priors.base import Built, Prior
from adpdeblur.restore.priors.cross_validation import cross_validated

# Tuned together on photographs: α is a factor times `_unit`, and ν is the step below which TV is a quadratic.
_GREY, _COLOUR, _NU = 7, 12, 0.01
_AT_EDGES = 1 / 20  # a picture's detail lies at its edges, where TV is far softer than on average


def _unit(sigma: float) -> float:
    """The best α grows a little more slowly than σ²."""
    return sigma**2 * (0.015 / sigma) ** 0.25


@dataclass(frozen=True)
class TvPrior(Prior):
    nu: float | None = None
    validated: bool = False

    def fitted(self, observation: Observation, blur: Blur) -> Self:
        """Signals differ far more than photographs do, so no rule in σ alone serves them."""
        if observation.axes > 1 or self.alpha is not None:
            return self
        alpha, nu = cross_validated(observation, blur, self, self.nu)
        return replace(self, alpha=alpha, nu=nu, validated=True)

    def beta(self, learned: bool) -> float:
        """Where α is well chosen already, a freer kernel would only fit the noise."""
        return super().beta(learned or self.validated)

    def build(self, crops: Crops) -> Built:
        alpha, nu = self.weight(_GREY * _unit(crops.sigma)), self.nu or _NU
        if crops.kernel.dim() > 2:
            return Built(TotalVariation(alpha, nu, _AT_EDGES), crops.data)
        regulariser = TotalVariation(alpha, nu)
        # A signal's α can be so large that the working μ would end a solve far too early.
        regulariser.convexity = min(regulariser.convexity, max(2 * crops.sigma, 1e-3))
        return Built(regulariser, crops.data)


class ColourTvPrior(TvPrior):
    mixes_colours = True

    def build(self, crops: Crops) -> Built:
        if not crops.opponent:
            return super().build(crops)
        alpha = self.weight(_COLOUR * _unit(crops.sigma))
        return Built(ColourTotalVariation(alpha, self.nu or _NU, _AT_EDGES), crops.data)
