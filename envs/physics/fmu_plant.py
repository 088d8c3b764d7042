"""A Functional Mock-up Unit as the true plant, through FMPy."""

from __future__ import annotations

import difflib
import io
import math
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from envs.physics.truths import BlackBox, PlantError, Rig, existing_file
from envs.utils.digests import digest_of
from envs.utils.extras import require
from envs.utils.types import Array

_ROUNDING = 1e-9
_MOST_NAMES = 30  # in a message


def fmu(
    file: str | os.PathLike[str],
    states: Sequence[str],
    inputs: Sequence[str],
    starts: Sequence[str] | None = None,
) -> FMU:
    """A co-simulation unit of FMI 2 or 3 as a truth, with its variables named in the scenario's order.

    `starts` names the variables that take each state's start, if the states themselves do not.
    """
    return FMU(existing_file(file), states, inputs, states if starts is None else starts)


class FMU(BlackBox):
    """It holds the archive, and never reads the file again."""

    def __init__(
        self, file: Path, states: Sequence[str], inputs: Sequence[str], starts: Sequence[str]
    ) -> None:
        self.name, self.files, self.archive = file.name, (file,), file.read_bytes()
        fmpy = require("fmpy", "fmu")
        try:
            with zipfile.ZipFile(io.BytesIO(self.archive)) as archive:
                members = {name: digest_of(archive.read(name)) for name in sorted(archive.namelist())}
            description = fmpy.read_model_description(io.BytesIO(self.archive), validate=False)
        except Exception as error:
            raise ValueError(f"{file} is no FMU: {error}") from None
        self.version = int(description.fmiVersion[0])
        if self.version < 2 or description.coSimulation is None:
            kind = "co-simulation" if description.coSimulation else "model exchange"
            raise ValueError(
                f"{self.name} is for {kind} in FMI {description.fmiVersion}. "
                "Export it for co-simulation in FMI 2 or 3"
            )
        self.guid, self.identifier = description.guid, description.coSimulation.modelIdentifier
        self.any_step = bool(description.coSimulation.canHandleVariableCommunicationStepSize)
        variables = {variable.name: variable for variable in description.modelVariables}
        self.states = self._references("states", states, variables)
        self.inputs = self._references("inputs", inputs, variables)
        self.starts = self._references("starts", starts, variables)
        self.state_names = tuple(states)
        if len(starts) != len(states):
            raise ValueError(f"starts must name a variable for each of the {len(states)} states")
        for name in inputs:
            if variables[name].causality != "input" and variables[name].variability != "tunable":
                raise ValueError(
                    f"inputs: {name!r} is no input of {self.name}, but {variables[name].causality}"
                )
        self._digest = digest_of(repr([members, self.states, self.inputs, self.starts]))

    def _references(self, keyword: str, names: Sequence[str], variables: dict[str, Any]) -> list[int]:
        if isinstance(names, str) or not np.iterable(names):
            raise TypeError(f"{keyword} must be a list of the FMU's variables, not {names!r}")
        for name in names:
            if name not in variables:
                near = difflib.get_close_matches(str(name), variables, _MOST_NAMES, cutoff=0)
                hint = [other for other in variables if other.lower() == str(name).lower()] or near
                raise ValueError(
                    f"{keyword}: {self.name} has no variable {name!r}. "
                    f"Did you mean {''.join(map(repr, hint[:1]))}? The nearest are: {', '.join(near)}."
                )
            if variables[name].type not in ("Real", "Float64") or variables[name].dimensions:
                raise ValueError(f"{keyword}: {name!r} must be a single Real or Float64")
            if list(names).count(name) > 1:
                raise ValueError(f"{keyword} has the name {name!r} twice")
        return [variables[name].valueReference for name in names]

    def open(self, step: float) -> Rig:
        return _Instance(self, step)

    def digest(self) -> str:
        return self._digest

    def check(self, nx: int, nu: int) -> None:
        if (len(self.states), len(self.inputs)) != (nx, nu):
            raise ValueError(
                f"truth: {len(self.states)} state(s) and {len(self.inputs)} input(s) of {self.name} are "
                f"named, but the scenario has {nx} and {nu}"
            )


class _Instance(Rig):
    """Each has its own copy of the library, since many FMUs keep their state in global variables."""

    def __init__(self, box: FMU, step: float) -> None:
        fmpy, folder, here = require("fmpy", "fmu"), tempfile.mkdtemp(prefix="safetrack-fmu-"), os.getcwd()
        self._box, self._step, self._time = box, step, 0.0
        self._loaded: list[Any] = []
        self._release = weakref.finalize(self, _release, self._loaded, folder, os.getpid())
        try:
            fmpy.extract(io.BytesIO(box.archive), folder)
            self._unit: _Fmi2 | _Fmi3 = (_Fmi2 if box.version == 2 else _Fmi3)(box, folder)
            self._loaded.append(self._unit)
            self._own_start = self._start({}, 0.0)
        except BaseException:
            os.chdir(here)  # FMPy stays in the folder of a library that it cannot load
            self.close()
            raise
        self._untried = set(range(len(box.states)))

    def _start(self, values: dict[int, float], t: float) -> Array:
        """A new instance, since few FMUs forget everything in `fmi2Reset`."""
        unit, box = self._unit, self._box
        unit.free()
        unit.calls.instantiate()
        self._time = t
        for i, value in values.items():
            try:
                unit.write([box.starts[i]], [value])
            except Exception as error:
                if not math.isclose(value, self._own_start[i], rel_tol=_ROUNDING):
                    self._refuse(i, value, f"it refuses the value ({error})")
                return self._start({k: each for k, each in values.items() if k != i}, t)
        unit.initialise(t)
        return np.array(unit.read(box.states))

    def reset(self, x0: Array, seed: int, t: float) -> None:
        values = dict(enumerate(x0.tolist()))
        started = self._start(values, t)
        for i in np.flatnonzero(~np.isclose(started, x0, rtol=1e-6, atol=_ROUNDING)).tolist():
            self._refuse(i, x0[i], f"it starts at {started[i]:g}")
        # An output may take a value and show it, while the state behind it stays where it was.
        for i in sorted(self._untried):
            if not np.isclose(x0[i], self._own_start[i]):
                own = self._first_step(values | {i: self._own_start[i]}, t)
                if self._first_step(values, t) == own:
                    self._refuse(i, x0[i], f"it moves as if from {self._own_start[i]:g}")
                self._untried.remove(i)
                self._start(values, t)

    def _first_step(self, values: dict[int, float], t: float) -> list[float]:
        self._start(values, t)
        self._unit.step(t, self._step)
        return list(self._unit.read(self._box.states))

    def _refuse(self, i: int, value: float, reason: str) -> NoReturn:
        raise PlantError(
            f"{self._box.state_names[i]!r} cannot be started at {value:g}: {reason}. "
            "If parameters hold the start, name them in physics.fmu(..., starts=)"
        )

    def advance(self, u: Array, dt: float) -> Array:
        if math.isclose(dt, self._step, rel_tol=_ROUNDING):
            dt = self._step
        elif not self._box.any_step:
            raise PlantError("it takes steps of one length only, so dead_time must be whole periods")
        self._unit.write(self._box.inputs, u.tolist())
        self._unit.step(self._time, dt)
        self._time += dt
        return np.array(self._unit.read(self._box.states))

    def close(self) -> None:
        self._release()

    def __reduce__(self) -> NoReturn:
        raise TypeError("an FMU keeps its state to itself")


class _Fmi2:
    """The calls that differ between the versions of the standard."""

    def __init__(self, box: FMU, folder: str) -> None:
        self.calls = _load("fmpy.fmi2", "FMU2Slave", box, folder)
        self.read, self.write, self.step = self.calls.getReal, self.calls.setReal, self.calls.doStep

    def initialise(self, t: float) -> None:
        self.calls.setupExperiment(startTime=t)
        self.calls.enterInitializationMode()
        self.calls.exitInitializationMode()

    def free(self) -> None:
        component, self.calls.component = self.calls.component, None
        if component:
            self.calls.fmi2FreeInstance(component)


class _Fmi3:
    def __init__(self, box: FMU, folder: str) -> None:
        self.calls = _load("fmpy.fmi3", "FMU3Slave", box, folder)
        self.read, self.write = self.calls.getFloat64, self.calls.setFloat64

    def initialise(self, t: float) -> None:
        self.calls.enterInitializationMode(startTime=t)
        self.calls.exitInitializationMode()

    def step(self, t: float, dt: float) -> None:
        _, ends, early, _ = self.calls.doStep(t, dt)
        if ends or early:
            raise PlantError(f"it ended the simulation at t = {t:g}")

    def free(self) -> None:
        component, self.calls.component = self.calls.component, None
        if component:
            self.calls.fmi3FreeInstance(component)


def _load(module: str, name: str, box: FMU, folder: str) -> Any:
    return getattr(require(module, "fmu"), name)(
        guid=box.guid, modelIdentifier=box.identifier, unzipDirectory=folder
    )


def _release(loaded: list[Any], folder: str, owner: int) -> None:
    if os.getpid() != owner:  # a forked child must leave its parent's files alone
        return
    try:
        for unit in loaded:
            unit.free()
            unit.calls.freeLibrary()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
