"""A black box as the true plant: it is stepped from Python, and scored between its samples."""

from __future__ import annotations

import copy
from collections.abc import Callable
from math import isfinite
from typing import Any, cast

import casadi as ca
import numpy as np

from envs.draws import Draw
from envs.physics.truths import BlackBox, PlantError, Rig
from envs.scenario import Scenario
from envs.simulation import period
from envs.symbolic.native import Kernel, Layout
from envs.utils import checks
from envs.utils.types import Array, Expression

_SEEDS = 2**31  # what any library takes


class Sampled:
    """Between two samples the state is taken to move in a straight line."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.layout, kernels = scenario.derived("period", _build)
        self.records = np.zeros((count, self.layout.size))
        self._copies = [_Copy(scenario, self.layout, kernels, record) for record in self.records]

    def restart(self, index: int, draw: Draw) -> None:
        self._copies[index].restart(draw)

    def advance(self) -> None:
        for each in self._copies:
            each.advance()

    def close(self) -> None:
        for each in self._copies:
            each.close()


class _Copy:
    def __init__(self, scenario: Scenario, layout: Layout, kernels: list[Kernel], record: Array) -> None:
        self._scenario, self._box = scenario, cast("BlackBox", scenario.truth)
        self._begin, self._score = (kernel.bind(record) for kernel in kernels)
        self._fields = {name: layout.view(record, name) for name in layout.shapes}
        self._rig: Rig | None = None

    def restart(self, draw: Draw) -> None:
        rng = copy.deepcopy(draw.hidden.get("plant"))
        seed = 0 if rng is None else int(rng.integers(_SEEDS))
        if self._rig is None:
            self._rig = self._blamed("starting", self._box.open)
        self._blamed("reset", cast("Rig", self._rig).reset, draw.x0.copy(), seed)

    def advance(self) -> None:
        fields = self._fields
        # A vector environment moves every copy on, even one whose episode has ended.
        if not (fields["left"][0] or fields["steps"][0] >= self._scenario.steps):
            self._begin()
            self._blamed("advance", self._through_the_period)

    def _through_the_period(self) -> None:
        advance, score, fields = cast("Rig", self._rig).advance, self._score, self._fields
        acting, span, sample = fields["acting"], fields["span"], fields["sample"]
        while dt := span.item():
            x = advance(acting.copy(), dt)
            usual = type(x) is np.ndarray and x.shape == sample.shape and x.dtype == sample.dtype
            sample[...] = (
                x if usual and isfinite(sum(x.tolist())) else checks.vector("its state", x, len(sample))
            )
            score()

    def _blamed(self, doing: str, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except (Exception, SystemExit) as error:
            self._rig = None  # whatever state it is in, the next episode gets a new one
            raise PlantError(
                f"{self._box.name} failed in {doing}: {type(error).__name__}: {error}"
            ) from error

    def close(self) -> None:
        rig, self._rig = self._rig, None
        if callable(close := getattr(rig, "close", None)):
            close()


def _build(scenario: Scenario) -> tuple[Layout, list[Kernel]]:
    """One kernel begins a period, and the other takes in each `sample`. Both then ask for the next."""
    now = period.record(scenario, sample=scenario.nx, acting=scenario.nu, span=1)
    longest = scenario.dt / cast("BlackBox", scenario.truth).samples(scenario.dt)
    span = period.step_length(scenario, now, longest)
    goes_on = period.unfinished(scenario, {name: now[name] for name in ("elapsed", "left")})
    ask = now.stage({"span": goes_on * span, "acting": period.actuator(scenario, now, span / 2)[0]})

    h, v = now["span"], scenario.split(now["state"])[1]
    end = ca.vertcat(now["sample"], _reference_after(scenario, v, h))
    fractions = [k / period.CHECKS for k in range(period.CHECKS + 1)]
    checks = [now["state"] + at * (end - now["state"]) if at < 1 else end for at in fractions]
    margins = [period.true_margins(scenario, now, s, at * h) for s, at in zip(checks, fractions, strict=True)]
    scored, inside = period.score(scenario, now, checks, margins, h)
    finish = {
        name: ca.if_else(goes_on, now[name], value) for name, value in period.finish(scenario, now).items()
    }
    take_in = now.stage(scored | {"left": ca.logic_not(inside)})
    return now, [
        Kernel(now.size, now.stage(period.begin(scenario, now)), ask),
        Kernel(now.size, take_in, now.stage(finish), ask),
    ]


def _reference_after(scenario: Scenario, v: Expression, h: Expression) -> Expression:
    """A Runge–Kutta step."""
    slopes = [scenario.model.reference(v)]
    for share in (0.5, 0.5, 1):
        slopes.append(scenario.model.reference(v + share * h * slopes[-1]))
    return v + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
