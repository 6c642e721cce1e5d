"""Every algorithm, killed at random moments and starved of space, against an unbroken run."""

import argparse
import random
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import rlrisk
from benchmarks.breaking import limit_file_size, outcome, start_training
from benchmarks.random_models import random_model, write_model
from rlrisk.cli import BAD_INPUT
from rlrisk.config.schema import KINDS

KILLS = 20
LIMITED = {"criterion": "average", "objective": {"name": "variance-constrained", "bound": 1}}
AVERAGE, DISCOUNTED, EPISODIC = (
    {"criterion": name} for name in ("average", "discounted", "episodic")
)
STAGED = {"criterion": {"name": "finite-horizon", "horizon": 3}}
SETTINGS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("actor-critic", "ppo", "spsa", "sf-newton", "exact", "fixed", "sac"), LIMITED),
    "model-based": LIMITED,
    **dict.fromkeys(("sf", "spsa-newton"), LIMITED | DISCOUNTED),
    **dict.fromkeys(("phantom", "relative-q", "r-smart"), AVERAGE),
    **dict.fromkeys(("regenerative", "every-update", "two-timescale"), EPISODIC),
    **dict.fromkeys(("aca", "p-aca", "dpafa", "rpafa", "samw", "pla"), STAGED),
    **dict.fromkeys(("q-learning", "sarsa", "q-p-learning"), DISCOUNTED),
    **dict.fromkeys(("tabular-actor-critic", "evolutionary-pi"), DISCOUNTED),
}
LAKE = {"problem": {"name": "gymnasium", "id": "FrozenLake-v1"}, "algorithm": "model-based"}
# With a limit on risk, the episodes that the time limit cuts make `ppo` take over.
ON_ENVIRONMENTS = {
    "model-based, lake": LAKE | DISCOUNTED,
    "model-based, timed lake": LAKE | EPISODIC | {"objective": LIMITED["objective"]},
}


def config_for(algorithm: str, steps: int, folder: Path) -> dict[str, Any]:
    if algorithm in ON_ENVIRONMENTS:
        return ON_ENVIRONMENTS[algorithm] | {"steps": steps}
    settings = SETTINGS[algorithm]
    model = random_model(2, 3, 3, ending=0.2 * (settings["criterion"] == "episodic"))
    problem = {"name": "tabular", "path": write_model(model, folder / "random.csv")}
    keys: dict[str, Any] = {"replay": 0.02} if algorithm == "sac" else {}
    if algorithm == "fixed":
        keys["rule"] = str(rule := folder / "rule.csv")
        rows = (f"{state},{model.actions[0]}\n" for state in model.states)
        rule.write_text("state,action\n" + "".join(rows))
    return {"problem": problem, "algorithm": {"name": algorithm} | keys, "steps": steps} | settings


def killed_runs(config: dict[str, Any], folder: Path, seconds: float) -> list[Path]:
    """Runs that took KILLS kills between them. Each is killed and resumed until it finishes."""
    moments, runs, kills = random.Random(0), [folder / "killed-0"], 0
    while kills < KILLS:
        child = start_training(config, runs[-1])
        child.join(moments.uniform(0, seconds * 0.6))
        child.kill()
        child.join()
        assert child.exitcode is not None and child.exitcode <= 0, "resuming failed"
        if (runs[-1] / "summary.json").exists():
            runs.append(folder / f"killed-{len(runs)}")
        else:
            kills += 1
    return runs


def starved_run(config: dict[str, Any], folder: Path, whole: Path) -> Path:
    """There is room for half of the largest file."""
    room = max(file.stat().st_size for file in whole.iterdir()) // 2
    child = start_training(config, folder / "starved", partial(limit_file_size, room))
    child.join()
    assert child.exitcode == BAD_INPUT, "no write failed, or not with a clear message"
    return folder / "starved"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=[*KINDS["algorithm"], *ON_ENVIRONMENTS])
    parser.add_argument("--steps", type=int, default=50_000)
    arguments, differing = parser.parse_args(), 0
    for algorithm in arguments.algorithms:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            config = config_for(algorithm, arguments.steps, folder)
            whole = rlrisk.train(config, folder / "whole").path
            began = time.perf_counter()
            start_training(config, folder / "again").join()
            seconds = time.perf_counter() - began
            cases = {
                "same seed": [folder / "again"],
                f"{KILLS} kills": killed_runs(config, folder, seconds),
                "no space": [starved_run(config, folder, whole)],
            }
            expected, verdicts = outcome(whole), []
            for case, runs in cases.items():
                ends = [outcome(rlrisk.train(config, run, resume=True).path) for run in runs]
                faults = {key for end in ends for key in expected if end[key] != expected[key]}
                verdicts.append(f"{case}: {'DIFFERENT ' + str(faults) if faults else 'identical'}")
                differing += bool(faults)
            print(f"{algorithm:24} {', '.join(verdicts)}", flush=True)
    raise SystemExit(differing > 0)


if __name__ == "__main__":
    main()
