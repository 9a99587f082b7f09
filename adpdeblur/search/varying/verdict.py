"""At which scales to look for a field, and what the user is told of it."""

import math
from dataclasses import replace

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import enlarged_kernel, shrunk
from adpdeblur.kernels.fields import KernelField
from adpdeblur.progress import Progress, Report
from adpdeblur.search import tidy
from adpdeblur.search.choice import Choice, confidence_of
from adpdeblur.search.finding import Finding
from adpdeblur.search.varying.contest import LONGEST, SURE, best_field
from adpdeblur.search.varying.variation import Variation
from adpdeblur.search.verdict import verdict


def with_field(
    finding: Finding, observation: Observation, choice: Choice, room: int, vary: str, report: Report
) -> Finding:
    """`finding` and `choice` are of the one kernel. `room` is the most that the picture may be shrunk by."""
    report(Progress("looking for a blur that varies"))
    fitting = math.ceil(finding.factor * choice.best.length / LONGEST)
    factors = [max(finding.factor, fitting)] if fitting <= max(room, 1) or vary != "auto" else []
    # A long blur that varies looks like none, and that sends the search for one kernel to the finest scale.
    if factors and choice.confidence < SURE and room >= 2 * factors[0]:
        factors.append(room)
    found = []
    for factor in factors:
        zoom, square = finding.factor / factor, choice.best.square
        kernel = square if zoom == 1 else tidy.enlarged(square, zoom, math.ceil(zoom * len(square)) | 1)
        if best := best_field(shrunk(observation, factor), choice, kernel, vary, factor):
            found.append((*best, factor))
    if found:
        return _told(finding, observation, *max(found, key=lambda each: each[1]))
    warning = f"--vary {vary} found no such blur, so one kernel serves the whole picture"
    return finding if vary == "auto" else replace(finding, warnings=[*finding.warnings, warning])


def _told(single: Finding, observation: Observation, variation: Variation, lead: float, factor: int) -> Finding:
    shape = observation.box.shape
    if variation.choice and variation.blurred is not None:
        part = verdict(variation.choice, None, factor)
        field = KernelField(part.kernel[None, None, :, :, None], shape, "local", variation.blurred)
        words = f"{part.words}, in about {(variation.blurred > 127).mean():.0%} of the picture"
        return replace(part, words=words, spec=None, varying=field)
    kernels = variation.kernels if factor == 1 else enlarged_kernel(variation.kernels, factor)
    kernels = kernels / kernels.sum((-2, -1), keepdim=True)
    field = KernelField(kernels.movedim(0, -1).numpy(), shape, variation.vary)
    own = {"kind": variation.kind, "spec": None, "size": list(kernels.shape[-2:]), "misfit": round(variation.misfit, 4)}
    others = [each | {"score": round(each["score"] + lead, 3), "chosen": False} for each in single.candidates]
    table = [own | {"score": 0.0, "chosen": True, "vary": variation.vary}, *others]
    confidence = 1 - (1 - single.confidence) * (1 - confidence_of(lead))
    return Finding(
        field.middle,
        variation.words,
        None,
        variation.kind,
        table,
        factor=factor,
        confidence=confidence,
        in_light=single.in_light and variation.vary == "shake",  # a kernel of another kind was no witness
        varying=field,
    )
