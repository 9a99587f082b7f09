"""Findings as the metrics hold them, under the key `reusable`. Arrays are stored once, by their checksum."""

import hashlib
import io
import math
import zlib
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import torch
from msgspec import Meta, Struct
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.observation import Noise
from adpdeblur.estimate.photons import Photons
from adpdeblur.kernels.field_files import read_field, write_field
from adpdeblur.kernels.fields import MOST_ENTRIES, KernelField
from adpdeblur.operators.blur import Blur, Uniform
from adpdeblur.operators.field import blur_of
from adpdeblur.operators.layers import layers_of
from adpdeblur.psf.estimate import Candidate, Description, Estimate, Evidence, KernelError
from adpdeblur.restore.model import Findings, Model, Source

_Positive = Annotated[float, Meta(gt=0, le=1e300)]
_Factor = Annotated[int, Meta(ge=1, le=1024)]


class _Array(Struct):
    shape: Annotated[list[Annotated[int, Meta(ge=1)]], Meta(min_length=2, max_length=5)]
    blob: str  # deflated float32, little-endian


class _Photons(Struct):
    gain: float
    low: float
    variance: _Positive
    offset: float | None


class _Noise(Struct):
    sigma: _Positive
    processed: bool
    mismatch: Annotated[float, Meta(ge=0, le=1)]
    photons: _Photons | None


class _Model(Struct):
    levels: tuple[float, _Positive]
    factor: _Factor
    full_noise: _Noise
    noise: _Noise
    learned: _Array
    gamma: Annotated[float, Meta(ge=1, le=3)]


class _Candidate(Struct):
    blur: _Array | str  # a kernel, or the blob of a field file
    description: Description | None
    error: KernelError
    misfit: float | None
    fall: float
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
    confidence: float | None
    levels: tuple[float, _Positive]
    photons: _Photons | None
    source: Source | None = None
    offset: tuple[Annotated[int, Meta(ge=-16_385, le=16_385)], ...] = ()


class _Stored(Struct):
    version: Literal[1]
    parts: Annotated[list[_Part], Meta(min_length=1)]  # one for each page or volume
    blobs: dict[str, bytes]


class _Writer:
    def __init__(self) -> None:
        self.blobs: dict[str, bytes] = {}

    def _blob(self, content: bytes) -> str:
        self.blobs[key := hashlib.sha256(content).hexdigest()[:12]] = content
        return key

    def _array(self, values: Tensor) -> _Array:
        return _Array(list(values.shape), self._blob(zlib.compress(values.cpu().numpy().astype("<f4").tobytes(), 1)))

    def _field(self, field: KernelField) -> str:
        write_field(field, file := io.BytesIO())
        return self._blob(file.getvalue())

    def _candidate(self, each: Candidate) -> _Candidate:
        blur, evidence = self._field(each.field) if each.field else self._array(each.blur.parameter), each.evidence
        told = each.description, each.error, evidence.misfit, evidence.fall
        return _Candidate(blur, *told, each.factor, each.in_light, each.expected_gain)

    @staticmethod
    def _photons(photons: Photons | None) -> _Photons | None:
        if photons is None:
            return None
        return _Photons(
            photons.gain, photons.low, photons.variance, photons.offset if math.isfinite(photons.offset) else None
        )

    def _model(self, model: Model) -> _Model:
        full, small = (
            _Noise(float(noise.sigma), bool(noise.processed), float(noise.mismatch), self._photons(noise.photons))
            for noise in (model.full_noise, model.noise)
        )
        return _Model(model.levels, model.factor, full, small, self._array(model.learned), model.gamma)

    def part(self, findings: Findings) -> _Part:
        estimate = findings.estimate
        everyone = list(dict.fromkeys([*estimate.candidates, *estimate.chosen]))
        return _Part(
            [self._candidate(each) for each in everyone],
            len(estimate.candidates),
            [everyone.index(each) for each in estimate.chosen],
            [self._model(model) if model else None for model in findings.models],
            estimate.factor,
            estimate.verdict,
            estimate.confidence,
            findings.levels,
            self._photons(findings.photons),
            findings.source,
            findings.offset,
        )


class _Reader:
    def __init__(self, blobs: dict[str, bytes]) -> None:
        self.blobs = blobs

    def _array(self, array: _Array) -> Tensor:
        size = 4 * min(math.prod(array.shape), MOST_ENTRIES)
        values = np.frombuffer(zlib.decompressobj().decompress(self.blobs[array.blob], size), "<f4")
        if not np.isfinite(values).all():
            raise ValueError("a kernel is not finite")
        return torch.from_numpy(values.reshape(array.shape).astype(float))

    def _candidate(self, each: _Candidate) -> Candidate:
        blur: Blur
        if isinstance(each.blur, str):
            field = read_field(Path("--reuse"), self.blobs[each.blur])
            blur = blur_of(field, field.kernels.shape[4]) if field.layers is None else layers_of(field)
        else:
            field, blur = None, Uniform(self._array(each.blur))
            if blur.kernel.dim() > 4 or (blur.kernel.flatten(1).sum(1) - 1).abs().max() > 0.01:
                raise ValueError("a kernel does not sum to 1")
        told = each.description, each.error, Evidence(each.misfit, each.fall)
        return Candidate(blur, *told, each.factor, each.in_light, field, each.expected_gain)

    @staticmethod
    def _photons(each: _Photons | None) -> Photons | None:
        if each is None:
            return None
        return Photons(each.gain, each.low, each.variance, -math.inf if each.offset is None else each.offset)

    def _model(self, model: _Model) -> Model:
        full, small = (
            Noise(noise.sigma, noise.processed, None, noise.mismatch, self._photons(noise.photons))
            for noise in (model.full_noise, model.noise)
        )
        return Model(model.levels, model.factor, full, small, self._array(model.learned), model.gamma)

    def part(self, part: _Part) -> Findings:
        everyone = [self._candidate(each) for each in part.candidates]
        chosen, models = zip(
            *((everyone[at], model) for at, model in zip(part.chosen, part.models, strict=True)), strict=True
        )
        estimate = Estimate(list(chosen), everyone[: part.listed], [], part.factor, part.verdict, part.confidence)
        read = [self._model(model) if model else None for model in models]
        for candidate, model in zip(chosen, read, strict=True):
            _check_shapes(candidate, model, part.offset)
        return Findings(estimate, read, part.levels, self._photons(part.photons), part.source, part.offset)


def _check_shapes(candidate: Candidate, model: Model | None, offset: tuple[int, ...]) -> None:
    given, axes = candidate.blur.parameter, candidate.blur.kernel.dim() - 1
    if len(offset) not in (0, axes):
        raise ValueError("an offset has other axes than its kernel")
    if model is None:
        return
    has_its_planes = len(model.learned) == len(given) or (len(given) == 1 and not candidate.blur.is_rough)
    if model.learned.dim() != given.dim() or model.learned.shape[1:-axes] != given.shape[1:-axes] or not has_its_planes:
        raise ValueError("a learned kernel has another shape than its candidate")
    if axes != 2 and model.factor != 1:
        raise ValueError("only pictures are shrunk")


def stored(findings: Findings) -> dict[str, Any]:
    """Plain values, ready for JSON."""
    writer = _Writer()
    return msgspec.to_builtins(_Stored(1, [writer.part(findings)], writer.blobs), enc_hook=lambda number: number.item())


def together(parts: list[dict[str, Any]]) -> dict[str, Any]:
    blobs = {key: blob for each in parts for key, blob in each["blobs"].items()}
    return parts[0] | {"parts": [part for each in parts for part in each["parts"]], "blobs": blobs}


def findings_of(reusable: object, index: int = 0) -> Findings:
    """Those of this page or volume; beyond the last, the first one's."""
    try:
        whole = msgspec.convert(reusable, _Stored)
        return _Reader(whole.blobs).part(whole.parts[index if index < len(whole.parts) else 0])
    except (msgspec.ValidationError, LookupError, ValueError, zlib.error) as error:
        raise InputError(
            f"--reuse: these metrics are damaged or from a newer release ({error}); search again."
        ) from None
