import signal

import pytest

import rlrisk
from benchmarks.breaking import outcome
from benchmarks.resuming import SETTINGS, config_for
from rlrisk.config.schema import KINDS
from rlrisk.runs import curves
from rlrisk.runs.curves import Curves

STEPS = 12_000


def stopping_after(count):
    """In place of Curves.add, which sees every update."""
    seen = []

    def add(self, update, *others, real=Curves.add):
        real(self, update, *others)
        seen.append(update)
        if len(seen) == count:
            signal.raise_signal(signal.SIGTERM)

    return add, seen


@pytest.mark.parametrize("algorithm", KINDS["algorithm"])
@pytest.mark.quick_sample("model-based", "actor-critic", "ppo", "spsa]", "exact")
def test_it_repeats_resumes_and_extends(algorithm, tmp_path, monkeypatch):
    assert algorithm in SETTINGS, "give the new algorithm a row in benchmarks/resuming.py"
    # Several updates to a point, so that a stop falls between two.
    monkeypatch.setattr(curves, "POINTS", 7)
    config = config_for(algorithm, STEPS, tmp_path) | {"checkpoint_every": 10 * STEPS}

    def train(name, stop_after=None, **changes):
        add, seen = stopping_after(stop_after)
        with monkeypatch.context() as patch:
            patch.setattr(Curves, "add", add)
            rlrisk.train(config | changes, tmp_path / name, resume=True)
        return outcome(tmp_path / name), len(seen)

    whole, updates = train("whole")
    learns = algorithm not in ("exact", "fixed")
    assert updates >= 3 * learns
    # Starting afresh, so that it also shows that the seed decides everything.
    for _ in range(2 * learns):
        with pytest.raises(KeyboardInterrupt, match="Stopped and saved"):
            train("broken", stop_after=updates // 3)
    assert train("broken") == (whole, updates - 2 * (updates // 3))

    longer, _ = train("whole", steps=1.5 * STEPS)
    assert longer["steps"] == pytest.approx(1.5 * STEPS * learns, rel=0.1)
    assert longer["logged"] == sorted({*whole["logged"], *longer["logged"]})
    assert outcome(tmp_path / "whole" / f"steps-{STEPS}")["parameters"] == whole["parameters"]
