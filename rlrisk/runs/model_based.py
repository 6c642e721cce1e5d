"""From settings to the method `model-based`."""

from rlrisk.runs.setup import Setup
from rlrisk.settings.model_based import ModelBasedSettings

STEPS_A_PAIR = 5000


def grow_default_steps(setup: Setup) -> None:
    """Give a large table more steps. Its size is not known when the config's defaults are set."""
    if isinstance(setup.config.algorithm, ModelBasedSettings) and setup.config.steps:
        pairs = setup.task.simulator.policy_shape[0]
        setup.config.steps = max(setup.config.steps, STEPS_A_PAIR * pairs)
