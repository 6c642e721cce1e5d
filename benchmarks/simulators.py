"""Problems that others wrote, as plain Gymnasium environments, with their reference values."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from scipy import special, stats

Step = tuple[Any, float, bool, bool, dict[str, Any]]


class Hedging(gymnasium.Env[Any, Any]):
    """Cao, Chen, Hull and Poulos's short call. Rewards are in percent of the option's price."""

    observation_space = spaces.Box(0, np.inf, (3,), np.float64)
    action_space = spaces.Box(0, 1, (1,), np.float64)
    STRIKE, DAYS, DRIFT, VOLATILITY, COST = 100.0, 20, 0.05, 0.2, 0.01

    def call(self, price: float, days: int) -> float:
        if not days:
            return max(price - self.STRIKE, 0.0)
        std = self.VOLATILITY * math.sqrt(days / 250)
        upper = math.log(price / self.STRIKE) / std + std / 2
        below = (math.erfc(-each / math.sqrt(2)) / 2 for each in (upper, upper - std))
        return price * next(below) - self.STRIKE * next(below)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.STRIKE, 0.0, self.DAYS
        self.premium = self.marked = self.call(self.STRIKE, self.DAYS)
        return np.array(self.state), {}

    def step(self, action: Any) -> Step:
        (price, held, days), holding, marked = self.state, float(action[0]), self.marked
        shock = self.VOLATILITY / math.sqrt(250) * self.np_random.normal()
        moved = price * math.exp((self.DRIFT - self.VOLATILITY**2 / 2) / 250 + shock)
        self.state, self.marked = (moved, holding, days - 1), self.call(moved, days - 1)
        traded = price * abs(holding - held) + (days == 1) * moved * holding
        gain = holding * (moved - price) - self.marked + marked - self.COST * traded
        return np.array(self.state), 100 * gain / self.premium, days == 1, False, {}


class BatchedHedging(VectorEnv[Any, Any, Any]):
    """`Hedging` on arrays. All copies begin and end together."""

    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012
    single_observation_space = Hedging.observation_space
    single_action_space = Hedging.action_space

    def __init__(self, num_envs: int) -> None:
        self.num_envs, self.premium = num_envs, Hedging().call(Hedging.STRIKE, Hedging.DAYS)

    def call(self, prices: Any, days: int) -> Any:
        if not days:
            return np.maximum(prices - Hedging.STRIKE, 0.0)
        std = Hedging.VOLATILITY * math.sqrt(days / 250)
        upper = np.log(prices / Hedging.STRIKE) / std + std / 2
        return prices * special.ndtr(upper) - Hedging.STRIKE * special.ndtr(upper - std)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = np.tile([Hedging.STRIKE, 0.0, Hedging.DAYS], (self.num_envs, 1))
        self.marked = self.premium
        return self.state, {}

    def step(self, actions: Any) -> Any:
        (prices, held, left), holdings, marked = self.state.T, actions[:, 0], self.marked
        days, volatility = int(left[0]), Hedging.VOLATILITY
        shocks = volatility / math.sqrt(250) * self.np_random.normal(size=self.num_envs)
        moved = prices * np.exp((Hedging.DRIFT - volatility**2 / 2) / 250 + shocks)
        self.state = np.column_stack([moved, holdings, left - 1])
        self.marked = self.call(moved, days - 1)
        traded = prices * np.abs(holdings - held) + (days == 1) * moved * holdings
        gains = holdings * (moved - prices) - self.marked + marked - Hedging.COST * traded
        over, info = np.full(self.num_envs, days == 1), {}
        if days == 1:
            info["final_obs"] = self.state
            self.reset()
        return self.state, 100 * gains / self.premium, over, np.zeros_like(over), info


class LostSales(gymnasium.Env[Any, Any]):
    """Zipkin's inventory. The state is the stock after arrival, then the orders on their way."""

    DEMAND, LARGEST_ORDER = 5.0, 12
    action_space = spaces.Discrete(LARGEST_ORDER + 1)

    def __init__(self, lead_time: int = 4, penalty: float = 4.0) -> None:
        self.lead_time, self.penalty = lead_time, penalty
        self.observation_space = spaces.Box(0, np.inf, (lead_time,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = [0.0] * self.lead_time
        return np.array(self.state), {}

    def step(self, action: Any) -> Step:
        left = self.state[0] - self.np_random.poisson(self.DEMAND)
        self.state = [*self.state[1:], float(action)]
        self.state[0] += max(left, 0.0)
        return np.array(self.state), min(-left, self.penalty * left), False, False, {}

    def optimum(self, most_stock: int = 45) -> float:
        """The least average cost, by relative value iteration. Stock above the most is lost."""
        stock, orders = np.arange(most_stock + 1), np.arange(self.LARGEST_ORDER + 1)
        left = stats.poisson.pmf(stock[:, None] - stock, self.DEMAND)
        left[:, 0] += 1 - left.sum(1)
        held = left @ stock
        costs = held + self.penalty * (self.DEMAND - stock + held)
        arrived = np.minimum(stock[:, None] + orders, most_stock)
        values = np.zeros((len(stock), *[len(orders)] * (self.lead_time - 1)))
        while True:
            best = np.tensordot(left, values[arrived], 1).min(-1)
            change = (best.T + costs).T - values
            if np.ptp(change) < 1e-6:
                return float(change.mean())
            values += 0.8 * change


class GuardedMaze(gymnasium.Env[Any, Any]):
    """After Greenberg and others: a corridor round a block, whose short way may be guarded."""

    ROWS, COLUMNS, PRIZE, GUARDED, FINE, LONGEST = 6, 5, 16.0, 0.2, 32.0, 160
    MOVES = (1, 0), (-1, 0), (0, 1), (0, -1)
    action_space = spaces.Discrete(len(MOVES))

    def __init__(self, listed: bool = True) -> None:
        self.listed = listed
        box = spaces.Box(0, self.ROWS, (2,), np.float64)
        self.observation_space = spaces.Discrete(self.ROWS * self.COLUMNS) if listed else box

    def seen(self) -> Any:
        row, column = self.cell
        return row * self.COLUMNS + column if self.listed else np.array(self.cell, np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.cell, self.time = (0, 0), 0
        self.guarded = self.np_random.random() < self.GUARDED
        return self.seen(), {}

    def step(self, action: Any) -> Step:
        row, column = (sum(pair) for pair in zip(self.cell, self.MOVES[action], strict=True))
        inside = 0 <= row < self.ROWS and 0 <= column < self.COLUMNS
        if inside and (row in (0, self.ROWS - 1) or column in (0, self.COLUMNS - 1)):
            self.cell = row, column
        self.time += 1
        arrived = self.cell == (0, self.COLUMNS - 1)
        reward = self.PRIZE * arrived - 1
        if self.guarded and self.cell == (0, self.COLUMNS // 2):
            self.guarded, reward = False, reward - self.np_random.exponential(self.FINE)
        return self.seen(), reward, arrived, self.time >= self.LONGEST, {}


class SpeedLimit(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Safety-Gymnasium's Hopper, whose `info["cost"]` is 1 above a speed."""

    def __init__(self) -> None:
        super().__init__(gymnasium.make("Hopper-v4"))

    def step(self, action: Any) -> Step:
        observation, reward, ended, cut, info = self.env.step(action)
        cost = float(info["x_velocity"] > 0.7402)
        return observation, float(reward), ended, cut, info | {"cost": cost}
