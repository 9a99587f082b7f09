"""A stand-in for a GPU. Its tensors hold real values, but refuse NumPy and the CPU's tensors as a GPU's do."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from adpdeblur.restore import runtime

GPU, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
TAKE_CPU_INDICES = aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        return torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=GPU
        )

    def __init__(self, held):
        self.held = held

    def tolist(self):
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run_on_gpu(operation, args, kwargs or {})


def run_on_gpu(operation, args, kwargs):
    checked = args[:1] if operation in TAKE_CPU_INDICES else [] if operation is aten.copy_.default else (args, kwargs)
    is_mixed = any(isinstance(each, torch.Tensor) and each.is_cpu and each.dim() for each in tree_leaves(checked))
    if is_mixed and operation is not aten._to_copy.default:
        raise RuntimeError(f"{operation} was given tensors on two devices")
    plain_args, plain_kwargs = tree_map_only(OnGpu, lambda each: each.held, (args, kwargs))
    result = operation(*plain_args, **plain_kwargs | ({"device": CPU} if "device" in kwargs else {}))
    if kwargs.get("device") == CPU or (operation is aten.copy_.default and args[0].is_cpu):
        return result
    return return_and_correct_aliasing(operation, args, kwargs, tree_map_only(torch.Tensor, OnGpu, result))


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        return run_on_gpu(operation, args, kwargs) if kwargs.get("device") == GPU else operation(*args, **kwargs)


class Literals(TorchFunctionMode):
    """These build their tensors out of the sight of `Factories`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(GPU)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == GPU:
            return function(*args, **kwargs | {"device": CPU}).to(GPU)
        return function(*args, **kwargs)


@contextmanager
def simulated_gpu():
    """`--device auto` then chooses it."""
    with mock.patch.object(runtime, "_default_device", lambda: GPU), Factories(), Literals():
        yield
