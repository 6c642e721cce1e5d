"""`start_from`: a new run's first policy, from another run's."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats, minibatch_rows
from rlrisk.errors import RlriskError, warn
from rlrisk.models.distributions import Distribution, Gaussian
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.seen import concatenated
from rlrisk.optim.optimisers import STEADY_BETAS, adam
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.runs.code_record import edits, places_of
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.sameness import comparable
from rlrisk.runs.setup import Setup, open_run
from rlrisk.runs.tables import Listing

# Spread over each state's actions, since an action of probability 0 has no gradient.
EXPLORATION = 0.01
# Training's seeds use small keys.
IMITATION = 3000
ROUNDS, ROUND_STEPS, EPOCHS, MINIBATCHES, RATE = 4, 5000, 20, 16, 0.003
# Of a real action, whose bounds are at ±1. Imitating a rule would take it to 0.
LEAST_LOG_STD = -1.5


def start_from(setup: Setup) -> dict[str, Any] | None:
    """Set the policy to that of the run in `start_from`.

    Returns that run's state of training if it had the same problem, criterion and algorithm,
    and the problem's code is still what it was trained on.
    """
    path = Path(str(setup.config.start_from))
    try:
        source, checkpoint = open_run(RunDirectory(path))
    except RlriskError as error:
        raise RlriskError(f"start_from: {error}") from None
    if not (_copied(setup, source) or _by_names(setup, source, path) or _imitated(setup, source)):
        raise RlriskError(
            f"start_from: the policy of {path} does not fit this run. Use the same kind of policy "
            "on a problem with the same observations and actions, or remove start_from."
        )
    ours, theirs = (comparable(each.config) for each in (setup, source))
    same = all(ours[key] == theirs[key] for key in ("problem", "criterion"))
    # This run's modules are looked up last, so that they are the ones left in use.
    their_files, our_files = (places_of(each.config, ("problem",)) for each in (source, setup))
    if not same or ours["algorithm"]["name"] != theirs["algorithm"]["name"]:
        return None
    if edited := edits(checkpoint.get("code"), setup.config, ("problem",)):
        warn(f"start_from: {edited} is not as {path} had it, so only that run's policy is kept.")
        return None
    return checkpoint.get("training") if our_files == their_files else None


def _copied(setup: Setup, source: Setup) -> bool:
    """Take the parameters of a policy of the same form. A table goes by its names instead."""
    policy, other = setup.policy, source.policy
    if type(policy) is not type(other) or _is_table(setup):
        return False
    if isinstance(policy, NetworkPolicy) and isinstance(other, NetworkPolicy):
        if policy.spaces != other.spaces or policy.encoder.extras != other.encoder.extras:
            return False
        free = {"name", "box", "initial"}
        if setup.config.policy.model_dump(exclude=free) != source.config.policy.model_dump(
            exclude=free
        ):
            return False
    elif setup.config.problem.name != source.config.problem.name:
        return False
    if not isinstance(policy, LinearPolicy | NetworkPolicy) or isinstance(policy, RulePolicy):
        return False
    if policy.theta_array.shape != other.theta_array.shape:
        return False
    policy.load_state_dict(other.state_dict())
    return True


def _is_table(setup: Setup) -> bool:
    return setup.config.uses_table and setup.problem.model is not None


def _by_names(setup: Setup, source: Setup, path: Path) -> bool:
    model = setup.problem.model
    if not (model and _is_table(setup) and (listing := tables_of(source).listing())):
        return False
    pairs = [
        (model.states[s], model.actions[a])
        for s, a in zip(model.pair_state, model.pair_action, strict=True)
    ]
    known = np.stack([_probs_of(listing, stage, pairs) for stage in range(setup.criterion.stages)])
    if not known.any():
        return False
    if lacking := int(
        (np.bincount(model.pair_state, known[0])[np.unique(model.pair_state)] == 0).sum()
    ):
        warn(f"start_from: {path} has no action for {lacking:,} states, which begin uniform.")
    uniform = model.normalised(np.ones(model.pairs))
    probs = np.stack([model.normalised(row + EXPLORATION * uniform) for row in known])
    assert not isinstance(setup.policy, RulePolicy)
    setup.policy.set_table(probs)
    if isinstance(setup.policy, LinearPolicy) and (box := setup.config.policy.box):
        logits = setup.policy.theta_array
        logits[:] = np.clip(logits + sum(box) / 2 - logits.min() / 2, *box)
    return True


def _probs_of(listing: Listing, stage: int, pairs: list[tuple[str, str]]) -> Floats:
    """The listing's probability of each named pair. Its last stage serves any later ones."""
    stage = min(stage, len(listing.probs) - 1)
    rows = zip(listing.pair_state, listing.pair_action[stage], listing.probs[stage], strict=True)
    named = {(listing.states[state], listing.actions[action]): prob for state, action, prob in rows}
    return np.array([named.get(pair, 0.0) for pair in pairs])


def _imitated(setup: Setup, source: Setup) -> bool:
    """Fit a network to the other policy's actions, in the states that the network itself visits.

    This is DAgger (Ross, Gordon and Bagnell, 2011).
    """
    policy, sampler = setup.policy, setup.sampler
    if not (isinstance(policy, NetworkPolicy) and isinstance(sampler, NetworkSampler)):
        return False
    if (teacher := _teacher(policy, source)) is None:
        return False
    optimiser, spaces = adam(policy.trained_parameters(), RATE, STEADY_BETAS), policy.spaces
    length = min(setup.criterion.length() or ROUND_STEPS, ROUND_STEPS // 10)
    visits, answers = [], []
    for number in range(ROUNDS):
        seed, sampler.adapting = derive_seed(setup.config.seed, IMITATION, number), True
        batch, random = sampler.transitions(ROUND_STEPS, length, seed), np.random.default_rng(seed)
        visits.append(batch.choices)
        answers.append(teacher(batch.choices.raw_rows(), batch.choices.masks))
        seen, wanted = concatenated(visits), np.concatenate(answers)
        targets = torch.from_numpy(wanted).float().to(policy.device)
        for _ in range(EPOCHS):
            for some in minibatch_rows(len(wanted), MINIBATCHES, random):
                distribution = policy.distribution(seen.take(some))
                optimiser.zero_grad()
                _loss(distribution, targets[some]).backward()
                optimiser.step()
    optimiser.zero_grad()
    sampler.adapting = False
    if spaces.continuous:
        log_stds = np.maximum(wanted[0, spaces.heads :], LEAST_LOG_STD)
        policy.log_stds.detach().copy_(torch.from_numpy(log_stds))
    return True


def _teacher(policy: NetworkPolicy, source: Setup) -> Any:
    """The other policy's `behaviour`, as a function of this one's raw rows and masks."""
    if isinstance(other := source.policy, NetworkPolicy):
        behaviour = other.along_episodes if isinstance(other, RulePolicy) else other.behaviour
        return behaviour if other.spaces == policy.spaces else None
    if (table := tables_of(source).lookup()) is None or table.shape[1:] != policy.legal.shape:
        return None

    def look_up(rows: Floats, _: Any) -> Floats:
        stages = np.minimum(rows[:, -2], len(table) - 1).astype(np.int64)
        return table[stages, rows[:, 0].astype(np.int64), None]

    return look_up


def _loss(distribution: Distribution, targets: torch.Tensor) -> torch.Tensor:
    if isinstance(distribution, Gaussian):
        return torch.nn.functional.mse_loss(distribution.means, targets.chunk(2, 1)[0])
    log_probs, allowed = distribution.log_probs.permute(1, 2, 0), distribution.masks
    assert allowed is not None
    smoothed = (targets + EXPLORATION * allowed / allowed.sum(-1, keepdim=True)) * allowed
    return -(smoothed * log_probs.where(allowed, 0.0)).sum(-1).mean()
