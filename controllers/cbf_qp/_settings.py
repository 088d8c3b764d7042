"""The parameters: their checks, the paper's values, a first guess, and the changes that are rehearsed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Range
from controllers.cbf_qp._solvers import SOLVERS
from controllers.cbf_qp._swerve import head_on, may_stall
from controllers.cbf_qp._trackers import Trackers, usual_bandwidth
from controllers.plant.analysis import Plant
from controllers.presets import preset, worked_out
from controllers.rehearsal import BUDGET
from envs.scenarios import NAMES
from envs.utils import checks

_OPTIONS = {
    "tracker": ("linearising", "pursuit", "sdre"),
    "barrier": ("sampled", "continuous"),
    "solver": tuple(SOLVERS),
}
_TRACKER = {"tracker", "bandwidth"}
_ALPHA_SCALE = 2.0
_BACKOFF = 2e-3
_SWERVE = 0.05  # over a longer time the steering is too gentle to outdo the braking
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


def with_preset(plant: Plant, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters that were given, and the design's for the rest."""
    values = worked_out(preset(given.get("design"), plant.scenario, PAPER), plant)
    if "alpha_scale" in given:
        values.pop("alpha", None)  # they are two ways to state the rates
    return values | _checked(plant, given)


def _checked(plant: Plant, given: dict[str, Any]) -> dict[str, Any]:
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
            given[name] = checks.positive(name, value, or_zero=name in ("backoff", "nudge", "swerve"))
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


def candidates(plant: Plant, trackers: Trackers | None, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A first guess, and then changes, each of which is made to the best settings so far."""
    usual, fastest = usual_bandwidth(plant), 2 / plant.scenario.dt

    def speed(factor: float, **others: Any) -> dict[str, Any]:
        return {"bandwidth": min(factor * usual, fastest), **others}

    first = speed(1, barrier="sampled", alpha_scale=_ALPHA_SCALE, braking=_BRAKING, backoff=_BACKOFF)
    if trackers and "tracker" not in given:
        first["tracker"] = "pursuit" if trackers.linearising_law is None else "linearising"
    fixed = _fixed(plant, given) | (set() if trackers else _TRACKER)
    # Whoever sets the rates has designed the filter, and gets no more than that.
    if "alpha_scale" in fixed:
        fixed.add("swerve")
    elif head_on(plant):
        first["swerve"], fixed = _SWERVE, fixed | {"swerve"}
    elif may_stall(plant):
        first["swerve"] = _SWERVE
    changes = [
        speed(1, tracker="pursuit"), speed(3, tracker="pursuit"), speed(1 / 3, tracker="pursuit"),
        speed(1, tracker="sdre"), speed(3, tracker="sdre"), speed(1 / 3, tracker="sdre"),
        {"swerve": 0.0} if "swerve" in first else {},
        {"alpha_scale": 0.6}, {"alpha_scale": 6.0},
        speed(2), speed(8), speed(1 / 2),
        {"braking": 0.85},
        # Only a wide berth helps against a push that the inputs cannot match, such as a leader's hard stop.
        {"backoff": 0.03}, {"backoff": 0.2}, {"backoff": 0.8},
    ]  # fmt: skip
    free = [{name: value for name, value in change.items() if name not in fixed} for change in changes]
    first = {name: value for name, value in (first | dict(given)).items() if trackers or name not in _TRACKER}
    return [first, *filter(None, free)][:BUDGET]


def _fixed(plant: Plant, given: Mapping[str, Any]) -> set[str]:
    """The parameters that are given, or would have no effect."""
    fixed = set(given)
    if "alpha" in given or not plant.limit_names:
        fixed.add("alpha_scale")
    if given.get("barrier") == "continuous" or not plant.limit_names:
        fixed.add("braking")
    if not (plant.limit_names or plant.input_limit_names):
        fixed.add("backoff")
    return fixed


def space_around(plant: Plant, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """What `tune` searches, around the `chosen` settings."""
    fastest, backoff = 1 / plant.scenario.dt, Range(1e-4, 3e-2, log=True)
    space: dict[str, Any] = {}
    if bandwidth := chosen.get("bandwidth"):
        low, high = (
            (bandwidth / 3, fastest)
            if "alpha" in chosen
            else (bandwidth / 5, min(5 * bandwidth, 2 * fastest))
        )
        space["bandwidth"] = Range(low, high, log=True)
    if "alpha" in chosen:
        return space | {"alpha": Range(chosen["alpha"] / 3, fastest, log=True), "backoff": backoff}
    if plant.limit_names:
        space["alpha_scale"] = Range(chosen["alpha_scale"] / 5, chosen["alpha_scale"] * 5, log=True)
        space["braking"] = Range(0.2, 1.0)
    if plant.limit_names or plant.input_limit_names:
        space["backoff"] = Range(backoff.low, max(backoff.high, 2 * chosen["backoff"]), log=True)
    if head_on(plant) or may_stall(plant):
        space["swerve"] = [0.0, _SWERVE / 2, _SWERVE, 2 * _SWERVE, 4 * _SWERVE]
    return space | ({"tracker": [chosen["tracker"]]} if "tracker" in chosen else {})


def filter_space(plant: Plant, design: str | None) -> dict[str, Any]:
    """The same without a controller, and so without a rehearsal: it spans all that one could choose."""
    chosen = {"alpha_scale": _ALPHA_SCALE, "backoff": 0.4} | with_preset(plant, {"design": design})
    return space_around(plant, {name: value for name, value in chosen.items() if name not in _TRACKER})
