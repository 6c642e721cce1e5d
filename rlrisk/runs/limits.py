"""The refusal of an update that could not be held in memory."""

from rlrisk.errors import RlriskError
from rlrisk.estimators.perturbations import SIDES
from rlrisk.rollouts.sampler import BATCH_BYTES
from rlrisk.runs.setup import Setup
from rlrisk.settings.algorithms import PerturbationSettings, ScoreSettings

MOST_UPDATE_BYTES = 16_000_000_000


def check_update_fits(setup: Setup) -> None:
    """Refuse an update too large for memory.

    Batches shrink to BATCH_BYTES by themselves, but never below what the settings fix.
    """
    settings = setup.config.algorithm
    if isinstance(settings, PerturbationSettings):
        parameters = setup.policy.theta_array.size
        policies = len(SIDES[settings.form]) * (settings.perturbations or 1)
        size = 8 * policies * (2 * parameters + 4 * (settings.trajectories or 1))
        cure = "Lower algorithm.perturbations or algorithm.trajectories"
    elif isinstance(settings, ScoreSettings):
        size = 2 * setup.criterion.length() * BATCH_BYTES // setup.sampler.largest_batch
        cure = "Shorten trajectories (criterion.gamma, horizon or max_steps), or use spsa"
    else:
        return
    if size > MOST_UPDATE_BYTES:
        raise RlriskError(
            f"One update would take {size / 1e9:,.0f} GB of memory, and the limit is "
            f"{MOST_UPDATE_BYTES / 1e9:.0f} GB. {cure}."
        )
