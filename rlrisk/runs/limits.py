"""The refusal of a run that could not be held in memory."""

from typing import NamedTuple

import psutil

from rlrisk.errors import RlriskError
from rlrisk.estimators.perturbations import SIDES
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import BATCH_BYTES
from rlrisk.runs.setup import Setup
from rlrisk.settings.algorithms import PerturbationSettings, ScoreSettings

MOST_UPDATE_BYTES = 16_000_000_000


class Need(NamedTuple):
    size: int
    cause: str
    cure: str


def check_update_fits(setup: Setup) -> None:
    """Refuse what is sure to be too large for memory, and name the setting that makes it so."""
    update = _need_of_update(setup)
    _check(update, MOST_UPDATE_BYTES, "the limit is")
    for need in (_need_of_stages(setup), update):
        _check(need, *_available())


def _check(need: Need | None, room: int, ceiling: str) -> None:
    if need and need.size > room:
        needed, allowed = _in_gigabytes(need.size, room)
        raise RlriskError(
            f"{need.cause} would take at least {needed} GB of memory, and {ceiling} {allowed} GB. "
            f"{need.cure}."
        )


def _available() -> tuple[int, str]:
    ceilings = [(psutil.virtual_memory().total, "this machine has")]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            left = cap - process.memory_info().vms
            ceilings.append((left, "the cap on this process (ulimit -v) leaves"))
    return min(ceilings)


def _need_of_stages(setup: Setup) -> Need | None:
    """A table's exact statistics hold two numbers for each outcome at each stage."""
    model, stages = setup.problem.model, setup.criterion.stages
    if not model or stages == 1 or setup.config.policy.accumulated:
        return None
    outcomes = len(model.probability)
    return Need(
        8 * 2 * stages * outcomes,
        f"A horizon of {stages:,} stages, with {outcomes:,} outcomes in each,",
        "Shorten criterion.horizon, or use criterion average or discounted",
    )


def _need_of_update(setup: Setup) -> Need | None:
    """Batches shrink to BATCH_BYTES by themselves, but never below what the settings fix."""
    settings, criterion, sampler = setup.config.algorithm, setup.criterion, setup.sampler
    if isinstance(settings, PerturbationSettings):
        policies = len(SIDES[settings.form]) * (settings.perturbations or 1)
        parameters, trajectories = setup.policy.theta_array.size, settings.trajectories or 1
        return Need(
            8 * policies * (2 * parameters + 4 * trajectories),
            f"One update, with {policies:,} perturbed policies of {parameters:,} parameters and "
            f"{trajectories:,} trajectories each,",
            "Lower algorithm.perturbations or algorithm.trajectories",
        )
    if isinstance(settings, ScoreSettings):
        length, cure = criterion.length(), "Use algorithm spsa"
        if key := criterion.length_key:
            cure = f"Shorten trajectories with a lower criterion.{key}, or use algorithm spsa"
        if isinstance(sampler, NetworkSampler):
            spaces = sampler.policy.spaces
            inputs, actions = sampler.policy.encoder.width, spaces.heads * max(spaces.slots, 1)
            step = f"{actions:,} actions and an input of width {inputs:,}"
        else:
            simulator = setup.task.simulator
            step = f"the features of {simulator.heads * simulator.slots:,} actions"
        return Need(
            2 * length * BATCH_BYTES // sampler.largest_batch,
            f"One update, of two trajectories of up to {length:,} steps with {step} in each step,",
            cure,
        )
    return None


def _in_gigabytes(larger: int, smaller: int) -> tuple[str, str]:
    """Write two sizes with as many decimals as tell them apart."""
    for decimals in range(1, 10):
        first, second = (f"{size / 1e9:,.{decimals}f}" for size in (larger, smaller))
        if first != second:
            break
    return first.rstrip("0").rstrip("."), second.rstrip("0").rstrip(".")
