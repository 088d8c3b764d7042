"""A compiled `controller.c` as a `Controller`."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controllers.base import Controller, Unsupported
from controllers.compiled._build import build, load
from controllers.compiled._shim import WROTE_TOO_MANY
from controllers.wrapper import Wrapper
from envs import Scenario
from envs.copying import Copyable
from envs.utils.types import Array

_ALIGNMENT = 64  # bytes: enough for any member of a struct


class _Facts(NamedTuple):
    state_bytes: int
    observations: int  # this and the next are negative unless the header says
    inputs: int
    is_floating: int
    has_shield: int


def _facts(code: bytes) -> _Facts:
    values = (ctypes.c_longlong * len(_Facts._fields))()
    load(code).safetrack_facts(values)
    return _Facts(*values)


def from_file(path: str) -> Callable[[Scenario], Controller]:
    """Compile the file now, and return what builds its controller."""
    code = build(Path(path))
    if not _facts(code).is_floating:
        raise ValueError(f"{path}: controller_real must be float or double")
    if _facts(code).has_shield:
        return lambda scenario: CompiledShield(CompiledController(scenario, path, code), scenario)
    return lambda scenario: CompiledController(scenario, path, code)


class CompiledController(Copyable, Controller):
    """Each has a `controller_state` of its own. A copy or a pickle holds its bytes, and the machine code."""

    def __init__(self, scenario: Scenario, path: str, code: bytes) -> None:
        super().__init__(scenario)
        self.path, self._code, facts = path, code, _facts(code)
        # One whose header asks for the state may stand behind an observer.
        takes_state = facts.observations == scenario.nx + scenario.nv
        self._seen = facts.observations if takes_state else scenario.observation_size
        for what, declared, needed in (
            ("observation(s)", facts.observations, self._seen),
            ("input(s)", facts.inputs, scenario.nu),
        ):
            if 0 <= declared != needed:
                raise Unsupported(f"{path} is for {declared} {what}, and {scenario.name} has {needed}")
        room = np.empty(facts.state_bytes + _ALIGNMENT, np.uint8)
        self._state = room[-room.ctypes.data % _ALIGNMENT :][: facts.state_bytes]
        numbers = np.zeros(self._seen + scenario.nu + 2)
        self._obs, self._u = numbers[: self._seen], numbers[self._seen : -2]
        #: If it has a shield: how far that changed the last input, and whether it had no safe one.
        self.shield_report = numbers[-2:]
        self.reset()

    @property
    def compiled_observations(self) -> int:
        return self._seen

    @functools.cached_property
    def _observation_shape(self) -> tuple[int]:
        return (self._seen,)

    @functools.cached_property
    def _act(self) -> Callable[[], int]:
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (self._state, self._obs)]
        return functools.partial(load(self._code).safetrack_act, *pointers, self._seen, self.scenario.nu)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_act"}

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._state[:] = 0
        library, state, dt = load(self._code), ctypes.c_void_p(self._state.ctypes.data), self.scenario.dt
        library.safetrack_reset(state)
        if _facts(self._code).has_shield and library.safetrack_set_period(state, ctypes.c_double(dt)):
            raise Unsupported(
                f"the shield in {self.path} cannot work at a period of {dt:g}. Export it with this --suite"
            )

    def act(self, obs: Array) -> Array:
        self._obs[:] = self.check_observation(obs)
        if status := self._act():
            if status == WROTE_TOO_MANY:
                raise ValueError(
                    f"{self.path} wrote more than the {self.scenario.nu} input(s) of {self.scenario.name}"
                )
            self.solver_failures += 1
        return self._u.copy()


class CompiledShield(Wrapper):
    """Counts what the shield of an export does, as `Shielded` does for its own."""

    def __init__(self, controller: CompiledController, scenario: Scenario) -> None:
        super().__init__(controller, scenario)
        self.compiled_observations = controller.compiled_observations
        self.interventions, self.intervention_effort, self.shield_failures = 0, 0.0, 0

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.interventions, self.intervention_effort, self.shield_failures = 0, 0.0, 0

    def act(self, obs: Array) -> Array:
        u = self.controller.act(obs)
        change, failed = self.controller.shield_report.tolist()
        self.interventions += change > 0
        self.intervention_effort += change * self.scenario.dt
        self.shield_failures += failed > 0
        return u

    def columns(self) -> dict[str, Any]:
        return {
            "shield_interventions": self.interventions,
            "shield_effort": self.intervention_effort,
            "shield_failures": self.shield_failures,
        }
