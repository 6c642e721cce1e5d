"""Gymnasium ids for the built-in problems."""

from collections.abc import Iterable

import gymnasium

# Most of them never end, and other libraries expect episodes.
TIME_LIMIT = 1000


def register_problems(names: Iterable[str]) -> None:
    for name in names:
        identifier = f"rlrisk/{name.title().replace('-', '')}-v0"
        if identifier not in gymnasium.registry:
            gymnasium.register(
                identifier,
                entry_point="rlrisk.runs.gymnasium_face:BuiltInEnv",
                max_episode_steps=TIME_LIMIT,
                kwargs={"name": name},
            )
