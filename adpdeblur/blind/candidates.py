"""What the estimators propose, and the result of blind PSF estimation."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.blur import Blur, Place, Uniform


@dataclass(frozen=True)
class Description:
    """A blur as the metrics and the summary name it."""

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
    """What speaks for a candidate before it is tried. A log ratio is log(misfit of no blur / its own misfit)."""

    misfit: float | None = None  # Whittle's, with the weight on ripples
    log_ratio: float = 0.0
    smooth_log_ratio: float = 0.0  # without that weight
    field_log_ratio: float = 0.0  # against one kernel, in windows all over the picture
    trail_misfit: float = 0.0  # to the light streaks, as in `KernelFit`
    trail_log_ratio: float = 0.0  # of that misfit
    softness: float = 0.0  # σ of the Gaussian that the spectrum asks for beside the kernel
    noise: float = 0.0  # the σ that it leaves
    is_processed: bool = False  # whether that noise has been compressed or denoised


_NO_EVIDENCE = Evidence()


@dataclass(frozen=True, eq=False)
class Candidate:
    """A blur that may explain the picture."""

    blur: Blur  # float64, for the picture at its own size
    description: Description | None = None  # of a blur that was searched for
    error: KernelError = KernelError()
    evidence: Evidence = _NO_EVIDENCE
    factor: int | None = None  # it was measured on the picture downsampled so many times, and knows no finer detail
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


class Point(NamedTuple):
    """A peak that was weighed as a star or a bead."""

    place: tuple[float, ...]  # along each axis, in px
    fwhm: float
    height: float  # in the file's numbers
    used: bool  # for the PSF

    def relative_to(self, origin: Place) -> "Point":
        return self._replace(place=tuple(at - start for at, start in zip(self.place, origin, strict=True)))


@dataclass(frozen=True)
class Estimate:
    chosen: list[Candidate]  # the best first. The last check blends their results and the input
    candidates: list[Candidate] = field(default_factory=list)  # all that a search weighed, the best first
    warnings: list[str] = field(default_factory=list)
    factor: int | None = None  # by which the judge downsamples the picture
    verdict: str | None = None  # on the input: sharp, blurred or unsure
    points: list[Point] = field(default_factory=list)  # if the PSF is theirs
    resized_by: float | None = None  # from the given kernel
    is_picked: bool = False  # the user has named the candidate


def join_words(words: list[str]) -> str:
    """Of the blurs that share a picture, the leading one first. The others do not get all that they were found in."""
    others = (each.partition(", in about")[0] for each in words[1:])
    return "; in places ".join([words[0], *others])


def uniform(kernel: np.ndarray) -> Uniform:
    """The blur of one kernel (h, w) for all channels."""
    return Uniform(torch.tensor(kernel, dtype=torch.float64)[None])


def no_blur(words: str = "no blur", evidence: Evidence = _NO_EVIDENCE) -> Candidate:
    """The candidate that leaves the picture as it is."""
    description = Description("none", words, "identity")
    return Candidate(uniform(np.ones((1, 1))), description, evidence=evidence, factor=1, expected_gain=0)
