"""What the C that advances the reference needs to know of it."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from controllers.export._equations import Printer
from controllers.export._syntax import Precision
from controllers.plant.prediction import runge_kutta
from envs import Scenario

_DRIFT = 1e-6  # of the reference's size: what the steps of a whole episode may add up to
_MOST_SUBSTEPS = 256
_PROBES = 32


def describe(scenario: Scenario, printer: Printer) -> dict[str, Any]:
    """The variables of templates/reference.c.j2."""
    model, v = scenario.model, ca.SX.sym("v", scenario.nv)
    return {
        "names": _names(scenario, v),
        "substeps": _substeps(scenario),
        "clocks": _clocks(model.reference(v), scenario.dt, printer.precision),
        "rate": printer.body({"v": v}, {"rate": model.reference(v)}),
        "target": printer.body({"v": v}, {"target": model.reference_output(v)}),
    }


def _names(scenario: Scenario, v: ca.SX) -> list[tuple[str, str]]:
    """A name for each entry of v, and what it is."""
    names = [(f"v{i}", f"state {i} of the reference") for i in range(scenario.nv)]
    for label, target in zip(
        scenario.output_labels, scenario.model.reference_output(v).elements(), strict=True
    ):
        for i in range(scenario.nv):
            if ca.is_equal(target, v[i]):
                names[i] = f"target {label.name}", f"the target of {label}"
    if scenario.model.clock is not None:
        names[scenario.model.clock] = "time", f"the time since the start [{scenario.time_unit}]"
    return names


def _clocks(rates: ca.SX, dt: float, precision: Precision) -> list[tuple[int, float, float]]:
    """The entries of v that change at a constant rate: the index, a period's step, and what rounds off it."""
    clocks = []
    for index, rate in enumerate(ca.densify(rates).elements()):
        if rate.is_constant() and not rate.is_zero():
            step = float(rate) * dt
            rest = step - float(precision.dtype(step))
            clocks.append((index, step, rest if abs(rest) >= np.finfo(precision.dtype).tiny else 0.0))
    return clocks


def _substeps(scenario: Scenario) -> int:
    """So many Runge–Kutta steps a period that twice as many change nothing that matters."""
    path = scenario.reference_path
    probes = path[:: max(1, len(path) // _PROBES)]
    allowed = _DRIFT / scenario.steps * scenario.scales.reference + 1e-13 * np.abs(probes)
    advanced = functools.partial(runge_kutta, scenario.model.reference.at_each, probes, scenario.dt)
    count = 1
    while count < _MOST_SUBSTEPS:
        if (np.abs(advanced(2 * count)[-1] - advanced(count)[-1]) <= allowed).all():
            break
        count *= 2
    return count
