"""Stepping SUMO by hand. Importing this skips a test file where SUMO is not installed."""

import os

import numpy as np
import pytest

from rlrisk.config.loading import load_config
from rlrisk.domains.sumo.domain import environment_of

if not os.environ.get("CI"):
    pytest.importorskip("libsumo", exc_type=ImportError)

import libsumo
import sumo

__all__ = ["MAIN", "ROW", "begun", "cars", "costs", "departures", "libsumo", "sumo"]

ROW = np.zeros(1, np.int64)
MAIN = 'from="wa" to="be"'


def cars(*trips):
    """Each is a second and a route. A last one, far later, keeps the routes from running out."""
    return "".join(
        f'<vehicle id="{n}" depart="{second}"><route edges="{edges}"/></vehicle>'
        for n, (second, edges) in enumerate([*trips, (900, "na ax")])
    )


def begun(config, seed=0, **options):
    copies = environment_of(load_config(config), False, **options).copies(1, ())
    copies.reset(ROW, np.array([seed], np.uint64))
    return copies


def costs(copies, *actions):
    return [-copies.step(ROW, np.array([action])).signals[0, 0] for action in actions]


def departures(copies, steps):
    """The second at which each vehicle entered, with the main road green."""
    found = {}
    for _ in range(steps):
        costs(copies, (0, 0))
        vehicles = libsumo.vehicle.getIDList()
        found |= {name: libsumo.vehicle.getDeparture(name) for name in vehicles}
    return found
