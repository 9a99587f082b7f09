"""Trial restorations. Bricks, blinds and lines of print can look like blur in the spectrum, but undoing them rings."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import filtered, laplacian, power, transfer
from adpdeblur.operators.threads import all_of
from adpdeblur.psf.candidates import Candidate
from adpdeblur.psf.patches import Patches

_WEIGHTS = (0.03, 0.003)  # of ‖∇x‖²: a gentle trial and a bold one
_FILLING = 6  # rounds
_RIM = 4
_NO_OVERSHOOT = 0.003
SIGNS = 4 * len(_WEIGHTS)


def trial_signs(candidates: list[Candidate], patches: Patches) -> Tensor:
    """(candidates, signs)."""
    return torch.stack(all_of(lambda each: _signs(patches, each.square), candidates))


def ringing(signs: Tensor) -> Tensor:
    """Of the gentle trials: near 0 for the true kernel, and from about 0.5 up for one that the scene has feigned."""
    return 2 * (signs[:, 0].exp() - _NO_OVERSHOOT + signs[:, 2].clamp(min=0))


def _signs(patches: Patches, kernel: Tensor) -> Tensor:
    """Logarithms for each trial: its overshoot, and three norms of its gradient over those of the denoised picture.

    Deblurring gathers the gradient in few places, and ringing spreads it.
    """
    padded = patches.periodic(len(kernel) + 4)
    response, roughness = transfer(kernel, padded.shape), laplacian(padded.shape, kernel)
    gain, values = power(response), padded.values
    for _ in range(_FILLING):
        values = torch.lerp(filtered(values, gain / (gain + _WEIGHTS[0] * roughness)), padded.values, padded.valid)
    inner = (slice(None), *(slice(_RIM, side - _RIM) for side in patches.shape))
    denoised, valid = filtered(values, 1 / (1 + 10 * _WEIGHTS[0] * roughness))[inner], patches.valid[inner]
    before, signs = _slopes(denoised, valid), []
    floor = 0.2 * before.mean()
    for weight in _WEIGHTS:
        restored = filtered(values, response.conj() / (gain + weight * roughness))[inner]
        # Stars rightly rise above the picture's range and ink sinks below it. Only ringing leaves it at both ends.
        excesses = (restored - denoised.max(), denoised.min() - restored)
        overshoot = torch.stack([(excess.clamp(min=0) * valid).square().mean().sqrt() for excess in excesses]).min()
        after = _slopes(restored, valid)
        ratios = (
            overshoot / (denoised.std() + 1e-12) + _NO_OVERSHOOT,
            after.sum() / before.sum(),
            after.norm() / before.norm(),
        )
        tall, total, energy = (ratio.log() for ratio in ratios)
        signs += [tall, total, total - energy, ((after + floor) / (before + floor)).log().mean()]
    return torch.stack(signs)


def _slopes(x: Tensor, valid: Tensor) -> Tensor:
    return torch.hypot(x.diff(dim=1)[:, :, 1:], x.diff(dim=2)[:, 1:]) * valid[:, 1:, 1:] + 1e-9
