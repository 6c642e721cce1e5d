"""Action against state, by stage."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.evaluation.plots import Runs, as_image, colour
from rlrisk.evaluation.policy_maps import can_map, network_map, short, some, total_map
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.readers.names import as_numbers
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.tables import Listing

MOST_RUNS, MOST_STAGES, MOST_NAMES = 12, 10, 16
MOST_POINTS, MOST_DOTS = 400, 60
FAINT = 0.005
# With more states or actions than this there is no room for numbers beside the dots.
MOST_LABELLED = 6


def policy_figures(runs: Runs) -> dict[str, str]:
    """Draw each policy: numbers as lines, one figure a dimension, and other actions as dots."""
    figures = {}
    for run in runs[:MOST_RUNS]:
        title, setup = f"Policy: {run.name}", run.setup
        if isinstance(setup.policy, TotalPolicy):
            figures[title] = as_image(partial(total_map, setup=setup))
            continue
        if (listing := tables_of(setup).listing()) is None:
            # A user's rule may have no answer between the states that it meets.
            with suppress(RlriskError):
                if can_map(setup):
                    figures[title] = as_image(partial(network_map, setup=setup))
            continue
        numbers = as_numbers(listing.actions)
        if numbers is None:
            figures[title] = as_image(partial(action_probs, listing=listing))
            continue
        for k, values in enumerate(numbers.T, 1):
            part = f", number {k} of the action" * (numbers.shape[1] > 1)
            figures[title + part] = as_image(partial(mean_actions, listing=listing, values=values))
    return figures


def _lay_out_states(axes: Axes, listing: Listing, most: int) -> tuple[Ints, Floats]:
    """Some of the states that have actions, from left to right, and their places on the axis."""
    states = np.unique(listing.pair_state)
    numbers = as_numbers([listing.states[state] for state in states])
    axes.set(xlabel="state")
    if numbers is not None and numbers.shape[1] == 1:
        order = np.argsort(numbers[:, 0])[some(len(states), most)]
        return states[order], numbers[order, 0]
    states = states[some(len(states), most)]
    ticks = some(len(states), MOST_NAMES)
    axes.set_xticks(ticks, short(listing.states, states[ticks]), rotation=60 * (len(ticks) > 4))
    return states, np.arange(len(states), dtype=float)


def _stage_colours(axes: Axes, listing: Listing) -> dict[int, tuple[float, ...] | str]:
    stages = some(len(listing.probs), MOST_STAGES).tolist()
    if len(stages) == 1:
        return {0: colour(0)}
    colours = {stage: colormaps["viridis"](0.9 * stage / stages[-1]) for stage in stages}
    keys = [axes.plot([], [], "s", color=each)[0] for each in colours.values()]
    axes.legend(keys, map(str, stages), title="stage", loc="upper left", bbox_to_anchor=(1, 1))
    return dict(colours)


def mean_actions(axes: Axes, listing: Listing, values: Floats) -> None:
    states, places = _lay_out_states(axes, listing, MOST_POINTS)
    for stage, shade in _stage_colours(axes, listing).items():
        weighted = listing.probs[stage] * values[listing.pair_action[stage]]
        means = np.bincount(listing.pair_state, weighted)[states]
        axes.plot(places, means, color=shade, marker="." if len(states) < 30 else "", linewidth=1.2)
    axes.set(ylabel="mean action")


def action_probs(axes: Axes, listing: Listing) -> None:
    """Draw dots whose areas are probabilities. An action's stages are stacked in its row."""
    states, places = _lay_out_states(axes, listing, MOST_DOTS)
    place_of = np.full(len(listing.states), np.nan)
    place_of[states] = places
    across, colours = place_of[listing.pair_state], _stage_colours(axes, listing)
    rows = len(listing.actions) * len(colours)
    area = np.clip(min(240 / len(states), 140 / rows), 2.5, 16) ** 2
    for number, (stage, shade) in enumerate(colours.items()):
        shown = np.isfinite(across) & (listing.probs[stage] > FAINT)
        up = listing.pair_action[stage, shown] + 0.7 * ((number + 0.5) / len(colours) - 0.5)
        axes.scatter(across[shown], up, area * listing.probs[stage, shown], color=shade, lw=0)
    if len(colours) == 1 and max(len(states), len(listing.actions)) <= MOST_LABELLED:
        _label_mixtures(axes, across, listing)
    ticks = some(len(listing.actions), MOST_NAMES)
    axes.set_yticks(ticks, short(listing.actions, ticks))
    axes.set(ylabel="action (area is probability)", ylim=(-0.5, len(listing.actions) - 0.5))
    axes.margins(x=0.5 / len(states) + 0.02)


def _label_mixtures(axes: Axes, across: Floats, listing: Listing) -> None:
    """Write out each probability that is neither 0 nor 1, since an area is hard to read."""
    probs = listing.probs[0]
    for pair in np.flatnonzero(np.isfinite(across) & (probs > FAINT) & (probs < 1 - FAINT)):
        place = (across[pair], listing.pair_action[0, pair])
        offset: Any = {"xytext": (9, 0), "textcoords": "offset points"}
        axes.annotate(f"{probs[pair]:.0%}", place, va="center", fontsize=9, **offset)
