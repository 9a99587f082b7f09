"""What an earlier run measured holds for its own picture. To another, only its blur carries over."""

from dataclasses import replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.support import translated
from adpdeblur.restore.fields import with_learned
from adpdeblur.restore.layout import kernel_array
from adpdeblur.restore.model import Findings
from adpdeblur.restore.reduction import at_full_size
from adpdeblur.restore.settings import Settings


def carry_over(findings: Findings, axes: int) -> np.ndarray | KernelField:
    """The learned kernel or field, as a user would give it for an input with so many axes of space.

    A map of where things were blurred is refused.
    """
    for candidate, model in zip(findings.estimate.chosen, findings.models, strict=True):
        field, blur = candidate.field, candidate.blur
        if blur.kernel.dim() - 1 != axes:
            raise InputError("--reuse: that run's blur is for other axes than this input has; search again.")
        if field is not None and field.blurred is not None:
            continue
        if model is not None:
            blur = at_full_size(blur, blur.with_parameter(model.learned), model.factor)
        if field is None:
            return translated(kernel_array(blur.kernel), findings.offset)
        field, source = with_learned(field, blur), findings.source
        return replace(field, picture=source.shape, orientation=source.orientation) if source else field
    raise InputError(
        "--reuse: that run mapped where another picture is blurred, which does not hold for this one; "
        "leave it out to search, or take one kernel with --candidate."
    )


def keep_blur(settings: Settings) -> Settings:
    """For a blur that was carried over. The noise, the sky and the judge's opinion are measured anew."""
    return replace(settings, method="fixed", search=False)
