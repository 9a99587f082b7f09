"""What `--reuse` takes: all that a run measured, as its metrics hold it under the key `reusable`.

The structs here are the stored format, version 1. They name their own keys, so nothing that the engine renames
reaches a file. Arrays are stored once, by their checksum.
"""

import hashlib
import io
import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
import torch
from msgspec import Meta, Struct
from torch import Tensor

from adpdeblur.blind.candidates import Candidate, Description, Estimate, Evidence, KernelError
from adpdeblur.errors import InputError
from adpdeblur.kernels.field_files import read_field, write_field
from adpdeblur.kernels.fields import MOST_ENTRIES, KernelField
from adpdeblur.kernels.support import translated
from adpdeblur.observation.layout import kernel_array
from adpdeblur.observation.observation import Noise, Photons
from adpdeblur.operators.blur import Blur, Place, Uniform
from adpdeblur.operators.varying import blur_of, layers_of, with_learned
from adpdeblur.restore.model import Calibration
from adpdeblur.restore.multiscale import at_full_size


class Source(NamedTuple):
    """The whole page or volume that a run was made from."""

    checksum: int  # CRC-32 of its samples
    shape: tuple[int, ...]  # the first two axes
    orientation: int = 1  # the EXIF orientation that made it upright

    @classmethod
    def of(cls, pixels: np.ndarray, orientation: int = 1) -> "Source":
        return cls(zlib.crc32(np.ascontiguousarray(pixels).data), pixels.shape[:2], orientation)


@dataclass(frozen=True)
class StoredRun:
    """Of one page or volume. With it, a later run on the same pixels needs no search and no refinement."""

    estimate: Estimate
    calibrations: list[Calibration | None]  # of the chosen candidates. What is None is still to be measured
    levels: tuple[float, float]  # the offset and the span of the working values
    photons: Photons | None  # in the file's numbers
    source: Source | None = None  # None in the metrics of release 0.3
    offset: tuple[int, ...] = ()  # by which the given kernel lay off its origin, in whole pixels

    def relative_to(self, origin: Place) -> "StoredRun":
        """For a crop that starts there."""
        estimate = self.estimate
        moved = {each: each.relative_to(origin) for each in (*estimate.candidates, *estimate.chosen)}
        chosen = [moved[each] for each in estimate.chosen]
        candidates = [moved[each] for each in estimate.candidates]
        return replace(self, estimate=replace(estimate, chosen=chosen, candidates=candidates))

    def choose(self, number: int | None) -> "StoredRun":
        """With that candidate, from 1, in place of the chosen ones."""
        if number is None:
            return self
        candidates = self.estimate.candidates or self.estimate.chosen
        count = len(candidates)
        if not 1 <= number <= count:
            raise InputError(f"--candidate is {number}, and that run has {count}: give 1 to {count}.")
        wanted = candidates[number - 1]
        calibration = dict(zip(self.estimate.chosen, self.calibrations, strict=True)).get(wanted)
        return replace(
            self, estimate=replace(self.estimate, chosen=[wanted], is_picked=True), calibrations=[calibration]
        )

    def carry_over(self, axes: int) -> np.ndarray | KernelField:
        """All that holds for another input with so many axes: the refined kernel or field, as a user would give it."""
        for candidate, calibration in zip(self.estimate.chosen, self.calibrations, strict=True):
            field, blur = candidate.field, candidate.blur
            if blur.kernel.dim() - 1 != axes:
                raise InputError("--reuse: that run's blur is for other axes than this input has; search again.")
            if field is not None and field.blurred is not None:
                continue
            if calibration is not None:
                blur = at_full_size(blur, blur.with_parameter(calibration.parameter), calibration.factor)
            if field is None:
                return translated(kernel_array(blur.kernel), self.offset)
            if self.source:
                field = replace(field, picture=self.source.shape, orientation=self.source.orientation)
            return with_learned(field, blur)
        raise InputError(
            "--reuse: that run mapped where another picture is blurred, which does not hold for this one; "
            "leave it out to search, or take one kernel with --candidate."
        )


def store_run(run: StoredRun) -> dict[str, Any]:
    """`reusable` for one page or volume, in plain values that are ready for JSON."""
    writer = _Writer()
    return msgspec.to_builtins(_Reusable(1, [writer.part(run)], writer.blobs), enc_hook=lambda number: number.item())


def join_runs(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """`reusable` for a file, from that of each of its pages or volumes."""
    blobs = {key: blob for each in runs for key, blob in each["blobs"].items()}
    return runs[0] | {"parts": [part for each in runs for part in each["parts"]], "blobs": blobs}


def load_run(reusable: object, index: int = 0) -> StoredRun:
    """That of this page or volume; beyond the last, the first one's."""
    try:
        whole = msgspec.convert(reusable, _Reusable)
        return _Reader(whole.blobs).part(whole.parts[index if index < len(whole.parts) else 0])
    except (msgspec.ValidationError, LookupError, ValueError, zlib.error) as error:
        raise InputError(
            f"--reuse: these metrics are damaged or from a newer release ({error}); search again."
        ) from None


_Positive = Annotated[float, Meta(gt=0, le=1e300)]
_Share = Annotated[float, Meta(ge=0, le=1)]
_Factor = Annotated[int, Meta(ge=1, le=1024)]


class _Array(Struct):
    shape: Annotated[list[Annotated[int, Meta(ge=1)]], Meta(min_length=2, max_length=5)]
    blob: str  # deflated float32, little-endian


class _Photons(Struct):
    gain: Annotated[float, Meta(ge=0)]
    low: float
    variance: _Positive
    offset: float | None


class _Noise(Struct):
    sigma: _Positive
    processed: bool
    mismatch: _Share
    photons: _Photons | None


class _Model(Struct):
    levels: tuple[float, _Positive]
    factor: _Factor
    full_noise: _Noise
    noise: _Noise
    learned: _Array
    gamma: Annotated[float, Meta(ge=1, le=3)]


class _Description(Struct):
    kind: str
    words: str
    spec: str | None
    vary: str


class _Error(Struct):
    noise_factor: _Positive
    mismatch: _Share
    may_be_exact: bool
    beta_factor: _Positive
    is_fitted: bool
    contradicted: bool


class _Candidate(Struct):
    blur: _Array | str  # a kernel, or the blob of a field file
    description: _Description | None
    error: _Error
    misfit: float | None
    fall: float  # the log-likelihood ratio against no blur
    factor: _Factor | None
    in_light: bool
    expected_gain: float | None


class _Part(Struct):
    candidates: list[_Candidate]
    listed: int  # how many of them a search weighed. Any others were only chosen
    chosen: Annotated[list[Annotated[int, Meta(ge=0)]], Meta(min_length=1, max_length=2)]
    models: list[_Model | None]
    factor: _Factor | None
    verdict: str | None
    levels: tuple[float, _Positive]
    photons: _Photons | None
    source: tuple[int, tuple[int, ...], Annotated[int, Meta(ge=1, le=8)]] | None = None  # checksum, shape, orientation
    offset: tuple[Annotated[int, Meta(ge=-16_385, le=16_385)], ...] = ()


class _Reusable(Struct):
    version: Literal[1]
    parts: Annotated[list[_Part], Meta(min_length=1)]  # one for each page or volume
    blobs: dict[str, bytes]


class _Writer:
    def __init__(self) -> None:
        self.blobs: dict[str, bytes] = {}

    def _blob(self, content: bytes) -> str:
        key = hashlib.sha256(content).hexdigest()[:12]
        self.blobs[key] = content
        return key

    def _array(self, values: Tensor) -> _Array:
        return _Array(list(values.shape), self._blob(zlib.compress(values.cpu().numpy().astype("<f4").tobytes(), 1)))

    def _field(self, field: KernelField) -> str:
        file = io.BytesIO()
        write_field(field, file)
        return self._blob(file.getvalue())

    def _candidate(self, each: Candidate) -> _Candidate:
        said, error = each.description, each.error
        return _Candidate(
            blur=self._field(each.field) if each.field else self._array(each.blur.parameter),
            description=_Description(said.kind, said.words, said.spec, said.vary) if said else None,
            error=_Error(
                error.noise_factor,
                error.mismatch,
                error.may_be_exact,
                error.beta_factor,
                error.is_fitted,
                error.contradicted,
            ),
            misfit=each.evidence.misfit,
            fall=each.evidence.log_ratio,
            factor=each.factor,
            in_light=each.in_light,
            expected_gain=each.expected_gain,
        )

    @staticmethod
    def _photons(photons: Photons | None) -> _Photons | None:
        if photons is None:
            return None
        offset = photons.offset if math.isfinite(photons.offset) else None
        return _Photons(photons.gain, photons.low, photons.variance, offset)

    def _noise(self, noise: Noise) -> _Noise:
        return _Noise(float(noise.sigma), bool(noise.processed), float(noise.mismatch), self._photons(noise.photons))

    def _model(self, each: Calibration) -> _Model:
        full_noise, noise = self._noise(each.full_noise), self._noise(each.noise)
        return _Model(each.levels, each.factor, full_noise, noise, self._array(each.parameter), each.gamma)

    def part(self, run: StoredRun) -> _Part:
        estimate, source = run.estimate, run.source
        everyone = list(dict.fromkeys([*estimate.candidates, *estimate.chosen]))
        return _Part(
            candidates=[self._candidate(each) for each in everyone],
            listed=len(estimate.candidates),
            chosen=[everyone.index(each) for each in estimate.chosen],
            models=[self._model(each) if each else None for each in run.calibrations],
            factor=estimate.factor,
            verdict=estimate.verdict,
            levels=run.levels,
            photons=self._photons(run.photons),
            source=(source.checksum, source.shape, source.orientation) if source else None,
            offset=run.offset,
        )


class _Reader:
    """Raises ValueError where the parts do not fit together."""

    def __init__(self, blobs: dict[str, bytes]) -> None:
        self.blobs = blobs

    def _array(self, array: _Array) -> Tensor:
        size = 4 * min(math.prod(array.shape), MOST_ENTRIES)
        values = np.frombuffer(zlib.decompressobj().decompress(self.blobs[array.blob], size), "<f4")
        if not np.isfinite(values).all():
            raise ValueError("a kernel is not finite")
        return torch.from_numpy(values.reshape(array.shape).astype(float))

    def _blur(self, stored: _Array | str) -> tuple[Blur, KernelField | None]:
        if isinstance(stored, str):
            field = read_field(Path("--reuse"), self.blobs[stored])
            return blur_of(field, field.kernels.shape[4]) if field.layers is None else layers_of(field), field
        kernel = self._array(stored)
        if kernel.dim() > 4 or (kernel.flatten(1).sum(1) - 1).abs().max() > 0.01:
            raise ValueError("a kernel does not sum to 1")
        return Uniform(kernel), None

    def _candidate(self, each: _Candidate) -> Candidate:
        (blur, field), said, error = self._blur(each.blur), each.description, each.error
        return Candidate(
            blur=blur,
            description=Description(said.kind, said.words, said.spec, said.vary) if said else None,
            error=KernelError(
                noise_factor=error.noise_factor,
                mismatch=error.mismatch,
                may_be_exact=error.may_be_exact,
                beta_factor=error.beta_factor,
                is_fitted=error.is_fitted,
                contradicted=error.contradicted,
            ),
            evidence=Evidence(misfit=each.misfit, log_ratio=each.fall),
            factor=each.factor,
            in_light=each.in_light,
            field=field,
            expected_gain=each.expected_gain,
        )

    @staticmethod
    def _photons(each: _Photons | None) -> Photons | None:
        if each is None:
            return None
        return Photons(each.gain, each.low, each.variance, -math.inf if each.offset is None else each.offset)

    def _noise(self, noise: _Noise) -> Noise:
        return Noise(noise.sigma, noise.processed, mismatch=noise.mismatch, photons=self._photons(noise.photons))

    def _calibration(self, model: _Model, blur: Blur) -> Calibration:
        given, refined, axes = blur.parameter, self._array(model.learned), blur.kernel.dim() - 1
        has_its_planes = len(refined) == len(given) or (len(given) == 1 and not blur.is_layered)
        if refined.dim() != given.dim() or refined.shape[1:-axes] != given.shape[1:-axes] or not has_its_planes:
            raise ValueError("a learned kernel has another shape than its candidate")
        if axes != 2 and model.factor != 1:
            raise ValueError("only pictures are downsampled")
        full_noise, noise = self._noise(model.full_noise), self._noise(model.noise)
        return Calibration(model.levels, model.factor, full_noise, noise, refined, model.gamma)

    def part(self, part: _Part) -> StoredRun:
        everyone = [self._candidate(each) for each in part.candidates]
        chosen = [everyone[at] for at in part.chosen]
        if len(part.offset) not in (0, chosen[0].blur.kernel.dim() - 1):
            raise ValueError("an offset has other axes than its kernel")
        if len(chosen) == 2 and chosen[0].blur.is_layered == chosen[1].blur.is_layered:
            raise ValueError("two blurs of one kind are chosen")
        calibrations = [
            self._calibration(model, candidate.blur) if model else None
            for candidate, model in zip(chosen, part.models, strict=True)
        ]
        estimate = Estimate(chosen, everyone[: part.listed], [], part.factor, part.verdict)
        source = Source(*part.source) if part.source else None
        return StoredRun(estimate, calibrations, part.levels, self._photons(part.photons), source, part.offset)
