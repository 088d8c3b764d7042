"""Any kind of reference as a system v̇ = dynamics(v), y_d = output(v)."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.definition.labels import Label
from envs.references import Schedule
from envs.sheets import units
from envs.sheets.headings import bare, without_unit
from envs.sheets.units import ModelTime
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array

SYSTEM_KEYWORDS = ("reference_dynamics", "reference_output", "v0")
_ANGLE_ROUNDING = 0.011  # by which two angles that are written to two decimals can be over a turn apart
_COARSE_STEP = 1e-3  # of the episode


@dataclasses.dataclass(frozen=True)
class ReferenceSystem:
    dynamics: Callable[..., Any]
    output: Callable[..., Any]
    v0: Array
    is_clock: bool = False  # v is the time


def reference_system(
    keywords: Mapping[str, Any], outputs: tuple[Label, ...], angles: tuple[int, ...], time: ModelTime
) -> ReferenceSystem:
    reference, ny = keywords["reference"], len(outputs)
    given = [name for name in SYSTEM_KEYWORDS if keywords[name] is not None]
    if reference is None:
        if missing := [name for name in SYSTEM_KEYWORDS if name not in given]:
            raise TypeError(
                "a scenario needs `reference`, such as reference=[1.0] for a set point, or else all of "
                f"reference_dynamics, reference_output and v0; it has no {', '.join(missing)}"
            )
        v0 = checks.vector("v0", keywords["v0"])
        return ReferenceSystem(keywords["reference_dynamics"], keywords["reference_output"], v0)
    if given:
        raise ValueError(
            f"`reference` takes the place of reference_dynamics, reference_output and v0, so leave out "
            f"{', '.join(given)}, or leave out `reference`"
        )
    if not callable(reference):
        point = checks.vector("reference", reference if np.iterable(reference) else [reference])
        _check_width("reference", len(point), ny, "A set point has one value for each output")
        return ReferenceSystem(lambda v: 0 * v, lambda v: v, point)
    if isinstance(reference, Schedule):
        reference = _fitted(reference, outputs, angles, time)
    t = ca.SX.sym("t")
    target = trace_vector("reference", reference, t)
    _check_width("reference", target.numel(), ny, "Return one value for each output")
    return ReferenceSystem(lambda v: [1], ca.Function("reference", [t], [target]), np.zeros(1), is_clock=True)


def _check_width(name: str, width: int, ny: int, mend: str) -> None:
    if width != ny:
        raise ValueError(
            f"{name} has {width} value(s) at a time, but the scenario has {ny} output(s). {mend}"
        )


def _fitted(
    schedule: Schedule, outputs: tuple[Label, ...], angles: tuple[int, ...], time: ModelTime
) -> Schedule:
    name, mend = "reference", "Give one row of outputs for each time"
    if schedule.file is not None:
        name = f"the reference table {schedule.file}"
        mend = f"Besides the time it has the columns {', '.join(schedule.columns)}; choose with `columns`"
    _check_width(name, schedule.values.shape[1], len(outputs), mend)
    headings, names = [bare(text) for text in schedule.columns], [bare(label.name) for label in outputs]
    if headings != names and sorted(headings) == sorted(names):
        warnings.warn(
            f"{name} has the columns {', '.join(schedule.columns)}, and is read in that order, which is not "
            f"the outputs'. To match them by name, give columns={[label.name for label in outputs]}",
            stacklevel=5,
        )
    if schedule.units:
        schedule = _converted(schedule, name, outputs, time)
    if len(schedule.times) > 1 and not (schedule.times[0] < time.duration and schedule.times[-1] > 0):
        raise ValueError(
            f"{name} runs from {schedule.times[0]:.12g} to {schedule.times[-1]:.12g}, which is outside the "
            f"episode, 0 to {time.duration:g}. Count its times from the episode's start, in the model's unit"
        )
    values = schedule.values.copy()
    for k in angles:
        if _may_be_wrapped(values[:, k]):
            values[:, k] = np.unwrap(values[:, k])
    return dataclasses.replace(schedule, values=values)


def _may_be_wrapped(angle: Array) -> bool:
    """Whether they all lie within one turn. A jump of a whole turn is meant, unless among small steps."""
    if np.ptp(angle) < math.tau * (1 - 1e-9):
        return True
    steps = np.abs(np.diff(angle))
    small, jumps = steps < math.pi / 4, steps > math.tau - math.pi / 4
    return bool(np.ptp(angle) < math.tau + _ANGLE_ROUNDING and (small | jumps).all() and steps[small].any())


def _converted(table: Schedule, name: str, outputs: tuple[Label, ...], time: ModelTime) -> Schedule:
    """In the scenario's units. A warning tells of whatever the user has not asked for."""
    clock = table.units[0]
    try:
        changes = [units.time_conversion(table.times, clock, time)]
        for heading, unit, label in zip(table.columns, table.units[1:], outputs, strict=True):
            changes.append(units.conversion(without_unit(heading), unit, label.unit))
    except ValueError as error:
        raise ValueError(
            f"{name}: {error}. Give a column's unit after its name, as in columns=['x [mm]']"
        ) from None
    said = [
        one.doubt or one.note * (not unit.by_user) for one, unit in zip(changes, table.units, strict=True)
    ]
    times = changes[0](table.times)
    is_stamp = "stamp" in bare(table.clock) and (changes[0].scale != 1 or times[0] >= time.duration)
    if times[0] and (is_stamp or units.unix_unit(table.times, time)):
        times = changes[0](table.times - table.times[0])
        said += [] if clock.by_user else ["its times are counted from its first row"]
    span = times[-1] - times[0]
    coarse = span > _COARSE_STEP * time.duration * len(times)
    if not clock.text and coarse and span > units.FAR_TOO_LONG * time.duration:
        doubt = f"it lasts {span:.6g}, and an episode {time.duration:g}"
        state = f"time='{table.clock} [{units.likeliest_unit(span, time)}]'"
        if is_stamp:
            raise ValueError(f"{name}: {doubt}. Give its time's unit, as in {state}")
        said.append(f"{doubt}. If its time is in another unit than the model's, give that, as in {state}")
    if any(said):
        warnings.warn(f"{name}: {'; '.join(filter(None, said))}", stacklevel=6)
    values = [change(column) for change, column in zip(changes[1:], table.values.T, strict=True)]
    return dataclasses.replace(table, times=times, values=np.column_stack(values), units=())
