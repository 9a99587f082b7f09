"""Gathers the proposals. What the local network reads says which methods are worth their time, and at which scale."""

from dataclasses import dataclass

import numpy as np
import torch

from adpdeblur.estimate.observation import Observation
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.psf.proposals.free_form import STAGE
from adpdeblur.psf.proposals.layers import from_ladder
from adpdeblur.psf.proposals.one_kernel import OneKernel, Proposed
from adpdeblur.psf.proposals.varying.fields import fields
from adpdeblur.psf.reading import Reading, read


@dataclass(frozen=True)
class Scope:
    vary: str = "auto"
    max_size: int | None = None  # of the kernels' sides
    noise: float | None = None  # in working values
    has_network: bool = True  # the prior does. Without one, the ladder's kernels are too rough unless asked for


def propose(
    whole: Observation,
    screened: Observation,
    reading: Reading | None,
    guess: np.ndarray | None,
    scope: Scope,
    report: Report = silent,
) -> Proposed:
    """`screened` is the picture without what was never blurred. `guess` is one plane."""
    report(Progress(STAGE))
    # The polish differentiates, which tensors made in inference mode would not allow.
    with torch.inference_mode(False), torch.no_grad():
        found, factor = OneKernel(screened, reading, guess, scope.max_size, scope.noise, report).proposed()
        if found and (vary := scope.vary) != "none":
            report(Progress("looking for a blur that varies"))
            if len(found) > 1 and vary not in ("layers", "local"):
                found += fields(screened, found[1], vary, reading is None or reading.motion > 0.5)
            if vary in ("auto", "layers", "local"):
                wanted = vary if scope.has_network or vary != "auto" else "local"
                found += from_ladder(whole, reading or read(whole), wanted)
        return Proposed(found, factor)
