"""The compiled gradient of PPO's loss, held to autograd's."""

import numpy as np
import pytest
import torch

from rlrisk.algorithms.surrogate import FREE_MEANS, Surrogate, share_with_neighbours
from rlrisk.models.distributions import Categorical, Gaussian

STEPS, HEADS, SLOTS, CLIP, BONUS = 200, 3, 4, 0.2, 0.3


@pytest.mark.parametrize("real", [False, True])
def test_the_gradient_is_autograds(real):
    random = np.random.default_rng(0)
    width, penalties = (HEADS, np.array([0.5, 0.0, 2.0])) if real else (HEADS * SLOTS, np.zeros(0))
    actions = random.normal(size=(STEPS, HEADS)) if real else random.integers(0, 4, (STEPS, HEADS))
    masks = random.random((STEPS, width)) < 0.6
    if not real:
        np.put_along_axis(masks, actions + SLOTS * np.arange(HEADS), True, 1)
    old = [random.normal(size=shape).astype(np.float32) for shape in ((STEPS, width), HEADS * real)]
    old[1] = 0.5 + 0.2 * old[1]
    new = [each + random.normal(0, 0.1, each.shape).astype(np.float32) for each in old]
    advantages, rows = random.normal(size=STEPS), random.permutation(STEPS)[:150]

    def measure(outputs, log_stds, rows):
        outputs = torch.cat([outputs, log_stds.expand(len(outputs), -1)], 1)
        taken = torch.tensor(masks[rows]), torch.tensor(actions[rows])
        return (Gaussian() if real else Categorical(SLOTS)).measure(outputs, *taken)

    outputs, log_stds = (torch.tensor(x, requires_grad=True) for x in (new[0][rows], new[1]))
    old_log_probs, old_barrier = measure(*map(torch.tensor, old), np.arange(STEPS))
    log_probs, barrier = measure(outputs, log_stds, rows)
    ratio, advantage = (log_probs - old_log_probs[rows]).exp(), torch.tensor(advantages[rows])
    assert 0.05 < ((ratio - 1).abs() > CLIP).double().mean() < 0.95
    clipped = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
    loss = -clipped.mean() - BONUS * barrier
    if real:
        loss += (
            ((outputs.abs() - FREE_MEANS).relu().square() * torch.tensor(penalties)).sum(1).mean()
        )
    loss.backward()

    surrogate = Surrogate(masks, actions, advantages, CLIP, BONUS, penalties)
    assert surrogate.begin(*old) == pytest.approx(old_barrier.item(), rel=1e-5)
    of_outputs, of_log_stds, approx_kl = surrogate.at(new[0][rows], new[1], rows)
    np.testing.assert_allclose(of_outputs, outputs.grad, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(of_log_stds, log_stds.grad, rtol=1e-4)
    assert approx_kl == pytest.approx((ratio - 1 - ratio.log()).mean().item(), rel=1e-4)


def test_neighbours_share_by_their_distance():
    gradients = np.random.default_rng(0).normal(size=(5, 9)).astype(np.float32)
    expected = gradients @ 0.6 ** abs(np.arange(9)[:, None] - np.arange(9))
    share_with_neighbours(gradients, 0.6)
    np.testing.assert_allclose(gradients, expected, atol=1e-6)
