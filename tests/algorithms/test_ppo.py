"""PPO's loss, against its formula written out and values worked by hand."""

import numpy as np
import pytest
import torch
from torch import distributions

from rlrisk.models.distributions import FREE_MEANS, Categorical, Gaussian
from tests.environments import Arms, own
from tests.helpers import method_of

STEPS, HEADS, SLOTS, CLIP, BONUS = 200, 3, 4, 0.2, 0.3


@pytest.fixture
def ppo():
    return method_of(own(Arms, algorithm={"clip": CLIP, "exploration": BONUS})).learner


@pytest.mark.parametrize(
    ("ratio", "advantage", "value", "slope"),
    [
        (1.1, 2, 2.2, 2),
        (1.5, 2, 2.4, 0),
        (0.5, 2, 1.0, 2),
        (0.9, -2, -1.8, -2),
        (0.5, -2, -1.6, 0),
        (1.5, -2, -3.0, -2),
    ],
)
def test_the_clip_stops_only_moves_that_have_already_gained(ppo, ratio, advantage, value, slope):
    ratios = torch.tensor([ratio], requires_grad=True)
    surrogate = ppo.surrogate(ratios, torch.tensor([advantage]))
    surrogate.backward()
    assert (surrogate.item(), ratios.grad.item()) == pytest.approx((value, slope))


def choices(random):
    """Our distribution, its parameters, some actions, their log-probabilities, and the penalty."""
    logits = torch.tensor(random.normal(size=(STEPS, HEADS, SLOTS)), requires_grad=True)
    actions = torch.tensor(random.integers(SLOTS, size=(STEPS, HEADS)))
    masks = torch.tensor(random.random(logits.shape) < 0.6).scatter(2, actions[..., None], True)
    plain = distributions.Categorical(logits=logits.where(masks, -1e9))
    penalty = -BONUS * HEADS * plain.logits[masks].mean()
    ours = Categorical(logits).masked(masks.flatten(1))
    return ours, [logits], actions, plain.log_prob(actions).sum(1), penalty


def reals(random):
    means = torch.tensor(random.normal(size=(STEPS, HEADS)), requires_grad=True)
    log_stds = torch.tensor(random.normal(0.5, 0.2, HEADS), requires_grad=True)
    actions, bounded = torch.tensor(random.normal(size=means.shape)), torch.tensor([1.0, 0.0, 1.0])
    log_probs = distributions.Normal(means, log_stds.exp()).log_prob(actions).sum(1)
    beyond = ((means.abs() - FREE_MEANS).relu().square() * bounded).sum(1).mean()
    ours = Gaussian(means, log_stds, bounded.double())
    return ours, [means, log_stds], actions, log_probs, 0.1 * beyond - BONUS * log_stds.sum() / 2


@pytest.mark.parametrize("case", [choices, reals])
def test_the_loss_is_the_clipped_objective_with_its_bonus_and_penalty(ppo, case):
    random = np.random.default_rng(0)
    distribution, parameters, actions, log_probs, penalty = case(random)
    moved, advantage = torch.tensor(random.normal(0, [[0.2], [1.0]], (2, STEPS)))

    def ratio_of(new):
        return (new - new.detach() + moved).exp()

    ratio = ratio_of(log_probs)
    assert 0.05 < ((ratio - 1).abs() > CLIP).double().mean() < 0.95
    clipped = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
    expected = penalty - clipped.mean()
    found = ppo.loss(distribution, ratio_of(distribution.log_prob(actions)), advantage, 0.0)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(loss, parameters) for loss in (found, expected)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(("slots", "share"), [(9, 0.6), (6, 0.0)], ids=["a range", "a few"])
def test_neighbours_in_a_range_share_their_gradients_by_their_distance(ppo, slots, share):
    gradients = torch.tensor(np.random.default_rng(0).normal(size=(5, 2, slots)))
    logits = torch.zeros_like(gradients, requires_grad=True)
    ppo._share_gradients(Categorical(logits))
    (logits * gradients).sum().backward()
    gaps = abs(np.arange(slots)[:, None] - np.arange(slots))
    np.testing.assert_allclose(logits.grad, gradients.numpy() @ share**gaps, atol=1e-6)
