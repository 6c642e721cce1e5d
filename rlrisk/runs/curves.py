"""Learning curves, for TensorBoard and for the report."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from rlrisk.algorithms.method import Update
from rlrisk.arrays import Floats
from rlrisk.compiled.notice import working_seconds
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Constraint
from rlrisk.runs.events import EventLog

POINTS = 200
THETA_TAGS = [f"theta/{number}" for number in range(16)]


def _curve(limit: Constraint) -> str:
    return f"constraint/{limit.label}" if limit.name else limit.quantity


def _level(limit: Constraint) -> str:
    """The tag of the level line at the limit's bound."""
    return "target" if limit.quantity == "mean" else f"bound/{limit.label}".removesuffix("/")


class Curves:
    """Updates are averaged into about POINTS points a run, however many there are."""

    def __init__(
        self,
        folder: Path,
        budget: int,
        goal: Goal,
        saved: dict[str, Any] | None,
    ) -> None:
        self.interval, self.sign = max(budget // POINTS, 1), goal.sign
        self.limits, self.tail = goal.objective().constraints, goal.risk
        self.history: list[list[float]] = saved["history"] if saved else []
        self.logged = saved["logged"] if saved else 0
        self.log = EventLog(folder, self.logged)
        if not self.logged:
            charts = {_curve(each): [_curve(each), _level(each)] for each in self.limits}
            self.log.describe((folder / "config.yaml").read_text(encoding="utf-8"), charts)
        self.pending: dict[str, list[float]] = defaultdict(list, (saved or {}).get("pending", {}))
        self.pending_steps, self.since = 0, working_seconds()

    def add(self, update: Update) -> None:
        moments = {"mean": self.sign * update.mean, "variance": update.variance}
        if self.tail and update.extras:
            sign = self.sign if self.tail.is_reward else 1
            moments[self.tail.name] = sign * update.extras[-1]
        for limit in self.limits if update.extras else ():
            if limit.is_on_cost:
                moments[_curve(limit)] = update.statistics[limit.place]
        for tag, value in {**moments, **update.curves}.items():
            self.pending[tag].append(float(value))
        self.pending_steps += update.steps

    def due(self, steps: int) -> bool:
        return steps // self.interval > self.logged // self.interval

    def write(self, steps: int, theta: Floats) -> dict[str, float]:
        now = working_seconds()
        point = {tag: float(sum(values) / len(values)) for tag, values in self.pending.items()}
        point["steps_per_second"] = self.pending_steps / (now - self.since)
        point["theta/rms"] = float(np.sqrt(np.mean(theta**2)))
        point |= zip(THETA_TAGS, theta.flat[: len(THETA_TAGS)].tolist(), strict=False)
        for limit in self.limits:
            point[_level(limit)] = self.sign * limit.bound if limit.is_floor else limit.bound
        self.log.add(steps, point)
        self.history.append([steps, point.get("mean", np.nan), point.get("variance", np.nan)])
        self.pending.clear()
        self.logged, self.pending_steps, self.since = steps, 0, now
        return point

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "logged": self.logged, "pending": dict(self.pending)}
