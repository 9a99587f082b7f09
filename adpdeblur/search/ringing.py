"""A trial restoration. Bricks, blinds and lines of print can look like blur in the spectrum, but undoing them rings."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from adpdeblur.operators.fourier import laplacian, power, transfer
from adpdeblur.search.patches import Patches

_WEIGHT = 0.03  # of ‖∇x‖² in the trial
_RIM = 4


def ringing(patches: Patches, kernel: Tensor) -> float:
    """Near 0 for the true kernel, and from about 0.5 up for one that the scene has feigned."""
    padded = patches.periodic(len(kernel) + 4)
    response, roughness = transfer(kernel, padded.shape), laplacian(padded.shape, kernel)
    inverse = response.conj() / (power(response) + _WEIGHT * roughness)
    values = padded.values
    for _ in range(10):
        values = torch.lerp(irfft2(rfft2(values) * (inverse * response)), padded.values, padded.valid)
    inner = (slice(None), *(slice(_RIM, side - _RIM) for side in patches.shape))
    restored = irfft2(rfft2(values) * inverse)[inner]
    denoised = irfft2(rfft2(values) / (1 + 10 * _WEIGHT * roughness))[inner]
    valid = patches.valid[inner]

    # Stars rightly rise above the picture's range and ink sinks below it. Only ringing leaves it at both ends.
    excesses = (restored - denoised.max(), denoised.min() - restored)
    overshoot = min(float((excess.clamp(min=0) * valid).square().mean().sqrt()) for excess in excesses)
    smearing = (_evenness(restored, valid) / _evenness(denoised, valid)).log().clamp(min=0)
    return float(2 * (overshoot / (denoised.std() + 1e-12) + smearing))


def _evenness(x: Tensor, valid: Tensor) -> Tensor:
    """‖∇x‖₁ / ‖∇x‖₂: deblurring gathers the gradient, and ringing spreads it."""
    slopes = torch.hypot(x.diff(dim=1)[:, :, 1:], x.diff(dim=2)[:, 1:]) * valid[:, 1:, 1:] + 1e-12
    return slopes.sum() / slopes.norm()
