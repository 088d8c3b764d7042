"""What an integration step could pass over unseen: a pulse in time, or a thin unsafe zone."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.simulation.pulses import stops
from envs.symbolic.piecewise import Piecewise
from envs.utils.types import Array, Expression

_SCALES = (1.0, 0.382)  # of a step: a ripple that keeps time with one of these cannot with the other
_NEVER = 1e30
_REACH, _SAMPLES = 2.0, 4097  # each state is swept this many sizes either way from the start
_THIN = 0.1  # of a state's size
_DEEP = 0.05  # of a margin's size: a line that merely grazes a round obstacle finds less


def time_to_a_pulse(plant: Plant, step: float, t: Expression) -> Expression:
    """From `t` to the next edge or peak of anything briefer than `step`. Only the episode is searched."""
    times = np.unique(np.concatenate([stops(plant.scenario, scale * step) for scale in _SCALES]))
    if not times.size:
        return _NEVER
    coming = Piecewise(np.append(times[0] - step, times), np.append(times, _NEVER)[:, None, None])
    return coming.expression(t) - t


def thinnest_zones(plant: Plant) -> Array:
    """Along each state from the start, the width of the thinnest unsafe zone; infinite if none is thin."""
    scenario, sizes = plant.scenario, plant.scales.state
    limits, shift = plant.limits(plant.x), ca.SX.sym("shift")
    moves, widths = np.linspace(-_REACH, _REACH, _SAMPLES), np.full(scenario.nx, np.inf)
    for j in np.flatnonzero(ca.which_depends(limits, plant.x, 2, False)):
        point = ca.vertcat(scenario.x0 + shift * sizes[j] * np.eye(scenario.nx)[j], scenario.v0)
        swept = ca.Function("swept", [shift], [ca.substitute(limits, plant.obs, point)])
        for margin in swept.map(_SAMPLES)(moves[None]).full():
            unsafe = margin <= 0
            edges = np.flatnonzero(np.diff(unsafe))[int(unsafe[0]) :] + 1
            for enter, leave in zip(edges[::2], edges[1::2], strict=False):
                if (width := moves[leave] - moves[enter]) < _THIN and margin[enter:leave].min() < -_DEEP:
                    widths[j] = min(widths[j], width * sizes[j])
    return widths
