"""What the page shows of the blurs that were found."""

import numpy as np

from adpdeblur.jobs.record import Record
from adpdeblur.kernels import describe, kernel_picture
from adpdeblur.kernels.preview import field_picture, width_map
from adpdeblur.view.showing import data_url

_RUNNERS_UP = 3
_COLOURS = np.array([(40, 60, 160, 0), (60, 150, 220, 150), (250, 210, 80, 170), (240, 80, 60, 190)])


def blurs_of(record: Record, size: tuple[int, int]) -> list[Record]:
    """The chosen one, then the runners-up, each with its kernel and its map."""
    from adpdeblur.blind.candidates import Candidate
    from adpdeblur.observation.layout import kernel_array
    from adpdeblur.restore.stored import load_run

    estimate = load_run(record["reusable"]).estimate

    def shown(number: int | None, own: list[Candidate]) -> Record:
        first, field = own[0], next((each.field for each in own if each.field), None)
        kernel = kernel_array(first.blur.kernel)
        kernel = kernel[..., None] if first.blur.kernel.dim() == 4 else kernel
        lengths = (
            width_map(field)
            if field
            else np.full((1, 1), describe(kernel)["extent"][-1 if kernel.ndim == 4 else 0] - 1)
        )
        longest, places = max(float(lengths.max()), 1), np.linspace(0, 1, len(_COLOURS))
        colours = np.dstack([np.interp(lengths / longest, places, each) for each in _COLOURS.T]).astype(np.uint8)
        words = [each.description.words if each.description else describe(kernel)["phrase"] for each in own]
        is_row = first.field and first.field.layers is not None
        return {
            "candidate": number,
            "words": "; in places ".join(words),
            "expected_gain": first.expected_gain,
            "kernel": data_url(field_picture(first.field) if first.field and is_row else kernel_picture(kernel)),
            "map": data_url(colours),
            "map_box": [*field.corner[::-1], *field.size[::-1]] if field else [0, 0, *size],
            "longest": round(longest),
        }

    others = [
        (at, each)
        for at, each in enumerate(estimate.candidates, 1)
        if [each] != estimate.chosen and each.kind != "none"
    ]
    return [shown(None, estimate.chosen), *(shown(at, [each]) for at, each in others[:_RUNNERS_UP])]
