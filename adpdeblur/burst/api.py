"""The public function for several frames."""

from collections.abc import Iterable

import numpy as np

from adpdeblur import __version__
from adpdeblur.burst.stacking import Frame, stacked
from adpdeblur.errors import InputError
from adpdeblur.restore.api import Array
from adpdeblur.restore.arrays import as_numpy, like_input, seen_in, without_alpha
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import resolve


def stack(frames: Iterable[Array], **settings: object) -> Result:
    """One sharp picture from several shaken frames of a scene, as the sharpest of them frames it.

    The frames are H×W or H×W×C, all of one size. The result's `kernel` is (frames, h, w).

    >>> result = adpdeblur.stack(frames)
    >>> result.image, [frame["weight"] for frame in result.metrics["frames"]]
    """
    given, resolved = list(frames), resolve(settings)
    arrays = [np.asarray(as_numpy(each)) for each in given]
    if not arrays:
        raise InputError("There are no frames: give a list of pictures.")
    named = [Frame(f"frame {at}", without_alpha(each), seen_in(each, None)) for at, each in enumerate(arrays, 1)]
    result = stacked(named, resolved)
    result.metrics.update(version=__version__, settings=resolved.as_dict())
    reference = result.metrics["reference_frame"] - 1
    return like_input(result, given[reference], arrays[reference])
