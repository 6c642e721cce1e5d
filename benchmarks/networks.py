"""The defaults for networks on problems that others wrote, each beside its reference."""

import argparse
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import yaml

import rlrisk
from benchmarks.simulators import GuardedMaze, Hedging, LostSales, SpeedLimit
from rlrisk.config.loading import load_config
from rlrisk.domains.hedging.delta import delta_policy
from rlrisk.domains.hedging.settings import HedgingSettings
from rlrisk.objectives.tails import Tail
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.setup import set_up

Config = dict[str, Any]
# About the variance of delta hedging, and a tail somewhat better than its own.
HEDGING_VARIANCE, HEDGING_CVAR = 1400.0, 180.0


class Study(NamedTuple):
    config: Config
    reference: str | Callable[[], str]
    score: Callable[[dict[str, Any]], float] = lambda summary: summary["mean"]
    worst: Callable[..., float] = min
    fresh_steps: int = 0
    """Those of a further evaluation, where the summary's are too few to tell the gap."""


def gym(source: Any, steps: float, criterion: str = "episodic", **kwargs: Any) -> Config:
    key = "id" if isinstance(source, str) else "factory"
    problem = {"name": "gymnasium", key: source, "kwargs": kwargs}
    return {"problem": problem, "criterion": criterion, "steps": steps}


def cost(summary: dict[str, Any]) -> float:
    return summary["mean"] * (1 if summary["quantity"] == "cost" else -1)


def cost_and_risk(summary: dict[str, Any]) -> float:
    return cost(summary) + 1.5 * summary["variance"] ** 0.5


def best_band(variance: float = np.inf, cvar: float = np.inf) -> str:
    """The cheapest band round delta whose estimates are inside the limits, with no margin."""
    setup = set_up(load_config({"problem": "hedging", "criterion": "episodic"}))
    tail, inside = Tail(0.05), []
    for band in np.arange(0, 0.4, 0.01).tolist():
        policy = delta_policy(HedgingSettings(), setup.task, band)
        sampler = NetworkSampler(setup.task.environment, setup.criterion, policy)
        found = measure(sampler, policy.theta_array, 600_000, 0).outcomes.terms(tail).mean(1)
        if found[1] <= variance and -found[2] <= cvar:
            inside.append(f"the best band, ±{band:.2f}, costs {-found[0]:.1f}")
    return inside[-1] if inside else "no band round delta meets the limit"


def hedging(objective: Config, reference: Any, score: Any = cost) -> dict[str, Study]:
    """As a Gymnasium environment, which pays rewards, and built in, where it pays costs."""
    signed = objective | ({"bound": -objective["bound"]} if "level" in objective else {})
    built_in = {"problem": "hedging", "criterion": "episodic", "objective": objective}
    configs = {"": gym(Hedging, 3e6) | {"objective": signed}, "-built-in": built_in}
    name = "hedging-" + objective["name"].removesuffix("-constrained")
    return {name + form: Study(each, reference, score, max) for form, each in configs.items()}


def lost_sales(lead_time: int, penalty: float) -> Study:
    config = gym(LostSales, 3e6, "average", lead_time=lead_time, penalty=penalty)
    optimum = LostSales(lead_time, penalty).optimum
    return Study(config, lambda: f"optimum {optimum():.4f}", cost, max, fresh_steps=1_000_000)


def maze(listed: bool) -> Study:
    limit = {"name": "cvar-constrained", "bound": -6, "level": 0.05}
    return Study(gym(GuardedMaze, 1e6, listed=listed) | {"objective": limit}, "optimum 2.31")


STUDIES = {
    **hedging({"name": "mean-std", "weight": 1.5}, "delta hedging 164.2", cost_and_risk),
    **hedging(
        {"name": "variance-constrained", "bound": HEDGING_VARIANCE},
        lambda: best_band(variance=HEDGING_VARIANCE),
    ),
    **hedging(
        {"name": "cvar-constrained", "bound": HEDGING_CVAR, "level": 0.05},
        lambda: best_band(cvar=HEDGING_CVAR),
    ),
    "lost-sales": lost_sales(4, 4),
    "lost-sales-2-9": lost_sales(2, 9),
    "lost-sales-3-19": lost_sales(3, 19),
    "maze": maze(listed=True),
    "maze-box": maze(listed=False),
    "cartpole": Study(gym("CartPole-v1", 3e5), "solved at 475"),
    "pendulum": Study(gym("Pendulum-v1", 1e6), "solved at about -250"),
    "frozen-lake": Study(gym("FrozenLake-v1", 1e6), "optimum 0.744"),
    "lunar-lander": Study(gym("LunarLander-v3", 1e6), "Stable-Baselines3's zoo, on v2: 242"),
    "hopper": Study(gym("Hopper-v4", 1e6), "CleanRL: 2383"),
    "hopper-limited": Study(
        gym(SpeedLimit, 3e6) | {"constraints": {"cost": 25}}, "OmniSafe's best at 1e7 steps: 1716"
    ),
    # No default was chosen on these three.
    "acrobot": Study(gym("Acrobot-v1", 5e5), "Gymnasium's threshold: -100"),
    "walker": Study(gym("Walker2d-v4", 1e6), "CleanRL: 2288"),
    "half-cheetah": Study(gym("HalfCheetah-v4", 1e6), "CleanRL: 1443"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--set", nargs="*", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    pairs = (each.split("=", 1) for each in arguments.set)
    overrides = {key: yaml.safe_load(value) for key, value in pairs}
    for name in arguments.studies:
        study, scores = STUDIES[name], []
        for seed in arguments.seeds:
            began = time.process_time()
            with tempfile.TemporaryDirectory() as folder:
                run = rlrisk.train(study.config, folder, overrides=overrides | {"seed": seed})
                found = run.summary
                if study.fresh_steps:
                    (found,) = rlrisk.evaluate([run], steps=study.fresh_steps)
            scores.append(study.score(found))
            print(
                f"{name} seed {seed}: {scores[-1]:.5g} (mean {found['mean']:.5g}, variance "
                f"{found['variance']:.5g}, CVaR {found['cvar']:.5g}), verdict {found['verdict']}, "
                f"{time.process_time() - began:.0f} s",
                flush=True,
            )
        reference = study.reference if isinstance(study.reference, str) else study.reference()
        print(
            f"{name}: median {np.median(scores):.5g}, worst {study.worst(scores):.5g}; {reference}"
        )


if __name__ == "__main__":
    main()
