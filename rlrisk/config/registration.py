"""Gymnasium ids for the built-in problems."""

import gymnasium

from rlrisk.config.schema import KINDS
from rlrisk.domains.changing.settings import ChangingSettings
from rlrisk.settings.environments import OwnProblemSettings

# Most of them never end, and other libraries expect episodes.
TIME_LIMIT = 1000


def register_problems() -> None:
    for name, kind in KINDS["problem"].items():
        identifier = f"rlrisk/{name.title().replace('-', '')}-v0"
        # Only `phantom` can make a model change as the steps go by.
        if (
            not issubclass(kind, OwnProblemSettings | ChangingSettings)
            and identifier not in gymnasium.registry
        ):
            gymnasium.register(
                identifier,
                entry_point="rlrisk.runs.gymnasium_face:BuiltInEnv",
                max_episode_steps=TIME_LIMIT,
                kwargs={"name": name},
            )
