"""A plan of inputs, and how sampling improves it."""

from __future__ import annotations

import math

import numpy as np

from controllers.mppi._noise import spread_bumps, weighted_means
from controllers.mppi._tracker import Tracker
from controllers.mppi.rollouts import Samples, Stage
from controllers.mppi.settings import Settings
from envs.symbolic.lanes import LANES
from envs.utils.types import Array

_FINEST = 3e-3  # the lowest bump, as a share of the highest: a plan near its best needs small changes
# With the best sample, these fill the lanes of one more rollout. Bumps in different places add up, which a
# mean understates, so longer steps are tried too.
_TEMPERATURES = np.geomspace(1, 1e-3, 5)
_STEPS = np.array([1.0, 2.5, 6.0])
# How much of the tracker's plan is proposed, and from which share of the horizon on.
_PROPOSALS = [(0.0, 0.0), *((much, since) for since in (0, 0.2, 0.4, 0.6, 0.8) for much in (1, 0.4, 0.1))]
_SOON = 0.25  # of the horizon. Beyond it a plan is often unsafe for a while, as it is still rough.
_TRACKER_EVERY = 4  # iterations, or once in a stage if that is more seldom


class Plan:
    """`table` has a row for each stage, laid out as `stage.row`, and one for the end.

    The stages keep their place in time while the first shrinks, so moving the plan on blurs nothing.
    """

    def __init__(self, stage: Stage, settings: Settings) -> None:
        self.stage, self._dt, horizon = stage, stage.plant.scenario.dt, settings.horizon
        self.periods = settings.periods(self._dt)
        self._soon, length = math.ceil(_SOON * horizon), self.periods * self._dt
        self.samples, self._means = Samples(stage, horizon, settings.samples), Samples(stage, horizon, LANES)
        self._heights = settings.spread * np.geomspace(1, _FINEST, settings.samples // 2)
        self._heights[-1] = 0  # the plan itself, so that it never gets worse
        self._temperatures = settings.temperature * _TEMPERATURES
        self._tracker = Tracker(stage, horizon, length, settings.feedback) if settings.feedback else None
        shares = np.arange(horizon) / horizon
        self._proposals = np.column_stack([much * (shares >= since) for much, since in _PROPOSALS])[:, None]

        self.table = np.zeros((horizon + 1, stage.row.size))
        self._fields = {name: stage.row.view(self.table, name) for name in stage.row.shapes}
        self._moving = self.table[:, stage.row.slices["u"].start :]
        weights = {
            name: getattr(settings, name) for name in ("effort", "lead", "price", "backoff", "reserve")
        }
        for name, value in (weights | {"length": length, "span": horizon * length, "slew": 1}).items():
            self._fields[name][...] = value
        self._fields["terminal"][horizon - 1] = settings.terminal
        #: The input to send now, scaled to ±1.
        self.first = self._fields["u"][0]

    def begin(self, z: Array, v: Array) -> None:
        """Hold the input at rest, or let the tracker steer towards rest if that costs less."""
        fields, scenario = self._fields, self.stage.plant.scenario
        self._left, self._stale = self.periods, np.inf
        fields["length"][0], fields["v"][0] = self.periods * self._dt, v
        fields["u"][...], fields["z"][...] = self.stage.rest_input, z
        fields["gain"][...], fields["shape"][...] = 0, np.eye(scenario.nu)
        if self._tracker is not None:
            self._means.noise[...] = 0
            held, cost = self.table.copy(), self._means.roll_out(self.table, z)[0]
            fields["z"][:, : scenario.nx] = self.stage.plant.equilibria.rest[0]
            self._tracker.update(self.table)
            if not self._means.roll_out(self.table, z)[0] < cost:
                self.table[...] = held
            self._take_best(z)

    def improve(self, z: Array, v: Array, rng: np.random.Generator, *, thorough: bool = False) -> float:
        """One iteration from `z`. Returns the least margin of the near stages, or NaN if there is no plan."""
        samples, means, self._fields["v"][0] = self.samples, self._means, v
        if self._tracker and self._stale >= max(_TRACKER_EVERY, 1 if thorough else self.periods):
            means.noise[...] = self._tracker.update(self.table)[:, :, None] * self._proposals
            self._stale = 0
            self._take_best(z)
        self._stale += 1
        pairs = len(self._heights)
        uniform, normal = rng.random((2, pairs)), rng.standard_normal((len(self.first), pairs))
        spread_bumps(uniform, normal, self._heights, samples.noise)
        costs = samples.roll_out(self.table, z)
        order = costs.argsort(kind="stable")
        least, usual = costs[order[0]], costs[order[pairs]]
        if least == np.inf:
            return np.nan
        gap = (usual if usual < np.inf else costs[costs < np.inf].max()) - least
        weighted_means(samples.noise, costs, order[0], gap * self._temperatures, _STEPS, means.noise)
        return self._take_best(z)

    def _take_best(self, z: Array) -> float:
        """A mean is rolled out before it is trusted: that of two ways round an obstacle goes through it."""
        means, costs = self._means, self._means.roll_out(self.table, z)
        if costs[best := costs.argmin()] == np.inf:
            return np.nan
        self._fields["z"][...], self._fields["u"][:-1] = means["z"][:, :, best], means["u"][1:, :, best]
        return float(means["clearance"][self._soon, 0, best])

    def move_on(self, expected: Array) -> None:
        """Let a period pass, after which the plan is at `expected`."""
        fields, self._left = self._fields, self._left - 1
        if not self._left:
            self._left = self.periods
            for name in ("u", "gain", "shape"):
                fields[name][-1] = fields[name][-2]
            self._moving[:-1] = self._moving[1:]
        fields["z"][0], fields["length"][0] = expected, self._left * self._dt
