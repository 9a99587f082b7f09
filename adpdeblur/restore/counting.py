"""Whether an input is photon-limited, with Poisson noise, and its camera's numbers if so."""

from dataclasses import dataclass

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import full_scale, thinned
from adpdeblur.estimate.photon_transfer import photon_transfer
from adpdeblur.estimate.photons import Photons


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


def counted(picture: np.ndarray, mask: np.ndarray | None, plan: Counting) -> Photons | None:
    """In the file's numbers; None for white noise. Colour and 8-bit pictures are not looked at."""
    axes, camera = picture.ndim - 1, plan.gain is not None or plan.offset is not None
    wanted = plan.noise_model == "photon" or camera
    if wanted:
        _check(plan, axes)
    else:
        scientific = axes == 3 or (
            axes == 2 and picture.shape[-1] == 1 and not (plan.from_camera or _has_8_bits(picture))
        )
        as_asked = plan.noise is None and not plan.linear and plan.regulariser in (None, "emission")
        if not (plan.noise_model == "auto" and scientific and as_asked):
            return None
    transfer = photon_transfer(picture, mask, plan.gain, plan.offset, plan.stated_gain, plan.stated_offset)
    if transfer is None and wanted:
        raise InputError("The picture is too small or too even to measure its photon noise: use --noise-model white.")
    return transfer.photons if transfer and (wanted or axes == 3 or transfer.evident) else None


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
