"""Files of weights: safetensors with a kind and a format version."""

import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from adpdeblur.errors import InputError
from adpdeblur.models.layers import Convolution

Network = TypeVar("Network", bound=nn.Module)

FORMAT_VERSION = 3  # for the earlier ones, see `upgrade_weights` in unrolled.py
REMEDY = "give a file that `adpdeblur train` wrote"


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], notes: dict[str, str]) -> None:
    """Writes the file whole or not at all. `kind` says what it holds, and `notes` go into its metadata."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(save(tensors, {**notes, "format": kind, "format_version": str(FORMAT_VERSION)}))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place.") from None
    finally:
        partial.unlink(missing_ok=True)


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the notes. The tensors are copies, since Windows cannot replace a file while one maps it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; {REMEDY}.")
    try:
        with safe_open(path, "pt") as file:
            notes = file.metadata() or {}
            if notes.get("format") != kind:
                raise InputError(f"{path}: not an {kind} file; {REMEDY}.")
            if notes.get("format_version") not in ("1", "2", str(FORMAT_VERSION)):
                raise InputError(f"{path}: format version {notes.get('format_version')} is unknown; upgrade adpdeblur.")
            return {name: file.get_tensor(name).clone() for name in file.keys()}, notes  # noqa: SIM118 (not iterable)
    except (SafetensorError, OSError):
        raise InputError(f"{path}: not a readable safetensors file; {REMEDY}.") from None


def save_network(network: nn.Module, path: Path, kind: str, notes: dict[str, str]) -> None:
    # Convolutions run in bfloat16 where they can, so float16 loses nothing and halves the file.
    halved = {f"{name}.weight" for name, module in network.named_modules() if isinstance(module, Convolution)}
    tensors = {name: tensor.half() if name in halved else tensor for name, tensor in network.state_dict().items()}
    write_tensors(path, kind, tensors, notes)


@lru_cache(maxsize=8)
def load_shipped_network(build: Callable[[], Network], path: Path, kind: str) -> Network:
    """Frozen, on the CPU, and shared between the pictures of a batch."""
    with torch.random.fork_rng([]):  # torch fills new layers from the caller's random numbers
        network = build()
    network.load_state_dict(read_tensors(path, kind)[0])
    return network.requires_grad_(False)
