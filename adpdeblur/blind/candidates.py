"""What the proposals offer, and the result of finding the blur."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur, Place, Uniform


@dataclass(frozen=True)
class Description:
    kind: str
    words: str
    spec: str | None = None  # gives the kernel back, if one does
    vary: str = "none"


@dataclass(frozen=True)
class KernelError:
    """How wrong the blur is expected to be, in the terms of the steps that allow for it."""

    noise_factor: float = 1.0  # it acts as more noise
    mismatch: float = 0.0
    may_be_exact: bool = False  # the mismatch lapses if nothing in the picture speaks of a camera
    beta_factor: float = 1.0  # the factor on the automatic β
    is_fitted: bool = False  # weight by weight, by the search
    contradicted: bool = False  # its misfit would pass for a tone curve


class Evidence(NamedTuple):
    """What speaks for a candidate before it is tried. A fall is that of log(misfit) from no blur."""

    misfit: float | None = None  # Whittle's, with the weight on ripples
    log_ratio: float = 0.0
    smooth_log_ratio: float = 0.0  # without that weight
    field_log_ratio: float = 0.0  # from one kernel, in windows all over the picture
    trail_misfit: float = 0.0
    streak_log_ratio: float = 0.0
    softness: float = 0.0  # σ of the Gaussian that the spectrum asks for beside the kernel
    noise: float = 0.0  # the σ that it leaves
    is_processed: bool = False  # that noise


_NO_EVIDENCE = Evidence()


@dataclass(frozen=True, eq=False)
class Candidate:
    blur: Blur  # float64, for the picture at its own size
    description: Description | None = None  # of a blur that was searched for
    error: KernelError = KernelError()
    evidence: Evidence = _NO_EVIDENCE
    factor: int | None = None  # it was measured on the picture shrunk so many times, and knows no finer detail
    in_light: bool = False  # the blur acted before the camera's curve
    field: KernelField | None = None  # as users hold it, if it is spatially varying
    expected_gain: float | None = None  # in dB, from its trial

    @property
    def kind(self) -> str:
        return self.description.kind if self.description else "given"

    @property
    def gain(self) -> float:
        """The expected gain, or 0 before a trial."""
        return self.expected_gain or 0.0

    def relative_to(self, origin: Place) -> "Candidate":
        """For a crop that starts there."""
        return replace(self, blur=self.blur.relative_to(origin), field=self.field and self.field.relative_to(*origin))

    @property
    def vary(self) -> str:
        return self.field.kind if self.field else "none"


@dataclass(frozen=True)
class Estimate:
    chosen: list[Candidate]  # the best first. The last check shares the picture out between them and no blur
    candidates: list[Candidate] = field(default_factory=list)  # all that a search weighed, the best first
    warnings: list[str] = field(default_factory=list)
    factor: int | None = None  # by which the judge shrinks the picture, if it has tried the candidates
    verdict: str | None = None  # on the input: sharp, blurred or unsure
    confidence: float | None = None  # of a blur that the judge does not check
    resized_by: float | None = None  # from the given kernel


def uniform(kernel: np.ndarray) -> Uniform:
    """For one plane."""
    return Uniform(torch.tensor(kernel, dtype=torch.float64)[None])


def no_blur(words: str = "no blur", evidence: Evidence = _NO_EVIDENCE) -> Candidate:
    description = Description("none", words, "identity")
    return Candidate(uniform(np.ones((1, 1))), description, evidence=evidence, factor=1, expected_gain=0)
