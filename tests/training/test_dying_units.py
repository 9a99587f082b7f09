import torch

from adpdeblur.models.layers import Block, randomise
from adpdeblur.training.optimisers import revive, with_penalty


def half_dead():
    torch.manual_seed(0)
    randomise(block := Block(8))
    block.first.bias.detach()[:4] = -50
    return block, torch.randn(2, 8, 12, 12)


def test_the_penalty_lifts_only_the_units_that_are_silent_and_leaves_the_loss():
    block, x = half_dead()
    loss = with_penalty(block, lambda: 0 * block(x).sum() + 3)
    loss.backward()
    assert loss.item() == 3
    assert (block.first.bias.grad[:4] < 0).all() and not block.first.bias.grad[4:].any()


@torch.no_grad()
def test_revived_units_are_active_and_change_nothing():
    block, x = half_dead()
    before = block(x.clone())
    revive(block, lambda: block(x.clone()).sum())
    torch.testing.assert_close(block(x.clone()), before, atol=1e-4, rtol=0)
    assert (block.first(x) > 0).float().mean((0, 2, 3)).min() > 0.3
