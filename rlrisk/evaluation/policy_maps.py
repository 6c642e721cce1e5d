"""Policies that no table of states can show: those that see the total so far, and networks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from rlrisk.arrays import Floats, Ints
from rlrisk.evaluation.plots import COLOURS, colour, legend_below
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.readers.names import as_numbers
from rlrisk.runs.parts import Setup
from rlrisk.runs.tables import sees_accumulated

PANELS, MOST_STATES, MOST_NAMES, POINTS = 4, 100, 12, 120
# An axis spans what the policy meets in some rollouts, but for this share at each end.
OUTER_SHARE, SAMPLED_STEPS, TRAJECTORIES = 0.005, 4000, 2000


def some(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def short(names: Sequence[str], chosen: Ints) -> list[str]:
    return [names[i] if len(names[i]) <= 16 else f"{names[i][:15]}…" for i in chosen]


def _panels(axes: Axes, stages: Sequence[int], **shared: Any) -> list[Axes]:
    """Put a panel for each stage in the place of the axes."""
    if len(stages) == 1:
        return [axes]
    figure: Any = axes.figure
    axes.remove()
    figure.set_figheight(4.8 if len(stages) > 2 else 3.6)
    grid = figure.subplots(-(-len(stages) // 2), 2, squeeze=False, **shared).ravel()
    for panel, stage in zip(grid, stages, strict=False):
        panel.set_title(f"stage {stage}", fontsize=10)
    for unused in grid[len(stages) :]:
        unused.remove()
    return list(grid[: len(stages)])


def _paint(
    panels: Sequence[Axes], maps: Sequence[tuple[Floats, Floats, Floats]], key: Any, label: str
) -> None:
    """Fill each panel from (across, up, values). `key` has any names of the values."""
    values = np.concatenate([each[2].ravel() for each in maps])
    style: Any = {"norm": Normalize(np.nanmin(values), np.nanmax(values))}
    is_named = key is not None and len(key) <= len(COLOURS)
    if is_named:
        style = {"cmap": ListedColormap(COLOURS), "norm": Normalize(-0.5, len(COLOURS) - 0.5)}
    for panel, each in zip(panels, maps, strict=True):
        mesh = panel.pcolormesh(*each, shading="nearest", rasterized=True, **style)
    if is_named:
        used = np.unique(values[np.isfinite(values)]).astype(np.int64)
        marks = [panels[0].plot([], [], "s", color=colour(action))[0] for action in used]
        legend_below(panels[0], marks, [f"{label}: {name}" for name in short(key, used)])
        return
    bar = panels[0].figure.colorbar(mesh, ax=panels, label=label)
    if key is not None:
        ticks = np.unique(values[np.isfinite(values)]).astype(np.int64)
        ticks = ticks[some(len(ticks), MOST_NAMES)]
        bar.set_ticks(ticks.tolist(), labels=short(key, ticks))


def total_map(axes: Axes, setup: Setup) -> None:
    """Colour each state and total so far by its action, at some stages."""
    model, quantity = setup.problem.model, setup.quantity
    assert model and isinstance(setup.policy, TotalPolicy)
    table = setup.policy.table
    states = np.flatnonzero(~model.terminal)
    if (numbers := as_numbers([model.states[each] for each in states])) is not None:
        states = states[np.lexsort(numbers.T[::-1])]
    states = states[some(len(states), MOST_STATES)]
    sizes = as_numbers(model.actions)
    sizes = sizes if sizes is not None and sizes.shape[1] == 1 else None
    # Nothing has accumulated at stage 0. Without a horizon, the early stages matter most.
    stages = (some(max(table.layers - 1, 1), PANELS) + (table.layers > 1)).tolist()
    if not setup.criterion.staged and table.layers > 2:
        stages = sorted({round(each) for each in np.geomspace(1, (table.layers - 1) / 2, PANELS)})
    maps = []
    for stage in stages:
        discounts = setup.criterion.gamma ** np.arange(max(stage, 1), dtype=np.float64)
        met = setup.sampler.totals(table.probs[None], np.array([0]), TRAJECTORIES, discounts)
        low, high = np.quantile(met.outcomes.values, [OUTER_SHARE, 1 - OUTER_SHARE])
        margin = (high - low) / 20 or 0.5
        totals = np.linspace(low - margin, high + margin, POINTS)
        state, total = (each.ravel() for each in np.meshgrid(states, totals))
        probs = table.probs[
            table.rows(np.full(len(state), stage), state.astype(np.int64), total.astype(float))
        ]
        pairs = np.minimum(
            model.first_pair[state, None] + np.arange(probs.shape[1]), model.pairs - 1
        )
        actions = model.pair_action[pairs]
        if sizes is None:
            values = actions[np.arange(len(probs)), probs.argmax(1)].astype(float)
        else:
            values = (probs * sizes[actions, 0]).sum(1)
        maps.append(
            (np.arange(len(states), dtype=float), model.sign * totals, values.reshape(POINTS, -1))
        )
    panels = _panels(axes, stages, sharex=True)
    named = (model.actions, "likeliest action") if sizes is None else (None, "mean action")
    _paint(panels, maps, *named)
    ticks = some(len(states), MOST_NAMES // min(len(panels), 2))
    names = short(model.states, states[ticks])
    for panel in panels:
        panel.set_xticks(ticks, names, rotation=60 * (len("".join(names)) > 24))
        panel.yaxis.set_major_locator(MaxNLocator(5))
    _label(panels, "state", f"{quantity} so far")


def _label(panels: Sequence[Axes], across: str, up: str) -> None:
    for panel in panels[-2:]:
        panel.set_xlabel(across)
    for panel in panels[::2]:
        panel.set_ylabel(up)


def can_map(setup: Setup) -> bool:
    """Whether the policy makes one choice, unmasked, from one or two real numbers."""
    policy = setup.policy
    if not isinstance(policy, NetworkPolicy) or sees_accumulated(setup) or policy.masked:
        return False
    return policy.spaces.levels in ([0], [0, 0]) and policy.spaces.heads == 1


def network_map(axes: Axes, setup: Setup) -> None:
    """Draw the action over the range of observations that the policy meets, at some stages."""
    policy, criterion = setup.policy, setup.criterion
    assert isinstance(policy, NetworkPolicy)
    spaces, length = policy.spaces, min(criterion.length() or SAMPLED_STEPS, SAMPLED_STEPS // 4)
    width = len(spaces.levels)
    # A first batch tells the sampler how long episodes are, and so how many to run.
    setup.sampler.transitions(length, length, seed=0)
    met = setup.sampler.transitions(SAMPLED_STEPS, length, seed=0).states.raw_rows()[:, :width]
    low, high = np.quantile(met, [OUTER_SHARE, 1 - OUTER_SHARE], axis=0)
    pad = 0.5 * (low == high)
    lines = np.linspace(low - pad, high + pad, POINTS // width).T
    points = np.stack([each.ravel() for each in np.meshgrid(*lines)], axis=1)
    masks, stages = np.tile(spaces.existing, (len(points), 1)), some(criterion.stages, PANELS)
    found = []
    for stage in stages.tolist():
        past = np.tile([criterion.clock(stage), 0.0], (len(points), 1))
        found.append(policy.behaviour(np.c_[points, past], masks)[:, 0])
    names = None
    if spaces.continuous:
        label = "mean action"
        values = [spaces.action_array(each[:, None]).ravel().astype(float) for each in found]
    elif spaces.slots == 2:
        label = f"probability of action {spaces.action['starts'][0] + 1}"
        values = [each[:, 1] for each in found]
    else:
        label, first = "likeliest action", spaces.action["starts"][0]
        names = [str(first + n) for n in range(spaces.slots)]
        values = [each.argmax(1) + float(first * (width == 1)) for each in found]
    if width == 1:
        drawn = [axes.plot(lines[0], each, color=colour(n))[0] for n, each in enumerate(values)]
        axes.set(xlabel="observation", ylabel=label)
        if len(stages) > 1:
            legend_below(axes, drawn, [f"stage {stage}" for stage in stages])
        return
    panels = _panels(axes, stages.tolist(), sharex=True, sharey=True)
    maps = [(lines[0], lines[1], each.reshape(len(lines[1]), -1)) for each in values]
    _paint(panels, maps, names, label)
    _label(panels, "observation[0]", "observation[1]")
