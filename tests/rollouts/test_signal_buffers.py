"""A table writes as many signals as it is given room for, so too much room reads past its end."""

from dataclasses import replace

import pytest

from rlrisk.compiled.kernel import kernel
from rlrisk.config.loading import load_config
from rlrisk.models.task import Task
from rlrisk.problems.simulator import STEP
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up


@kernel(STEP)
def pay_the_room(reals, ints, state, action, stream, signals):
    signals[0] = len(signals)
    return False


@pytest.mark.parametrize(
    "algorithm",
    [
        {"update": "per-step"},
        {"name": "spsa", "evaluation": "td", "trials": 0},
        {"name": "spsa", "trials": 0},
        {"trials": 0},
        {},
    ],
    ids=str,
)
def test_every_loop_gives_room_for_the_simulators_signals_alone(machine, algorithm):
    printed = algorithm == {"update": "per-step"}
    criterion = "average" if printed else {"name": "discounted", "gamma": 0}
    config = load_config(machine | {"algorithm": algorithm, "criterion": criterion})
    setup = set_up(config)
    simulator = replace(setup.problem.simulator, step=pay_the_room)
    task = Task(replace(setup.problem, simulator=simulator), setup.criterion)
    sampler = CompiledSampler(simulator, setup.criterion, setup.policy)
    training = make_method(replace(setup, task=task, sampler=sampler))
    assert training.update().mean == pytest.approx(1)
