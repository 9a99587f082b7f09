"""From the restorations and their check to the result that the caller gets."""

import numpy as np

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.psf.estimate import Estimate
from adpdeblur.restore import metrics
from adpdeblur.restore.areas import Areas
from adpdeblur.restore.blending import Shares
from adpdeblur.restore.checking import Check
from adpdeblur.restore.fields import joined, with_learned
from adpdeblur.restore.layout import kernel_array
from adpdeblur.restore.model import Findings, levels_of
from adpdeblur.restore.photometry import flux_of, flux_warnings
from adpdeblur.restore.restoring import Problem
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.tiling.finishing import Restored

_PART = 1024


def _field(problems: list[Problem], check: Check | None) -> KernelField | None:
    fields = [each.candidate.field and with_learned(each.candidate.field, each.blur) for each in problems]
    if len(fields) == 1 or check is None:
        return fields[0]
    rough = [each.first.is_rough for each in problems].index(True)
    layered, exact = fields[rough], fields[1 - rough] or problems[1 - rough].blur
    assert layered is not None
    return joined(layered, exact, check.shares, [rough, 1 - rough])


def _believed(pictures: list[Restored], shares: Shares | None) -> np.ndarray | None:
    """From 0 to 255: how far each pixel was restored. Overwrites the first picture's."""
    beliefs = [each.believed for each in pictures if each.believed is not None]
    if shares is None or len(beliefs) < len(pictures):
        return pictures[0].believed
    whole = Box.of(beliefs[0].shape)
    for box in (block.within(whole) for block in whole.blocks(_PART)):
        if not shares.are_whole(box):
            beliefs[0][box.slices] = (shares.over(box) * [each[box.slices] for each in beliefs]).sum(0).clip(0, 255)
    return beliefs[0]


def result_of(
    image: np.ndarray,
    whole: Observation,
    settings: Settings,
    estimate: Estimate,
    problems: list[Problem],
    pictures: list[Restored],
    check: Check | None,
    areas: Areas,
) -> Result:
    """Of two restorations, the one with the larger share speaks for both."""
    leader = int(np.argmax(check.used)) if check else 0
    main, field, believed = problems[leader], _field(problems, check), _believed(pictures, check and check.shares)
    small, given, learned = main.reduction.small, main.given, main.learned._replace(blur=main.blur)
    flux, warnings = flux_of(image, whole), metrics.check_warnings(estimate, check, small, areas.find_in is not None)
    warnings += metrics.overflow_warnings(small, image) or flux_warnings(flux, whole, learned.blur)
    facts = {
        "warnings": estimate.warnings + warnings,
        "flux": flux,
        "regulariser": settings.regulariser,
        "upper_kernel": settings.upper_kernel,
        **metrics.build_facts(),
        "shrunk_by": main.reduction.factor,
        **metrics.noise_facts(main.reduction.full),
        **metrics.doubt_facts(small, believed),
        **metrics.learning_facts(given, learned, main.history),
        **metrics.estimate_facts(estimate, leader, check, field),
    }
    if settings.operator != "matrix":
        findings = Findings(estimate, [each.model for each in problems], levels_of(whole.scale), whole.photons)
        facts["reusable"] = findings.seen_from([-at for at in areas.corner])
    return Result(image, kernel_array(learned.blur.reported), facts, kernel_array(given), believed, field)
