"""At which scales to look for a field, and what the user is told of it."""

import math
from dataclasses import replace

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import enlarged_kernel, shrunk
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.field import Field
from adpdeblur.progress import Progress, Report
from adpdeblur.psf import tidy
from adpdeblur.psf.choice import Choice, confidence_of
from adpdeblur.psf.estimate import Description, Estimate, Weighed
from adpdeblur.psf.varying.contest import LONGEST, SURE, best_field
from adpdeblur.psf.varying.variation import Variation
from adpdeblur.psf.verdict import kernel_error, verdict


def with_field(
    finding: Estimate, observation: Observation, choice: Choice, room: int, vary: str, report: Report
) -> Estimate:
    """`finding` and `choice` are of the one kernel. `room` is the most that the picture may be shrunk by."""
    report(Progress("looking for a blur that varies"))
    own_factor = finding.factor or 1
    fitting = math.ceil(own_factor * choice.best.length / LONGEST)
    factors = [max(own_factor, fitting)] if fitting <= max(room, 1) or vary != "auto" else []
    # A long blur that varies looks like none, and that sends the search for one kernel to the finest scale.
    if factors and choice.confidence < SURE and room >= 2 * factors[0]:
        factors.append(room)
    found = []
    for factor in factors:
        zoom, square = own_factor / factor, choice.best.square
        kernel = square if zoom == 1 else tidy.enlarged(square, zoom, math.ceil(zoom * len(square)) | 1)
        if best := best_field(shrunk(observation, factor), choice, kernel, vary, factor):
            found.append((*best, factor))
    if found:
        return _told(finding, observation, *max(found, key=lambda each: each[1]))
    warning = f"--vary {vary} found no such blur, so one kernel serves the whole picture"
    return finding if vary == "auto" else replace(finding, warnings=[*finding.warnings, warning])


def _told(single: Estimate, observation: Observation, variation: Variation, lead: float, factor: int) -> Estimate:
    shape = observation.box.shape
    if variation.choice and variation.blurred is not None:
        part = verdict(variation.choice, None, factor)
        field = KernelField(part.blur.kernel[None, ..., None].numpy(), shape, "local", variation.blurred)
        assert part.description is not None
        words = f"{part.description.words}, in about {(variation.blurred > 127).mean():.0%} of the picture"
        return replace(part, description=Description(part.description.kind, words, vary="local"), field=field)
    kernels = variation.kernels if factor == 1 else enlarged_kernel(variation.kernels, factor)
    kernels = kernels / kernels.sum((-2, -1), keepdim=True)
    field = KernelField(kernels.movedim(0, -1).numpy(), shape, variation.vary)
    own = Weighed(variation.kind, None, tuple(kernels.shape[-2:]), variation.misfit, 0.0, True, vary=variation.vary)
    others = [replace(each, score=each.score + lead, chosen=False) for each in single.candidates]
    confidence = 1 - (1 - single.confidence) * (1 - confidence_of(lead))
    return Estimate(
        Field(kernels, shape),
        kernel_error(variation.kind, confidence),
        Description(variation.kind, variation.words, vary=variation.vary),
        confidence,
        [own, *others],
        factor=factor,
        in_light=single.in_light and variation.vary == "shake",  # a kernel of another kind was no witness
        field=field,
    )
