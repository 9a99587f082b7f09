"""The main paths on a pretended GPU. Its tensors say that they are on "meta" and hide one on the CPU, so torch itself
refuses to hand them to NumPy. Like Apple's, it has no float64."""

import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import adpdeblur
from adpdeblur.operators import colour, fourier
from adpdeblur.restore import runtime

GPU, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        assert values.dtype not in (torch.float64, torch.complex128), "the device has no float64"
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = cls._make_wrapper_subclass(cls, values.shape, device=GPU, **layout)
        tensor.values_on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return computed(function, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()


def computed(function, args, options):
    tensors = [x for x in tree_leaves((args, options)) if isinstance(x, torch.Tensor)]
    on_gpu = any(isinstance(x, OnGpu) for x in tensors)
    if function.overloadpacket in INDEXING:
        assert isinstance(args[0], OnGpu) or not on_gpu, "a tensor on the CPU is indexed from the device"
    elif on_gpu and function is not aten.copy_.default:
        assert all(isinstance(x, OnGpu) or x.ndim == 0 for x in tensors), f"{function} mixes devices"
    if options.get("device") is not None:
        on_gpu, options = options["device"] == GPU, options | {"device": CPU}
    function = aten.conj_physical.default if function is aten._conj.default and on_gpu else function
    plain, options = tree_map_only(OnGpu, lambda x: x.values_on_cpu, (args, options))
    result = function(*plain, **options)
    if function._schema.is_mutable and result is plain[0]:
        return args[0]
    return tree_map_only(torch.Tensor, OnGpu, result) if on_gpu else result


class Gpu(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += OnGpu in types
        return computed(function, args, kwargs or {})


@pytest.fixture
def gpu(monkeypatch):
    def through_cpu(make):  # torch leaves the data out of a tensor that is made on "meta"
        def made(data, *args, device=None, **options):
            return make(data, *args, **options).to(device) if device else make(data, *args, **options)

        return made

    stand_ins = {
        runtime.choose_device: lambda name: GPU if name == "mps" else CPU,
        runtime.float64_device: lambda device: CPU,
    }
    for module in [module for name, module in sys.modules.items() if name.startswith("adpdeblur.")]:
        for real, stand_in in stand_ins.items():
            if vars(module).get(real.__name__) is real:
                monkeypatch.setattr(module, real.__name__, stand_in)
    for name in ("tensor", "as_tensor"):
        monkeypatch.setattr(torch, name, through_cpu(getattr(torch, name)))
    monkeypatch.setattr(OnGpu, "new_tensor", lambda self, data: torch.tensor(data, dtype=self.dtype, device=GPU))
    # What is cached for "meta" holds values here, and none in other tests.
    for module, name in (colour, "_opponent_matrix"), (fourier, "_wrapped_places"):
        monkeypatch.setattr(module, name, getattr(module, name).__wrapped__)
    return Gpu()


@pytest.fixture
def pictures(photograph):
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[:48, :48]
    sky = 30 + sum(900 * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4.5) for y, x in rng.uniform(6, 42, (9, 2)))
    return {"photo": photograph(shape=(48, 48))[1], "stars": (100 + rng.poisson(sky)).astype(np.uint16)}


@pytest.mark.parametrize(
    ("restore", "picture", "kernel", "options"),
    [
        (adpdeblur.deblur, "photo", "motion5", {"max_steps": 1}),
        (adpdeblur.deblur, "photo", "motion5", {"max_steps": 1, "regulariser": "tv"}),
        (adpdeblur.deblur, "stars", "gaussian:1.5", {"method": "fixed"}),
        (adpdeblur.semiblind, "photo", None, {"preset": "fast", "kernel_size": 9}),
    ],
)
def test_a_gpu_gives_the_cpus_result(pictures, gpu, restore, picture, kernel, options):
    expected = restore(pictures[picture], kernel, device="cpu", **options).image
    with gpu:
        image = restore(pictures[picture], kernel, device="mps", threads=1, **options).image
    assert gpu.calls > 100
    assert np.abs(image.astype(float) - expected).mean() < 0.01 * expected.std()
