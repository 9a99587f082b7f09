"""NAME.field.npz: a field as a ZIP of .npy files. Nothing is unpickled, and each size is checked from its header."""

import io
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import HEAD_BYTES, format_of_content
from adpdeblur.formats.codecs.npy import read_array_header
from adpdeblur.formats.errors import LARGEST_SIGNAL_BYTES, MOST_PIXELS, Refusal, reading
from adpdeblur.formats.streams import in_memory
from adpdeblur.kernels.fields import KINDS, MOST_ENTRIES, MOST_LAYERS, MOST_NODES, USE_THE_MIDDLE, KernelField
from adpdeblur.kernels.load import ContentOf, file_of, names_a_file, terms_of
from adpdeblur.kernels.support import LARGEST_SIDE

FORMAT_VERSION = 2  # version 1 is the same, but has no kind with layers

_ZIP_SIGNATURE = b"PK\x03\x04"
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # the other methods are unpacked without a limit
_LONGEST_HEADER = 4096
_MOST_MAP_ENTRIES = 8192 * 8192
_REMEDY = "copy the file again, or find the field anew"


def write_field(field: KernelField, file: BinaryIO) -> None:
    arrays = {
        "format_version": np.array(FORMAT_VERSION),
        "kind": np.array(field.kind),
        "kernels": field.kernels.astype(np.float32),
        "size": np.array(field.size, float),
        "corner": np.array(field.corner, float),
        "picture": np.array(field.picture_shape),
        "orientation": np.array(field.orientation),
    }
    if field.blurred is not None:
        arrays["blurred"] = np.rint(field.blurred).astype(np.uint8)
    if field.layers is not None and field.shares is not None:
        arrays |= {"layers": field.layers.astype(np.float32), "shares": field.shares}
        arrays["layers_factor"] = np.array(field.layers_factor)
    if field.source is not None:
        arrays["source"] = np.array(field.source)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def field_of(spec: str | Path, content_of: ContentOf) -> KernelField | None:
    """None if the spec names anything else. `content_of` must hold what came through a pipe."""
    terms = [] if isinstance(spec, Path) else terms_of(spec)
    paths = [spec] if isinstance(spec, Path) else [file_of(term, content_of) for term in terms if names_a_file(term)]
    fields = [path for path in paths if _is_meant_as_field(path, content_of(path))]
    if not fields:
        return None
    field = read_field(fields[0], content_of(fields[0]))
    if len(terms) > 1:
        raise InputError(f"{fields[0]}: a field cannot be joined with +; name it alone, or {USE_THE_MIDDLE}")
    return field


def piped_content(path: Path) -> bytes | None:
    """All that comes through a pipe, which cannot be read a second time. None for anything else."""
    try:
        if not (path.is_fifo() or path.is_char_device()):
            return None
    except OSError:  # text that cannot be a path
        return None
    with reading(path), path.open("rb") as stream:
        return in_memory(stream, LARGEST_SIGNAL_BYTES).getvalue()


def needs_a_picture(instead: str) -> InputError:
    return InputError(f"--kernel is a field, which is for pictures and not for {instead}; give a single kernel")


def _is_meant_as_field(path: Path, content: bytes | None) -> bool:
    if content is None:
        try:
            if not path.is_file():
                return False
            with path.open("rb") as file:
                content = file.read(HEAD_BYTES)
        except (OSError, ValueError):  # the reader of kernels reports it
            return False
    head = content[:HEAD_BYTES]
    return head.startswith(_ZIP_SIGNATURE) or (path.suffix.lower() == ".npz" and not format_of_content(head))


def read_field(path: Path, content: bytes | None) -> KernelField:
    with reading(path, "field"), zipfile.ZipFile(path if content is None else io.BytesIO(content)) as archive:
        if "format_version.npy" not in archive.namelist():
            raise Refusal("this archive is no field from adpdeblur; give a NAME.field.npz, or a kernel as .npy or CSV")
        version = _array(archive, "format_version", "iu", 1).item()
        if version not in (1, FORMAT_VERSION):
            raise Refusal(
                f"it has format_version {version}, and this release reads up to {FORMAT_VERSION}; upgrade adpdeblur"
            )
        kind, orientation = _array(archive, "kind", "U", 1).item(), _array(archive, "orientation", "iu", 1).item()
        size, corner, picture = _pair(archive, "size"), _pair(archive, "corner"), _pair(archive, "picture", "iu")
        _check(kind in KINDS, "kind")
        _check(1 <= orientation <= 8, "orientation")
        _check(min(size) >= 1, "size")
        _check(min(picture) >= 1, "picture")
        source = _array(archive, "source", "iu", 1).item() if "source.npy" in archive.namelist() else None
        field = KernelField(_kernels(archive), size, kind, _map(archive), corner, picture, orientation, source=source)
        return _with_layers(field, archive) if kind == "layers" else field


def _check(is_sound: object, name: str) -> None:
    if not is_sound:
        raise Refusal(f"the field's `{name}` is missing or not valid; {_REMEDY}")


def _array(archive: zipfile.ZipFile, name: str, kinds: str, most_entries: int) -> np.ndarray:
    member = f"{name}.npy"
    _check(member in archive.namelist() and archive.getinfo(member).compress_type in _BOUNDED, name)
    with archive.open(member) as file:
        head = io.BytesIO(file.read(_LONGEST_HEADER))
        shape, dtype = read_array_header(head)
        _check(
            dtype.kind in kinds and dtype.itemsize <= (64 if kinds == "U" else 8) and min(shape, default=1) > 0, name
        )
        count = math.prod(shape)
        if count > most_entries:
            raise Refusal(f"the field's `{name}` has {count:,} entries and the limit is {most_entries:,}; {_REMEDY}")
        if head.tell() + count * dtype.itemsize != archive.getinfo(member).file_size:
            raise EOFError
        file.seek(0)
        values = np.lib.format.read_array(file, allow_pickle=False)
    if dtype.kind == "f" and not np.isfinite(values).all():
        raise Refusal(f"the field's `{name}` holds NaN or infinite values; {_REMEDY}")
    return values


def _pair(archive: zipfile.ZipFile, name: str, kinds: str = "iuf") -> tuple[int, ...]:
    values = _array(archive, name, kinds, 2)
    _check(values.shape == (2,) and np.abs(values.astype(float)).max() <= MOST_PIXELS, name)
    return tuple(values.tolist())


def _kernels(archive: zipfile.ZipFile) -> np.ndarray:
    kernels = _array(archive, "kernels", "f", MOST_ENTRIES).astype(np.float64)
    _check(kernels.ndim == 5 and all(side % 2 for side in kernels.shape[2:4]), "kernels")
    if max(kernels.shape[:2]) > MOST_NODES or max(kernels.shape[2:4]) > LARGEST_SIDE[2]:
        raise Refusal(f"a field may have {MOST_NODES} nodes and {LARGEST_SIDE[2]:,} px to a side; use a smaller one")
    return _normalise(kernels, (2, 3))


def _with_layers(field: KernelField, archive: zipfile.ZipFile) -> KernelField:
    layers, shares = _array(archive, "layers", "f", MOST_ENTRIES), _array(archive, "shares", "u", _MOST_MAP_ENTRIES)
    factor = _array(archive, "layers_factor", "iu", 1).item()
    _check(layers.ndim == 3 and len(layers) <= MOST_LAYERS, "layers")
    _check(all(side % 2 and side <= LARGEST_SIDE[2] for side in layers.shape[1:]), "layers")
    _check(shares.ndim == 3 and len(shares) == len(layers) and shares.dtype == np.uint8, "shares")
    _check(field.blurred is not None and field.blurred.shape == shares.shape[1:], "blurred")
    _check(1 <= factor <= LARGEST_SIDE[2], "layers_factor")
    return replace(field, layers=_normalise(layers.astype(np.float64), (1, 2)), shares=shares, layers_factor=factor)


def _normalise(kernels: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
    sums = kernels.sum(axes, keepdims=True)
    if not (np.abs(sums - 1) < 0.01).all():
        raise Refusal(f"the field has a kernel that does not sum to 1; {_REMEDY}")
    kernels /= sums  # float32 has rounded them
    return kernels


def _map(archive: zipfile.ZipFile) -> np.ndarray | None:
    if "blurred.npy" not in archive.namelist():
        return None
    blurred = _array(archive, "blurred", "u", _MOST_MAP_ENTRIES)
    _check(blurred.ndim == 2 and blurred.dtype == np.uint8, "blurred")
    return blurred
