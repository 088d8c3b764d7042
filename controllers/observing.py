"""Which controllers can take raw measurements, `[measure(x), v]`, in place of the state."""

from __future__ import annotations

import dataclasses
from typing import Any

from controllers.base import Controller, Unsupported
from controllers.wrapper import Wrapper
from envs import Scenario
from envs.stresses import Sensors
from envs.suites import Suite


def refuse_if_blind(controller: Any, scenario: Scenario) -> None:
    """For the outermost part of a stack, which gets the observations as they are."""
    if scenario.observes_state:
        return
    while getattr(type(controller), "act", None) is Wrapper.act:
        controller = controller.controller
    if (size := getattr(controller, "compiled_observations", None)) is not None:
        needs_state = size != scenario.observation_size
    else:
        act = getattr(type(controller), "act", Controller.act)
        needs_state = act is not Controller.act and getattr(act, "__module__", "").startswith("controllers.")
    if needs_state:
        raise Unsupported(
            f"{type(controller).__name__} needs the state, and {scenario.suite} gives only measurements. "
            "Put an observer of your own outermost, as in nmpc+shield+mine.py:Observer "
            "(docs/own-controller.md), or leave out filter=false"
        )


def with_filter(scenario: Scenario) -> Scenario:
    """With the suite's own estimate in place of raw measurements. It stands in for a user's observer."""
    if scenario.observes_state:
        return scenario
    stresses = Suite.parse(scenario.suite).stresses
    filtered = (dataclasses.replace(s, filter=True) if isinstance(s, Sensors) else s for s in stresses)
    return scenario.under(str(Suite(tuple(filtered))))
