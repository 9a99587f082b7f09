"""Whether an input is photon-limited, with Poisson noise, and its camera's numbers if so."""

from dataclasses import dataclass

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import full_scale, thinned
from adpdeblur.estimate.photon_transfer import photon_transfer
from adpdeblur.estimate.photons import Photons

# Of the range, below which nine tenths lie: of a picture of lights, and of a colour or 8-bit one that shows the sky.
_DARK_GROUND, _BLACK_SKY = 0.08, 0.025


@dataclass(frozen=True)
class Counting:
    """The first fields are the settings of the same names."""

    noise_model: str
    gain: float | None
    offset: float | None
    noise: float | None
    regulariser: str | None
    linear: bool
    from_camera: bool = False  # its EXIF names one
    stated_gain: float | None = None  # by its header
    stated_offset: float | None = None
    stated_saturation: float | None = None
    from_instrument: bool | None = None  # a microscope or a telescope, if the file as a whole has been found to be
    is_sky: bool = False  # by its format


def may_be_measured(plan: Counting) -> bool:
    """Whether the options leave the choice open."""
    return (
        plan.noise_model == "auto" and plan.noise is None and not plan.linear and plan.regulariser in (None, "emission")
    )


def counted(picture: np.ndarray, mask: np.ndarray | None, plan: Counting) -> Photons | None:
    """In the file's numbers; None for white noise."""
    axes, camera = picture.ndim - 1, plan.gain is not None or plan.offset is not None
    if wanted := plan.noise_model == "photon" or camera:
        _check(plan, axes)
    elif axes == 1 or not may_be_measured(plan):
        return None
    if not (is_told := wanted or axes == 3 or bool(plan.from_instrument)):
        is_open = plan.from_instrument is None and not plan.from_camera
        if not is_open or ((is_plain := _has_8_bits(picture) or picture.shape[-1] > 1) and not _is_dark(picture, mask)):
            return None
    transfer = photon_transfer(picture, mask, plan.gain, plan.offset, plan.stated_gain, plan.stated_offset)
    if transfer is None and wanted:
        raise InputError("The picture is too small or too even to measure its photon noise: use --noise-model white.")
    if transfer is None or is_told:
        return transfer and transfer.photons
    # A photograph's noise may grow with the light too, so a colour or 8-bit picture must be nearly all sky.
    is_evident = transfer.ground < _DARK_GROUND or (transfer.grows and not is_plain)
    return transfer.photons if is_evident else None


def _is_dark(picture: np.ndarray, mask: np.ndarray | None) -> bool:
    sample = np.nan_to_num(thinned(picture, 20_000).mean(-1, dtype=float), posinf=0, neginf=0)
    if mask is not None and (seen := thinned(mask.reshape(*picture.shape[:-1], 1), 20_000)[..., 0] > 0).any():
        sample = sample[seen]
    dark, most = np.quantile(sample, [0.05, 0.9])
    return bool(most - dark < _BLACK_SKY * (sample.max() - dark))


def _has_8_bits(picture: np.ndarray) -> bool:
    """Also if they are stored in a wider type."""
    if picture.itemsize == 1:
        return True
    levels = np.nan_to_num(thinned(picture, 2000).astype(float), posinf=0, neginf=0) / full_scale(picture.dtype)
    return bool(np.abs(levels).max() <= 1 and np.allclose(255 * levels, np.rint(255 * levels), 0, 1e-4))


def _check(plan: Counting, axes: int) -> None:
    if axes == 1:
        raise InputError("Photon noise is measured in pictures and stacks: use --noise-model white for a signal.")
    others = {"--noise-model white": plan.noise_model == "white", "--noise": plan.noise is not None}
    for flag, given in (others | {"--linear": plan.linear}).items():
        if given:
            raise InputError(f"{flag} does not go with photon noise, --gain or --offset: leave one of them out.")
