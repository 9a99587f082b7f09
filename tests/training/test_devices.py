import itertools
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from skimage import data
from torch.overrides import TorchFunctionMode

from adpdeblur.errors import InputError
from adpdeblur.models.judge import FACTS, Judge
from adpdeblur.progress import silent
from adpdeblur.restore.runtime import computing
from adpdeblur.training import loop
from adpdeblur.training.guide import guide_task
from adpdeblur.training.library import Library
from adpdeblur.training.optimisers import with_penalty
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.task import Task, move, supply_batches
from training.blur_map import blur_map_task
from training.judge import crop_group, score
from training.judge_examples import make_quick_example

SCENES = Scenes([data.astronaut()], [])
CPU = torch.device("cpu")
META = torch.device("meta")  # its tensors hold no values, but refuse those of the CPU as a GPU's do


class AnyValues(TorchFunctionMode):
    """Answers where the code reads a value out of a tensor that has none."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("item", "tolist", "__bool__", "__float__", "__int__") and args[0].is_meta:
            return function(torch.zeros_like(args[0], device="cpu"))
        return function(*args, **kwargs or {})


def assert_learns_off_the_cpu(network, loss):
    network.to(META)
    with AnyValues(), META:
        with_penalty(network, loss).backward()
    assert all(each.grad is None or each.grad.is_meta for each in network.parameters())
    assert sum(each.grad is not None for each in network.parameters()) > 20


def task_of(make):
    return make(TrainingPlan(steps=1), lambda: Library(SCENES, SCENES))


@pytest.mark.parametrize("make", [guide_task, blur_map_task])
def test_a_loss_leaves_no_tensor_on_the_cpu(make):
    task = task_of(make)
    batch = move(task.held_out[0], META)
    assert_learns_off_the_cpu(task.network, partial(task.loss, batch))


def test_the_blur_map_network_makes_no_complex_bfloat16(monkeypatch):
    """CUDA has no such type. The CPU's autocast hides that, by converting."""
    task, spy = task_of(blur_map_task), Mock(wraps=torch.view_as_complex)
    monkeypatch.setattr(torch, "view_as_complex", spy)
    with torch.autocast("cpu", torch.bfloat16):
        task.network(task.held_out[0].blurred[:1, :, :64, :64])
    assert {call.args[0].dtype for call in spy.call_args_list} == {torch.float32}


def test_the_judges_loss_leaves_no_tensor_on_the_cpu():
    rng, network = np.random.default_rng(0), Judge()
    with computing(None):
        quick = make_quick_example(SCENES, rng)
    searched = quick | {"facts": torch.zeros(len(quick["trials"]), FACTS)}
    groups = move([crop_group([each, each], 128, rng) for each in (quick, searched)], META)
    assert_learns_off_the_cpu(network, lambda: sum(score(network, each).loss.sum() for each in groups))


def draw_noise(rng):
    """A batch of one example, in one of two shapes."""
    example = torch.from_numpy(rng.random((1, rng.integers(2, 4)), np.float32))
    return example, [2 * example]


def tiny_task():
    network = torch.nn.Linear(2, 1)
    return Task(network, "tiny", draw_noise, lambda batch: network(batch[0][:, :2]).sum(), [], lambda _: {})


@pytest.mark.posix
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_workers_simulate_the_same_examples():
    task = task_of(guide_task)
    alone, shared = (list(supply_batches(task, TrainingPlan(workers=n), range(1, 4), CPU)) for n in (0, 2))
    assert all(torch.equal(one.blurred, other.blurred) for one, other in zip(alone, shared, strict=True))
    assert not torch.equal(alone[0].blurred, alone[1].blurred)


def test_replay_joins_each_new_batch_with_earlier_ones():
    plan, steps = TrainingPlan(workers=0), range(1, 30)
    new = [batch[0][0].tolist() for batch in supply_batches(tiny_task(), plan, steps, CPU)]
    for at, (examples, [doubled]) in enumerate(supply_batches(tiny_task(), replace(plan, replay=5), steps, CPU)):
        assert examples[0].tolist() == new[at]
        assert all(each in new[: at + 1] for each in examples.tolist())
        assert torch.equal(doubled, 2 * examples)
    assert len(examples) == 6
    assert len(examples.unique(dim=0)) > 2


def test_a_run_ends_with_its_minutes_and_keeps_its_weights(monkeypatch, tmp_path):
    clock = itertools.count(step=10)
    monkeypatch.setattr(loop, "monotonic", lambda: next(clock))
    history = loop.fit(tiny_task(), tmp_path / "tiny", TrainingPlan(minutes=1, device="cpu"), silent)
    assert [(each["step"], each["seconds"]) for each in history] == [(6, 60)]
    assert [path.name for path in tmp_path.iterdir()] == ["tiny"]


def test_an_unknown_device_is_refused():
    with pytest.raises(InputError, match="give auto, cpu or cuda"):
        TrainingPlan(device="gpu")
