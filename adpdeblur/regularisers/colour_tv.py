"""Total variation that lets the three channels share their edges."""

from torch import Tensor

from adpdeblur.operators.fourier import along
from adpdeblur.regularisers.tv import TotalVariation

# Luminance, red against blue, green against magenta: photographs vary far less in colour than in brightness.
_WEIGHTS = (0.6, 2.0, 2.5)


class ColourTotalVariation(TotalVariation):
    """α Σ (√(Σ_c w_c² ‖∇x_c‖² + ν²) − ν), for pictures in opponent colours."""

    _under_root = (0, 2)

    def smoothness(self, x: Tensor) -> float:
        return super().smoothness(x) * max(_WEIGHTS) ** 2

    def _weighted(self, field: Tensor) -> Tensor:
        return field * along(field.new_tensor(_WEIGHTS).square(), 2 - field.dim())
