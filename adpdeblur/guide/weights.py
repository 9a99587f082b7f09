"""Weight files: safetensors with a format version."""

import os
from functools import lru_cache
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.guide.layers import Convolution
from adpdeblur.guide.network import EARLY_EXIT, Doubt, GuideNetwork

SHIPPED = Path(__file__).with_name("guide.safetensors")
FORMAT_VERSION = 3  # 2 lacks the parts that doubt, and 1 also shallow networks
_REMEDY = "give a file that `adpdeblur train` wrote"


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], notes: dict[str, str]) -> None:
    """Writes the file whole or not at all."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(save(tensors, {**notes, "format": kind, "format_version": str(FORMAT_VERSION)}))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place.") from None
    finally:
        partial.unlink(missing_ok=True)


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    if not path.is_file():
        raise InputError(f"{path}: no such file; {_REMEDY}.")
    try:
        with safe_open(path, "pt") as file:
            notes = file.metadata() or {}
            if notes.get("format") != kind:
                raise InputError(f"{path}: not an {kind} file; {_REMEDY}.")
            if notes.get("format_version") not in ("1", "2", str(FORMAT_VERSION)):
                raise InputError(f"{path}: format version {notes.get('format_version')} is unknown; upgrade adpdeblur.")
            return {name: file.get_tensor(name) for name in file.keys()}, notes  # noqa: SIM118 (not iterable)
    except (SafetensorError, OSError):
        raise InputError(f"{path}: not a readable safetensors file; {_REMEDY}.") from None


def save_network(network: GuideNetwork, path: Path, notes: dict[str, str]) -> None:
    # Convolutions run in bfloat16 where they can, so float16 loses nothing and halves the file.
    halved = {f"{name}.weight" for name, module in network.named_modules() if isinstance(module, Convolution)}
    tensors = {name: tensor.half() if name in halved else tensor for name, tensor in network.state_dict().items()}
    write_tensors(path, "adpdeblur guide", tensors, notes)


def read_network(path: Path) -> GuideNetwork:
    tensors, _ = read_tensors(path, "adpdeblur guide")
    with torch.random.fork_rng([]):  # torch fills new layers from the caller's random numbers
        network = GuideNetwork()
    if not any(name.startswith(f"stages.{EARLY_EXIT}.") for name in tensors):
        network.cut_short()
    if any(name.startswith("doubt.") for name in tensors):
        network.doubt = Doubt(len(network.stages))
    try:
        network.load_state_dict(tensors)
    except RuntimeError:
        raise InputError(f"{path}: the weights do not fit the guide network; {_REMEDY}.") from None
    if not all(tensor.sum().isfinite() for tensor in network.parameters()):
        raise InputError(f"{path}: the weights are not finite; train again with a lower --learning-rate.")
    return network


def shipped(shallow: bool, doubting: bool) -> Path:
    """A shallow network beats the deep one's early exit, and one that cannot doubt is better where the model holds."""
    names = ("doubting", "doubting-shallow") if doubting else ("guide", "shallow")
    return SHIPPED.with_stem(names[shallow])


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware multiplies it natively; elsewhere it is slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if native else torch.float32


@lru_cache(maxsize=4)
def _frozen(path: Path, changed: int, device: torch.device, dtype: torch.dtype) -> GuideNetwork:
    network = read_network(path).requires_grad_(False).to(device)
    for module in network.modules():
        if isinstance(module, Convolution):
            module.to(dtype)
    return network


def load_network(path: Path, device: torch.device, dtype: torch.dtype) -> GuideNetwork:
    """A network to restore with, shared between the pictures of a batch."""
    return _frozen(path, path.stat().st_mtime_ns if path.is_file() else 0, device, dtype)
