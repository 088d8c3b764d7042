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
    """An FMI 2 co-simulation unit as a truth, with its variables named in the scenario's order.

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
        if description.fmiVersion != "2.0" or description.coSimulation is None:
            kind = "co-simulation" if description.coSimulation else "model exchange"
            raise ValueError(
                f"{self.name} is for {kind} in FMI {description.fmiVersion}. "
                "Export it for co-simulation in FMI 2.0"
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
            if variables[name].type != "Real":
                raise ValueError(f"{keyword}: {name!r} is of the type {variables[name].type}, not Real")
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
            self._unit = require("fmpy.fmi2", "fmu").FMU2Slave(
                guid=box.guid, modelIdentifier=box.identifier, unzipDirectory=folder
            )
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
        _free(unit)
        unit.instantiate()
        unit.setupExperiment(startTime=t)
        self._time = t
        for i, value in values.items():
            try:
                unit.setReal([box.starts[i]], [value])
            except Exception as error:
                if not math.isclose(value, self._own_start[i], rel_tol=_ROUNDING):
                    self._refuse(i, value, f"it refuses the value ({error})")
                return self._start({k: each for k, each in values.items() if k != i}, t)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        return np.array(unit.getReal(box.states))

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
        self._unit.doStep(t, self._step)
        return list(self._unit.getReal(self._box.states))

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
        self._unit.setReal(self._box.inputs, u.tolist())
        self._unit.doStep(self._time, dt)
        self._time += dt
        return np.array(self._unit.getReal(self._box.states))

    def close(self) -> None:
        self._release()

    def __reduce__(self) -> NoReturn:
        raise TypeError("an FMU keeps its state to itself")


def _free(unit: Any) -> None:
    component, unit.component = unit.component, None
    if component:
        unit.fmi2FreeInstance(component)


def _release(loaded: list[Any], folder: str, owner: int) -> None:
    if os.getpid() != owner:  # a forked child must leave its parent's files alone
        return
    try:
        for unit in loaded:
            _free(unit)
            unit.freeLibrary()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
