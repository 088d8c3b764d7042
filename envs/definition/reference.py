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
from envs.sheets.series import bare
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array

SYSTEM_KEYWORDS = ("reference_dynamics", "reference_output", "v0")


@dataclasses.dataclass(frozen=True)
class ReferenceSystem:
    dynamics: Callable[..., Any]
    output: Callable[..., Any]
    v0: Array
    is_clock: bool = False  # v is the time


def reference_system(
    keywords: Mapping[str, Any], outputs: tuple[Label, ...], angles: tuple[int, ...], duration: float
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
        reference = _fitted(reference, outputs, angles, duration)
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
    schedule: Schedule, outputs: tuple[Label, ...], angles: tuple[int, ...], duration: float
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
    if len(schedule.times) > 1 and not (schedule.times[0] < duration and schedule.times[-1] > 0):
        raise ValueError(
            f"{name} runs from {schedule.times[0]:.12g} to {schedule.times[-1]:.12g}, which is outside the "
            f"episode, 0 to {duration:g}. Count its times from the episode's start, in the model's unit"
        )
    values = schedule.values.copy()
    for k in angles:
        # Angles that all lie within one turn may have been wrapped, and are joined the short way round.
        if np.ptp(values[:, k]) < math.tau * (1 - 1e-9):
            values[:, k] = np.unwrap(values[:, k])
    return dataclasses.replace(schedule, values=values)
