"""What the C of the shield needs to know of it: the certifier's own stages, for an exact model."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.export._equations import Printer
from controllers.export._syntax import Precision
from controllers.plant.prediction import spent_share
from controllers.shield import Shielded
from controllers.shield.blueprint import blueprint
from envs import Scenario
from envs.symbolic.native import Layout

_EXACT = {"gain": 1, "bias": 0, "lag": 0, "push": 0, "trim": 0, "offset": 0}
_UNUSED = ("lagged", "asked")
_CORRECTIONS = 2  # Newton steps, each of which takes a simulation for each input and one more
_BISECTIONS = 5  # leave a correction within 3% of the way to the backup's input
_DIFFERENCE = (
    0.02  # of an input's half range: what it does in a period must stand out from a float's rounding
)
_ROUNDING = 0.1  # of the backoff: the most that a state may lose to the precision
_OPERATIONS_A_SECOND = 3e7  # of the period, for the search: about half of a Cortex-M4 at 168 MHz
_MOST_STEPS = 10**6  # a float still counts them
_SHORTEST_PERIOD = 0.01  # seconds: a plant with less needs a faster processor anyway


def left_out(controller: object) -> list[str]:
    """What the shield in Python does, and its C does not."""
    if not (isinstance(controller, Shielded) and (made := blueprint(controller))):
        return []
    watching = "It trusts the model and the observations: it does not watch for errors, or allow for them."
    planning = "It does not plan, so it cannot swerve: it intervenes sooner, and may find no safe input."
    search = "Its search is shorter, so a correction may be larger."
    return [watching, *[planning] * bool(made.design.base), search]


def describe(controller: Shielded, printer: Printer) -> dict[str, Any] | None:
    """The variables of templates/shield.*.j2, or None if there is no constraint to keep."""
    if not (made := blueprint(controller)):
        return None
    design, scenario = made.design, controller.scenario
    _check(scenario, design.ahead.backoff, printer.precision)
    fields = {name: size for name, size in design.layout.shapes.items() if name not in (*_EXACT, *_UNUSED)}
    record = Layout(**fields)
    middle, half = (scenario.u_min + scenario.u_max) / 2, scenario.scales.input
    x = ca.SX.sym("x", scenario.nx)
    operations = _OPERATIONS_A_SECOND * max(scenario.period_seconds, _SHORTEST_PERIOD)
    # Backups share the stage that keeps the constraints on the input.
    stages = list(dict.fromkeys([*made.step, *(stage for policy in made.policies for stage in policy)]))
    return made._asdict() | {
        "record": record,
        "stages": [_stage(stage, design.layout, record, printer) for stage in stages],
        "step": [stages.index(stage) for stage in made.step],
        "policies": [[stages.index(stage) for stage in policy] for policy in made.policies],
        "idle": printer.body({"x": x}, {"u": (ca.SX(scenario.idle_input(x)) - middle) / half}),
        "idle_at_start": (scenario.idle_input(scenario.x0) - middle) / half,
        "middle": middle,
        "half_range": half,
        "inverse_metric": np.linalg.pinv(design.metric / np.abs(design.metric).max()).ravel(),
        "delay": scenario.uncertainty.delay,
        "spent": spent_share(scenario),
        "corrections": _CORRECTIONS,
        "bisections": _BISECTIONS,
        "budget": min(round(operations / design.ahead.operations), _MOST_STEPS),
        "difference": _DIFFERENCE,
        "simulations": 2 * len(made.policies) + _CORRECTIONS * (scenario.nu + 1) + _BISECTIONS,
        "notes": {name: note for name, note in design.notes.items() if name != "plan"},
        "left_out": left_out(controller),
    }


def _check(scenario: Scenario, backoff: float, precision: Precision) -> None:
    bounds = dataclasses.asdict(scenario.uncertainty) | {"parameters": len(scenario.uncertainty.parameters)}
    if declared := [name for name, bound in bounds.items() if name != "delay" and np.any(bound)]:
        raise Unsupported(
            f"the shield cannot be exported with the bounds that {scenario.name} declares "
            f"({', '.join(declared)}): its C allows for a fixed delay only. Export it from a scenario "
            "without them, with a backoff that covers what they can do"
        )
    coarse = np.finfo(precision.dtype).eps * np.abs(scenario.x0) > _ROUNDING * backoff * scenario.scales.state
    if coarse.any():
        raise Unsupported(
            f"{precision.name} precision rounds {scenario.state_labels[coarse.argmax()].name} too coarsely "
            f"for the shield's backoff of {backoff:g}. Raise that, write the model in deviations, or export "
            "in double precision"
        )


def _stage(stage: str, full: Layout, record: Layout, printer: Printer) -> dict[str, Any]:
    """Statements that fill `next`, and the entries of the record that it is for. Its last may be `repeat`."""
    given = {name: record[name] for name in record.slices} | _EXACT | {"lagged": record["u"]}
    entries = [given.get(name, 0) + ca.SX.zeros(full[name].numel()) for name in full.slices]
    results = ca.Function.deserialize(stage)(ca.vertcat(*entries))
    kept = [i for name in record.slices for i in range(full.size)[full.slices[name]]]
    written = {at: results[i] for at, i in enumerate(kept) if results[i].nnz()}
    repeats = not results[-1].is_zero()
    values = ca.vertcat(*written.values(), *[results[-1]] * repeats)
    body = printer.body({"r": ca.vertcat(*(record[name] for name in record.slices))}, {"next": values})
    # A small C library's fmin and fmax take several times as long as the template's.
    body = re.sub(r"\bfmaxf?\(", "larger(", re.sub(r"\bfminf?\(", "smaller(", body))
    return {"body": body, "written": list(written), "repeats": repeats}
