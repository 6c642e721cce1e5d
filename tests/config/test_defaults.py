from operator import attrgetter

import pytest

from rlrisk.config.defaults import resolve_defaults
from rlrisk.config.loading import load_config, read_config
from rlrisk.config.schema import Config
from rlrisk.settings.registry import KINDS

SHARPE = {"criterion": "episodic", "objective": "sharpe"}
PARKING = {"problem": "parking"} | SHARPE
PER_STEP = PARKING | {"criterion": "average", "algorithm": {"update": "per-step"}}
TABLE = {"problem": {"name": "parking", "features": "table"}} | SHARPE
UNPOOLED = TABLE | {"algorithm": {"trials": 0}}
PRICES = {"problem": {"name": "portfolio", "path": "a.csv"}, "criterion": "average"}


def unresolved(given):
    return Config.model_validate(read_config(given).data)


def source_of(key, config):
    """Who gives a key its value: user, preset, problem, algorithm, general or class."""
    parents, _, last = key.rpartition(".")
    given = (attrgetter(parents)(config) if parents else config).model_fields_set
    sources = resolve_defaults(config.model_copy(deep=True))
    return sources.get(key, "user" if last in given else "class")


@pytest.mark.parametrize(
    ("given", "key", "value", "source"),
    [
        (PER_STEP | {"algorithm": {"update": "per-step", "check": 0.1}}, "check", 0.1, "user"),
        (PER_STEP, "check", 0.0, "preset"),
        (PARKING, "check", 0.4, "problem"),
        (TABLE, "check", 0.6, "algorithm"),
        (UNPOOLED, "check", 0.3, "algorithm"),
        (UNPOOLED | {"objective": "mean"}, "check", 0.2, "class"),
        (PRICES | {"algorithm": "ppo", "policy": "mlp"}, "trace", 0.97, "problem"),
        (
            PRICES | {"algorithm": {"name": "ppo", "trace": None}, "policy": "mlp"},
            "trace",
            0.9,
            "algorithm",
        ),
    ],
)
def test_the_first_to_give_a_value_wins(given, key, value, source):
    assert getattr(load_config(given).algorithm, key) == value
    assert source_of(f"algorithm.{key}", unresolved(given)) == source


@pytest.mark.parametrize(
    ("given", "steps", "source"),
    [
        (PARKING | {"steps": 50}, 50, "user"),
        (PARKING | {"steps": None}, 100_000_000, "problem"),
        (UNPOOLED, 150_000_000, "algorithm"),
        (TABLE | {"objective": "mean"}, 10_000_000, "general"),
    ],
)
def test_a_later_default_sees_the_earlier_ones(given, steps, source):
    config = load_config(given)
    assert (config.steps, config.checkpoint_every) == (steps, steps // 10)
    assert source_of("steps", unresolved(given)) == source


@pytest.mark.parametrize("algorithm", KINDS["algorithm"])
def test_asking_for_defaults_changes_nothing(algorithm):
    required = {"rule": "rule.csv"} if algorithm == "fixed" else {}
    config = unresolved(PARKING | {"algorithm": {"name": algorithm} | required})
    before = config.model_dump()
    assert config.problem.defaults(config.traits)
    config.algorithm.defaults(config.traits)
    source_of("steps", config)
    assert config.model_dump() == before
