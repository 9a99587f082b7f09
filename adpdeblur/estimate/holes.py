"""A first guess at pixels that were not observed."""

from torch import Tensor
from torch.nn import functional


def filled(values: Tensor, mask: Tensor) -> Tensor:
    """Fills (B, C, H, W) where the mask is 0 with ever coarser averages of the pixels where it is 1."""
    if bool(mask.all()) or max(values.shape[-2:]) == 1:
        return values
    size = [-(-n // 2) for n in values.shape[-2:]]
    weight = functional.adaptive_avg_pool2d(mask, (size[0], size[1]))
    coarse = functional.adaptive_avg_pool2d(values * mask, (size[0], size[1])) / weight.clamp(min=1e-6)
    smooth = functional.interpolate(filled(coarse, (weight > 0).to(mask)), values.shape[-2:], mode="bilinear")
    return smooth.lerp(values, mask)
