"""What the C that advances the reference needs to know of it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.export._equations import Printer
from envs import Scenario
from envs.utils.types import Array

_DRIFT = 1e-6  # of the reference's size: what the steps of a whole episode may add up to
_MOST_SUBSTEPS = 256
_PROBES = 32


def describe(scenario: Scenario, printer: Printer) -> dict[str, Any]:
    """The variables of templates/reference.c.j2."""
    model, v = scenario.model, ca.SX.sym("v", scenario.nv)
    return {
        "names": _names(scenario, v),
        "substeps": _substeps(scenario),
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


def _substeps(scenario: Scenario) -> int:
    """So many Runge–Kutta steps a period that twice as many change nothing that matters."""
    path = scenario.reference_path
    probes = path[:: max(1, len(path) // _PROBES)]
    allowed = _DRIFT / scenario.steps * scenario.scales.reference + 1e-13 * np.abs(probes)
    count, coarse = 1, _advanced(scenario, probes, 1)
    while count < _MOST_SUBSTEPS:
        fine = _advanced(scenario, probes, 2 * count)
        if (np.abs(fine - coarse) <= allowed).all():
            break
        count, coarse = 2 * count, fine
    return count


def _advanced(scenario: Scenario, v: Array, count: int) -> Array:
    rate, h = scenario.model.reference.at_each, scenario.dt / count
    for _ in range(count):
        k1 = rate(v)
        k2 = rate(v + h / 2 * k1)
        k3 = rate(v + h / 2 * k2)
        v = v + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(v + h * k3))
    return v
