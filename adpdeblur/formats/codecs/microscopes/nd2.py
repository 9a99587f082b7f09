"""Nikon's ND2."""

import math
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.microscopes.series import Series, picture_of
from adpdeblur.formats.errors import import_extra
from adpdeblur.formats.picture import Picture
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Channel, immersion_index, positive
from adpdeblur.formats.streams import Metered

# A channel has several flags, and the first of these decides.
_MODES = {
    **dict.fromkeys(("brightfield", "phaseContrast", "diContrast", "transmitDetector"), "BrightField"),
    **dict.fromkeys(("SIM", "iSIM", "sora", "liveSR"), "StructuredIllumination"),
    "multiphoton": "MultiPhotonMicroscopy",
    "TIRF": "TIRF",
    "laserScanConfocal": "LaserScanningConfocalMicroscopy",
    "spinningDiskConfocal": "SpinningDiskConfocal",
    "sweptFieldConfocalPinhole": "SweptFieldConfocal",
    "sweptFieldConfocalSlit": "SlitScanConfocal",
    **dict.fromkeys(("dsdConfocal", "RCM", "VCS"), "Other"),
    "fluorescence": "WideField",
}


def read(file: BinaryIO, limit: int) -> Picture:
    with import_extra("nd2", "microscopy", "ND2").ND2File(Metered(file)) as nd2:
        channels = nd2.metadata.channels or []
        periods = [loop.parameters.periodMs for loop in nd2.experiment if loop.type == "TimeLoop"]
        facts = {
            "voxel": _voxel(channels[0].volume) if channels else UNKNOWN_VOXEL,
            "channels": tuple(map(_channel, channels)),
            "interval": positive(periods[0] / 1000) if periods else math.nan,
        }
        return picture_of([Series(dict(nd2.sizes), partial(_samples, nd2), facts)], limit, "nd2")


def _samples(nd2: Any) -> np.ndarray:
    """An experiment that was stopped lists more frames than it has, and the library makes up the rest as zeros."""
    samples = nd2.asarray()[..., ::-1] if "S" in nd2.sizes else nd2.asarray()  # colours are stored as BGR
    planned = math.prod(side for axis, side in nd2.sizes.items() if axis not in ("C", "Y", "X", "S"))
    if planned <= nd2.attributes.sequenceCount:
        return samples
    frames = np.ma.masked_array(samples.reshape(planned, -1))
    frames[nd2.attributes.sequenceCount :] = np.ma.masked
    return frames


def _voxel(volume: Any) -> tuple[float, ...]:
    sides = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    return tuple(positive(side) if is_calibrated else math.nan for side, is_calibrated in sides)[::-1]


def _channel(channel: Any) -> Channel:
    microscope = channel.microscope
    return Channel(
        name=channel.channel.name,
        mode=next((mode for flag, mode in _MODES.items() if flag in microscope.modalityFlags), ""),
        aperture=positive(microscope.objectiveNumericalAperture),
        index=immersion_index(microscope.immersionRefractiveIndex),
        emission=positive(channel.channel.emissionLambdaNm),
        excitation=positive(channel.channel.excitationLambdaNm),
    )
