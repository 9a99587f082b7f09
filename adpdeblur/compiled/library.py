"""The shared library that installation builds from the C files here, where it can."""

import ctypes
from importlib.util import find_spec

import torch
from torch import Tensor

_FOR_A_THREAD = 30_000  # values


def _load() -> ctypes.CDLL | None:
    spec = find_spec("adpdeblur.compiled._library")
    if spec is None or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return None
    try:
        return ctypes.CDLL(spec.origin)
    except OSError:  # built for another system
        return None


LIBRARY = _load()


def is_loaded() -> bool:
    return LIBRARY is not None


def is_tracked(x: Tensor) -> bool:
    """Whether autograd follows it."""
    return x.requires_grad and torch.is_grad_enabled()


def takes(x: Tensor) -> bool:
    """It works in single precision on the CPU."""
    return LIBRARY is not None and x.is_cpu and x.dtype in (torch.float32, torch.complex64) and x.numel() > 0


def takes_constants(*constants: Tensor) -> bool:
    """For arguments whose gradient the library cannot give."""
    return all(takes(x) and not is_tracked(x) for x in constants)


def threads_for(x: Tensor) -> int:
    return max(min(torch.get_num_threads(), x.numel() // _FOR_A_THREAD), 1)


def call(name: str, *arguments: Tensor | int | None) -> None:
    """Passes each tensor by its address, so the caller answers for its layout. Other threads run meanwhile."""
    words = (ctypes.c_void_p(each.data_ptr() if isinstance(each, Tensor) else each) for each in arguments)
    if getattr(LIBRARY, name)(*words):
        raise MemoryError
