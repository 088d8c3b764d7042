"""The parameters: their checks, the paper's values, a first guess, and the changes that are rehearsed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.cbf_qp._parts import Parts, usual_bandwidth
from controllers.cbf_qp._solvers import SOLVERS
from controllers.plant.analysis import Plant
from envs.scenarios import NAMES
from envs.utils import checks

_OPTIONS = {
    "tracker": ("linearising", "pursuit", "sdre"),
    "barrier": ("sampled", "continuous"),
    "solver": tuple(SOLVERS),
}
_BACKOFF = 2e-3
_BRAKING = 0.5  # leaves half of the brakes for other limits, and for what the model misses

_TEXTBOOK = {
    "tracker": "linearising",
    "barrier": "continuous",
    "alpha": lambda plant: min(5 / plant.timing.response_time, 0.5 / plant.scenario.dt),
    "solver": "osqp",
    "nudge": 0.0,
    "rehearsal": False,
}
PAPER = dict.fromkeys(NAMES, _TEXTBOOK)
PAPER["two-robots"] = _TEXTBOOK | {"bandwidth": 1.0, "alpha": 2.0, "backoff": 0.0}


def checked(plant: Plant, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters that were given, with the barrier that they call for."""
    if "nominal" in given and "tracker" in given:
        raise ValueError("nominal takes the place of the tracker: give only one of them")
    for name, value in given.items():
        if name in _OPTIONS:
            checks.choice(name, value, _OPTIONS[name])
        elif name == "alpha":
            given[name] = checks.per_item(name, value, len(plant.limit_names)).tolist()
            if not all(given[name]):
                raise ValueError("alpha must be positive")
        elif name not in ("nominal", "rehearsal", "design"):
            given[name] = checks.positive(name, value, or_zero=name in ("backoff", "nudge"))
    if given.get("braking", 0) > 1:
        raise ValueError(
            f"braking is a share of what the inputs can do, so at most 1, not {given['braking']}"
        )
    if "alpha" in given and "alpha_scale" in given:
        raise ValueError("alpha sets the rates that alpha_scale would derive: give only one of them")
    if "alpha" in given and "braking" not in given:
        given.setdefault("barrier", "continuous")
    if "braking" in given and given.setdefault("barrier", "sampled") != "sampled":
        raise ValueError("braking belongs to barrier=sampled")
    return given


def in_force(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that have no effect, so that the rest can be given again."""
    idle = {"alpha_scale": "alpha" in settings, "braking": settings["barrier"] == "continuous"}
    return {name: value for name, value in settings.items() if not idle.get(name)}


def candidates(parts: Parts, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A first guess, and then changes, each of which is made to the best settings so far."""
    plant = parts.plant
    usual, fastest = usual_bandwidth(plant), 2 / plant.scenario.dt

    def speed(factor: float, **others: Any) -> dict[str, Any]:
        return {"bandwidth": min(factor * usual, fastest), **others}

    first = speed(1, barrier="sampled", alpha_scale=2.0, braking=_BRAKING, backoff=_BACKOFF)
    first["tracker"] = given.get("tracker") or ("pursuit" if parts.linearising is None else "linearising")
    changes = [
        speed(1, tracker="pursuit"), speed(3, tracker="pursuit"), speed(1 / 3, tracker="pursuit"),
        speed(1, tracker="sdre"), speed(3, tracker="sdre"), speed(1 / 3, tracker="sdre"),
        {"alpha_scale": 0.6}, {"alpha_scale": 6.0},
        speed(2), speed(8), speed(1 / 2),
        {"braking": 0.85},
        # Only a wide berth helps against a push that the inputs cannot match, such as a leader's hard stop.
        {"backoff": 0.03}, {"backoff": 0.2}, {"backoff": 0.8},
    ]  # fmt: skip
    fixed = set(given)
    if "alpha" in given or not plant.limit_names:
        fixed.add("alpha_scale")
    if given.get("barrier") == "continuous" or not plant.limit_names:
        fixed.add("braking")
    if not (plant.limit_names or plant.input_limit_names):
        fixed.add("backoff")
    if parts.has_nominal:
        fixed |= {"tracker", "bandwidth"}
    free = [{name: value for name, value in change.items() if name not in fixed} for change in changes]
    return [first | dict(given), *filter(None, free)]
