"""What the page shows of the blurs that were found: their kernels, their words and their maps."""

import numpy as np

from adpdeblur.blind.candidates import Candidate, join_words
from adpdeblur.jobs.record import Record
from adpdeblur.kernels import describe, kernel_picture
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.preview import field_picture, width_map
from adpdeblur.observation.layout import kernel_array
from adpdeblur.restore.stored import load_run
from adpdeblur.view.planes import data_url

_RUNNERS_UP = 3
# RGBA from the shortest blur of a map to its longest, as `#legend` in style.css has them.
_COLOURS = np.array([(70, 40, 140, 40), (40, 130, 170, 110), (90, 200, 100, 130), (250, 230, 40, 150)])


def describe_blurs(measured: Record, taken: int | None, withheld: int | None, *, with_runners_up: bool) -> list[Record]:
    """The chosen blur of one part, then the best of the others.

    The user's `taken` one is always among them. So is the one whose result was `withheld`, since taking it shows that.
    """
    estimate = load_run(measured["reusable"]).estimate
    blurs = [_describe(None, estimate.chosen)]
    for number, candidate in enumerate(estimate.candidates, 1):
        is_runner_up = [candidate] != estimate.chosen and candidate.kind != "none" and len(blurs) <= _RUNNERS_UP
        if number in (taken, withheld) or (with_runners_up and is_runner_up):
            blurs.append(_describe(number, [candidate]) | {"is_withheld": number == withheld})
    return blurs


def _describe(number: int | None, candidates: list[Candidate]) -> Record:
    """`candidates` are one, or two that share the picture."""
    first = candidates[0]
    kernel = kernel_array(first.blur.kernel)
    if first.blur.kernel.dim() == 4:  # a volume's needs an axis of channels, or it would pass for h×w×C
        kernel = kernel[..., None]
    words = [each.description.words if each.description else describe(kernel)["phrase"] for each in candidates]
    fields = [each.field for each in candidates if each.field]
    layered = first.field if first.field and first.field.layers is not None else None
    return {
        "candidate": number,
        "words": join_words(words),
        "expected_gain": first.expected_gain,
        "kernel": data_url(field_picture(layered) if layered else kernel_picture(kernel)),
        "map": _map_of(fields[0]) if fields else None,
    }


def _map_of(field: KernelField) -> Record | None:
    """The blur's length at each place, in colours that span its own range. None if that is under a pixel."""
    lengths = width_map(field)
    shortest, longest = float(lengths.min()), float(lengths.max())
    if longest - shortest < 1:
        return None
    shares = (lengths - shortest) / (longest - shortest)
    stops = np.linspace(0, 1, len(_COLOURS))
    colours = np.dstack([np.interp(shares, stops, channel) for channel in _COLOURS.T])
    return {
        "image": data_url(colours.astype(np.uint8)),
        "box": [*field.corner[::-1], *field.size[::-1]],
        "shortest": round(shortest),
        "longest": round(longest),
    }
