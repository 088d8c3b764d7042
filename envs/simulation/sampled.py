"""A black box as the true plant: it is stepped from Python, and scored between its samples."""

from __future__ import annotations

import contextlib
import copy
from typing import Any, cast

import casadi as ca
import cloudpickle
import numpy as np

from envs.definition.scales import reference_after
from envs.draws import Draw
from envs.physics.truths import BlackBox, Exchange, PlantError, Rig
from envs.scenario import Scenario
from envs.simulation import period
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array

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
        self._box, self._last_step = cast("BlackBox", scenario.truth), scenario.steps
        self._step = scenario.dt / self._box.samples(scenario.dt)
        self._begin, score = (kernel.bind(record) for kernel in kernels)
        self._left, self._steps, self._first_time, acting, span, sample = (
            layout.view(record, name) for name in ("left", "steps", "first_time", "acting", "span", "sample")
        )
        self._exchange = Exchange(acting, span, sample, score)
        self._rig: Rig | None = None

    def restart(self, draw: Draw) -> None:
        rng = copy.deepcopy(draw.hidden.get("plant"))
        seed = 0 if rng is None else int(rng.integers(_SEEDS))
        try:
            self._rig = self._rig or self._box.open(self._step)
            self._rig.reset(draw.x0.copy(), seed, self._first_time.item())
        except (Exception, SystemExit) as error:
            raise self._blame("reset" if self._rig else "starting", error) from error

    def _ended(self) -> bool:
        return bool(self._left.item() or self._steps.item() >= self._last_step)

    def advance(self) -> None:
        # A vector environment moves every copy on, even one whose episode has ended.
        if self._ended():
            return
        if self._rig is None:
            raise PlantError(f"{self._box.name} has failed or was closed: call reset() before step()")
        self._begin()
        try:
            self._rig.run_period(self._exchange)
        except (Exception, SystemExit) as error:
            raise self._blame("advance", error) from error

    def _blame(self, doing: str, error: BaseException) -> PlantError:
        with contextlib.suppress(Exception):
            self.close()  # whatever state it is in, the next episode gets a new one
        kind = "" if isinstance(error, PlantError) else f"{type(error).__name__}: "
        return PlantError(f"{self._box.name} failed in {doing}: {kind}{error}")

    def close(self) -> None:
        rig, self._rig = self._rig, None
        if rig is not None:
            rig.close()

    def __getstate__(self) -> dict[str, Any]:
        try:
            cloudpickle.dumps(self._rig)
        except Exception as error:
            if self._ended():
                return vars(self) | {"_rig": None}
            raise TypeError(f"{self._box.name} cannot be copied in mid-episode: {error}") from error
        return vars(self)


def _build(scenario: Scenario) -> tuple[Layout, list[Kernel]]:
    """One kernel begins a period, and the other takes in each `sample`. Both then ask for the next."""
    now = period.record(scenario, sample=scenario.nx, acting=scenario.nu, span=1)
    longest = scenario.dt / cast("BlackBox", scenario.truth).samples(scenario.dt)
    span = period.step_length(scenario, now, longest)
    goes_on = period.unfinished(scenario, {name: now[name] for name in ("elapsed", "left")})
    ask = now.stage({"span": goes_on * span, "acting": period.actuator(scenario, now, span / 2)[0]})

    h, v = now["span"], scenario.split(now["state"])[1]
    end = ca.vertcat(now["sample"], reference_after(scenario.model, v, h))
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
