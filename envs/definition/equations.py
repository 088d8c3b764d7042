"""A scenario's model, from its keywords."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.definition.bounds import bound_constraints
from envs.definition.boxes import workspace_margins
from envs.definition.labels import angle_outputs
from envs.definition.reference import reference_system
from envs.model import Model
from envs.sheets.units import ModelTime
from envs.symbolic.graphs import turn_of
from envs.utils import checks
from envs.utils.types import Array

MAX_SIZE = 256
_NOT_RADIANS = ("deg", "°", "º", "rev", "turn", "cycle", "grad", "gon", "mrad", "arc")  # how such units begin
_MANY_TURNS = 3 * math.tau  # an angle that starts beyond this is likelier to be in degrees


def model_of(scenario: Any, nominal: Mapping[str, float]) -> tuple[Model, Array]:
    """The model and `v0` of a scenario that has its sizes, labels, bounds and parameters."""
    keywords = scenario.keywords
    constraints = {} if keywords["constraints"] is None else keywords["constraints"]
    if not isinstance(constraints, Mapping):
        raise TypeError("constraints must be a dict of name: function, such as {'wall': lambda x: 1 - x[0]}")
    bounds = bound_constraints(scenario.x_min, scenario.x_max, scenario.state_labels)
    if twice := sorted(bounds.keys() & constraints.keys()):
        raise ValueError(f"x_min or x_max makes a constraint called {twice[0]!r}. Give yours another name")
    angles = angle_outputs(keywords["angles"], scenario.output_labels)
    system = reference_system(keywords, scenario.output_labels, angles, ModelTime.of(scenario))
    model = Model(
        (scenario.nx, checks.integer("the length of v0", len(system.v0), 1, MAX_SIZE), scenario.nu),
        dynamics=keywords["dynamics"],
        output=keywords["output"],
        reference_dynamics=system.dynamics,
        reference_output=system.output,
        constraints={**constraints, **bounds},
        workspace=workspace_margins(keywords["workspace"], scenario.nx),
        parameters=nominal,
        varied=[name for name, parameter in scenario.parameters.items() if parameter.varies],
        angles=angles,
        reference_is_clock=system.is_clock,
    )
    v0 = np.pad(
        system.v0, (0, model.reference.size - len(system.v0))
    )  # a clock that was added starts at zero
    v0.flags.writeable = False
    return model, v0


def check_angles(scenario: Any) -> None:
    """Errors wrap at ±π, so an angle must be in radians; and an output that wraps must be called an angle."""
    model, x = scenario.model, ca.SX.sym("x", scenario.nx)
    for k, y in enumerate(ca.vertsplit(model.output(x, ca.SX(scenario.v0)))):
        if k not in model.angles and turn_of(y) != math.tau:
            continue
        label, start = scenario.output_labels[k], model.output.at_each(scenario.x0, scenario.v0)[0, k]
        targets = model.reference_output.at_each(scenario.reference_path)[:, k]
        if k not in model.angles:
            if np.abs(np.diff(targets, prepend=start)).max() > math.pi:
                _warn(f"output {label.name!r} wraps, and its target lies across the jump. Give angles=[{k}]")
            continue
        same = [state.unit for i, state in enumerate(scenario.state_labels) if ca.is_equal(x[i], y)]
        unit = label.unit or "".join(same)
        if unit.lower().startswith(_NOT_RADIANS) or turn_of(y) == 360:
            raise ValueError(
                f"output {label.name!r} is in {unit or 'degrees'}, but the error of `angles` wraps at ±π. "
                "Give this output and its reference in radians; the states may keep their unit"
            )
        if not unit and (largest := max(abs(start), abs(targets[0]))) > _MANY_TURNS:
            _warn(
                f"output {label.name!r} or its target starts at {largest:.4g}, which looks like degrees, but "
                "the error of `angles` wraps at ±π. Give it in radians, and its unit as [rad]"
            )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
