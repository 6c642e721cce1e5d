"""A user's simulator is compiled once, and never served stale."""

import math
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.extending import register_jitable

import rlrisk
from rlrisk.compiled import snapshot
from rlrisk.problems.compiled import CompiledVectorEnv

# Each way in which the number N can reach a step's reward.
ROUTES = {
    "constant": ("", "N"),
    "global": ("value = N", "value"),
    "array": ("values = np.full(2000, 0); values[1000] = N", "values[1000]"),
    "tuple": ("pair = (0.5, (N, 'a'))", "pair[1][0]"),
    "helper": ("value = N\n@numba.njit\ndef inner(): return value", "inner()"),
    "default": ("@numba.njit\ndef inner(x=N): return x", "inner()"),
    "closure": ("inner = (lambda x: numba.njit(lambda: x))(N)", "inner()"),
    "module": ("other.value = N", "other.value"),
    "library": ("rounded = (math.floor, math.ceil)[N - 1]", "rounded(1.5)"),
    "local": ("", "[N for _ in range(2)][1]"),
}
# A snapshot cannot follow these.
UNCACHED = {
    "jitable": ("@register_jitable\ndef inner(): return N", "inner()"),
    "large": ("values = np.full(200_000, N)", "values[7]"),
    "passed": ("other.value = N\n@numba.njit\ndef inner(m): return m.value", "inner(other)"),
    "recursive": ("@numba.njit\ndef inner(k): return N if k == 0 else inner(k - 1)", "inner(2)"),
}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def step_of(route, number):
    names = {"np": np, "math": math, "numba": numba, "register_jitable": register_jitable}
    names |= {"__name__": __name__, "other": ModuleType("other")}
    text = "{}\ndef step(p, s, a, r, c): return 1.0 * {}, False".format(*route)
    exec(text.replace("N", str(number)), names)
    return names["step"]


def reward_and_hits(step):
    simulator = rlrisk.CompiledSimulator(lambda p, s, r: None, step, state_size=1, actions=2)
    stepped = CompiledVectorEnv(simulator, 1).step(np.arange(1), np.zeros((1, 1), int))
    return stepped.signals[0, 0], sum(simulator._loops[1].jitted.stats.cache_hits.values())


@pytest.mark.quick_sample("array", "helper")
@pytest.mark.parametrize("name", ROUTES)
def test_an_edit_is_noticed_and_the_same_code_is_not_compiled_again(name):
    found = [reward_and_hits(step_of(ROUTES[name], number)) for number in (1, 2, 1)]
    assert found == [(1, 0), (2, 0), (1, 1)]


@pytest.mark.quick_sample("jitable")
@pytest.mark.parametrize("name", UNCACHED)
def test_what_cannot_be_hashed_is_compiled_every_time(name):
    found = [reward_and_hits(step_of(UNCACHED[name], number)) for number in (1, 2)]
    assert found == [(1, 0), (2, 0)]


@pytest.mark.quick_sample()
def test_a_helper_compiled_before_an_edit_does_not_reach_the_cache():
    step = step_of(ROUTES["helper"], 1)
    assert step.__globals__["inner"]() == 1
    step.__globals__["value"] = 2
    assert reward_and_hits(step) == (2, 0)
    assert reward_and_hits(step_of(ROUTES["helper"], 2)) == (2, 1)


def test_only_the_newest_files_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "MOST_FILES", 1)
    for number in (1, 2):
        reward_and_hits(step_of(ROUTES["constant"], number))
    assert len(list(tmp_path.rglob("*.nb?"))) == 3
