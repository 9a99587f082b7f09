"""Reading a job's pictures, and loading the engine meanwhile."""

import sys
import threading
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, read_picture
from adpdeblur.formats.depth import as_floats, widened, with_depth
from adpdeblur.jobs.inputs.mask import Mask
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.process import import_torch

# A smaller file is decoded first, so that a bad one is refused without the wait for torch.
_WORTH_A_THREAD_BYTES = 2 << 20


@dataclass(frozen=True, eq=False)
class Framed:
    """An input with what lies over it, all cut to the region."""

    picture: Picture
    reference: Picture | None
    seen: list[np.ndarray | None]  # for each page, false where it is masked, transparent or without data
    variance: Picture | None = None  # from `--variance`

    def for_depth(self, bits: int | None) -> "Framed":
        """In a type that holds a result of so many bits, so that it is not rounded to the input's depth first."""
        if bits not in (16, 32):
            return self
        widen = as_floats if bits == 32 else widened
        return replace(self, picture=widen(self.picture), reference=self.reference and widen(self.reference))


def in_depth(result: Picture, bits: int | None) -> Picture:
    """For a result from `Framed.for_depth`."""
    return with_depth(result, bits) if bits in (8, 16) else result


def read_and_load_engine(path: Path, pipes: Pipes, for_editing: bool = False) -> Picture:
    def decoded() -> Picture:
        return read_picture(path, pipes.content(path), for_editing=for_editing)

    if "torch" in sys.modules or not path.is_file() or path.stat().st_size < _WORTH_A_THREAD_BYTES:
        picture = decoded()
        import_torch()
        return picture

    reading: Future[Picture] = Future()

    def read() -> None:
        try:
            reading.set_result(decoded())
        except Exception as error:
            reading.set_exception(error)

    threading.Thread(target=read, daemon=True).start()  # no pool: Ctrl-C must not wait for the decoder
    import_torch()
    return reading.result()


def framed(
    picture: Picture,
    reference: Path | None,
    mask: Mask | None,
    region: Region | None,
    pipes: Pipes,
    variance: Path | None = None,
) -> Framed:
    sharp = _cropped(_read_reference(reference, picture, pipes), region) if reference else None
    part = _cropped(picture, region)
    seen = [page.mask for page in part.pages]
    if mask:
        drawn = [region.cut(page) if region else page for page in mask.laid_on(picture)]
        seen = [page if own is None else page & own for page, own in zip(drawn, seen, strict=True)]
    return Framed(part, sharp, seen, _cropped(_read_variance(variance, picture, pipes), region) if variance else None)


def _read_variance(path: Path, picture: Picture, pipes: Pipes) -> Picture:
    """With a page for each of the picture's. A single one serves them all."""
    variance = read_picture(path, pipes.content(path))
    if len(variance.pages) == 1:
        variance = replace(variance, pages=variance.pages * len(picture.pages))
    if _sizes(variance) != _sizes(picture):
        raise InputError(
            f"--variance {path} is {_size_in_words(variance)} and the input {_size_in_words(picture)}; "
            "give a variance for each of its samples"
        )
    return variance


def _read_reference(path: Path, picture: Picture, pipes: Pipes) -> Picture:
    """The sharp picture that the result is scored against."""
    reference = read_picture(path, pipes.content(path), for_editing=picture.pages[0].metadata.stays_linear)
    if _sizes(reference) != _sizes(picture):
        raise InputError(
            f"--reference {path} is {_size_in_words(reference)} and the input {_size_in_words(picture)}; "
            "give the sharp picture at the same size"
        )
    return reference


def _cropped(picture: Picture, region: Region | None) -> Picture:
    return picture if region is None else replace(picture, pages=[page.cropped(*region) for page in picture.pages])


def _sizes(picture: Picture) -> list[tuple[int, ...]]:
    return [page.pixels.shape[:2] for page in picture.pages]


def _size_in_words(picture: Picture) -> str:
    size = "×".join(map(str, reversed(_sizes(picture)[0])))
    return size if len(picture.pages) == 1 else f"{len(picture.pages)} pages of {size}"
