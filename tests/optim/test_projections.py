"""The families' projections. The simplex is in test_finite_horizon.py."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlrisk.papers.finite_horizon.action_spaces import FiniteActions
from rlrisk.papers.phantom.coordinates import fill_probs, project

SEEDS = st.integers(0, 10**6)


@given(seed=SEEDS, spherical=st.booleans(), exploration=st.sampled_from([1e-5, 0.1, 0.5]))
def test_phantom_lands_on_chances_that_keep_every_action(seed, spherical, exploration):
    random = np.random.default_rng(seed)
    counts = np.r_[random.integers(0, 6, 3), 2]
    first_pair, owner = np.r_[0, counts.cumsum()], np.arange(4).repeat(counts)
    psi = 10 ** random.uniform(-2, 3) * random.normal(size=len(owner))
    if spherical:
        psi[first_pair[1:][counts > 0] - 1] = 0.0  # A state's last angle never moves.
    project(spherical, first_pair, psi, exploration)
    fill_probs(spherical, first_pair, psi, probs := np.empty(len(psi)))
    assert np.bincount(owner, probs) == pytest.approx(1.0 * (counts > 0))
    assert probs.min() > 0
    project(spherical, first_pair, again := psi.copy(), exploration)
    if spherical:
        assert again.tolist() == psi.tolist()
    else:
        # Lifting the small chances adds at most `exploration` to their sum.
        assert (again >= exploration / counts[owner] / (1 + exploration) - 1e-12).all()


@given(seed=SEEDS)
def test_with_no_exploration_angles_wrap_round_and_keep_their_chances(seed):
    psi, first_pair = np.r_[50 * np.random.default_rng(seed).normal(size=3), 0], np.array([0, 4])
    fill_probs(True, first_pair, psi, before := np.empty(4))
    project(True, first_pair, psi, 0.0)
    fill_probs(True, first_pair, psi, after := np.empty(4))
    assert after == pytest.approx(before) and ((psi >= 0) & (psi <= 2 * np.pi)).all()


@given(seed=SEEDS, gaps=st.booleans())
def test_a_position_goes_to_the_nearest_action_or_is_the_mean_of_those_around(seed, gaps):
    random = np.random.default_rng(seed)
    grid = random.permutation(np.argwhere(np.ones(random.integers(1, 5, 2))))
    grid = grid[: random.integers(1, len(grid) + 1)] if gaps else grid
    names = [f"{first} {second**2}" for first, second in grid]
    space = FiniteActions(names, np.array([0, len(grid)]), np.arange(len(grid)))
    position = random.uniform(-0.3, 1.3, (1, 2))
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in grid.T], 1)
    wanted = position[0].clip(0, 1) * ranks.max(0)
    distances = ((ranks - wanted.round()) ** 2).sum(1)
    assert distances[space.nearest(position).actions.item()] == distances.min()
    actions, probs = space.between(position)
    assert probs.min() >= 0 and probs.sum() == pytest.approx(1)
    assert gaps or probs[0] @ ranks[actions[0]] == pytest.approx(wanted)
