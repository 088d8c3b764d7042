"""Makes up for an actuator's lag and backlash.

Behind a lag τ on every input, z = x + τ·ẋ of a linear plant obeys the model that has no lag, and x follows z
through that lag. So the controller is shown z, and plans within the input limits as it always does. Inverting
the lag instead would need inputs beyond them.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.adapt._lateness import Lateness
from controllers.adapt._unknowns import Unknowns
from controllers.plant.actuator import ActuatorEstimator, through_actuator
from controllers.plant.prediction import Stepping, joint_rate
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

# Crossing a gap delays part of a period's input. A controller that undid this at once would reverse the input
# again, and chatter. So it is shown this share of each such surprise in a period.
_SHOWN_AT_ONCE = 0.3
_GAP_CROSSED = 0.9  # of the estimate: crossing too far sets off a limit cycle
_CROSSING_PACE = 10  # times the move that is asked for, so that a tiny one does not cross the whole gap
_TINY = 1e-100  # stands in for zero in a divisor


def _command(
    wanted: Expression, lagged: Expression, acting: Expression, lag: Expression, backlash: Expression
) -> Expression:
    """The command under which each input follows `wanted` through the longest of the lags, with no gap."""
    common, decay = ca.mmax(lag), ca.exp(-1 / ca.fmax(lag, _TINY))
    # A move of the acting input adds `prompt` of itself to the period's mean, and `common` times itself to z.
    prompt, way = 1 / (1 - decay) - lag, ca.sign(wanted - acting)
    size = ca.fabs(wanted - acting) / (common + prompt)
    prompt *= size / (size + ca.fmax(way * (acting - lagged) + backlash, _TINY))  # less, if a gap comes first
    size = ca.fabs(wanted - acting) / ca.fmax(common + prompt, 1)
    gap = way * (acting - lagged) + _GAP_CROSSED * backlash
    most = _CROSSING_PACE * size
    return lagged + way * (size + ca.fmin(ca.fmax(gap, -most), most)) / (1 - decay)


class Lead:
    """What the controller sees, and what is sent for it, while `actuator` reports a lag or a backlash."""

    def __init__(self, unknowns: Unknowns, actuator: ActuatorEstimator, sent: Lateness) -> None:
        plant = unknowns.plant
        scenario, nx, nu = plant.scenario, plant.scenario.nx, plant.scenario.nu
        lag, backlash, lagged, acting, was, mean, wanted = (ca.SX.sym("input", nu) for _ in range(7))

        common, last, share = ca.mmax(lag), ca.SX.sym("last", plant.obs.numel()), ca.SX.sym("share")
        z = plant.obs + common * scenario.dt * joint_rate(plant, acting, unknowns.rate)(plant.obs)
        stepping = Stepping.over(plant, scenario.dt)
        expected = unknowns.after(last, mean + common * (acting - was), scenario.dt, stepping)
        z[:nx] = ca.if_else(share < 1, expected + share * (z - expected), z)[:nx]
        given = {"obs": plant.obs, "unknowns": unknowns.symbols, "lag": lag, "acting": acting, "mean": mean}
        self._ahead = Compiled(given | {"last": last, "was": was, "share": share}, {"z": z})

        self._pending = sent.queue.inputs[-1 - scenario.uncertainty.delay :]
        pending, late, hold = ca.SX.sym("pending", self._pending.size), ca.SX.sym("late"), ca.SX.sym("hold")
        given = {"lag": lag, "backlash": backlash, "lagged": lagged, "acting": acting, "wanted": wanted}
        spans = [1.0] * scenario.uncertainty.delay + [late]
        for u, span in zip(ca.vertsplit(pending, nu), spans, strict=True):
            _, lagged, acting = through_actuator(u, lagged, acting, lag, backlash, span)
        command = _command(wanted, lagged, acting, lag / hold, backlash)
        self._command = Compiled(given | {"pending": pending, "late": late, "hold": hold}, {"u": command})

        self._actuator, self._sent = actuator, sent
        self._last, self._was, self._continues = np.zeros(last.numel()), np.zeros(nu), False

    def reset(self) -> None:
        self._continues = False

    def ahead(self, obs: Array, estimate: Array) -> Array | None:
        """z, with the reference as far ahead, or None if that is undefined."""
        actuator = self._actuator
        share = _SHOWN_AT_ONCE if self._continues and not any(self._sent.recent.steps) else 1.0
        (z,) = self._ahead(
            obs, estimate, actuator.lag, actuator.acting, actuator.means[-1], self._last, self._was, share
        )
        self._last[:], self._was[:], self._continues = z, actuator.acting, bool(np.isfinite(z).all())
        return z if self._continues else None

    def command(self, wanted: Array) -> Array:
        """For the period that the queue has begun. After late steps, it allows for the longest hold."""
        actuator, recent = self._actuator, self._sent.recent
        own = (actuator.lag, actuator.backlash, actuator.lagged, actuator.acting)
        return self._command(*own, wanted, self._pending.ravel(), recent.usual, 1 + max(recent.steps))[0]
