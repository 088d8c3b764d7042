"""What a lag and a backlash make of a command that is held."""

from __future__ import annotations

import casadi as ca

from envs.utils.types import Expression

_TINY = 1e-100  # stands in for zero in a divisor


def through_actuator(
    command: Expression,
    lagged: Expression,
    acting: Expression,
    lag: Expression,
    backlash: Expression,
    periods: Expression = 1.0,
) -> tuple[Expression, Expression, Expression]:
    """The mean input that acts over `periods`, and then `lagged` and `acting`. `lag` is in periods."""
    after = command + (lagged - command) * ca.exp(-periods / ca.fmax(lag, _TINY))
    moved = ca.fmin(ca.fmax(acting, after - backlash), after + backlash)
    edge = acting + ca.sign(moved - acting) * backlash  # where the lag's output closes the gap
    left = ca.fmax(ca.fabs(command - edge), _TINY)
    idle = lag * ca.log(ca.fmax(ca.fabs(command - lagged), left) / left)
    gained = (command - edge) * (periods - idle) - lag * (after - edge)
    return acting + (moved != acting) * gained / periods, after, moved
