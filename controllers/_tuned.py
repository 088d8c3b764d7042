"""The four methods with the parameters in tuned.json, which `python -m benchmark tune` wrote."""

from __future__ import annotations

import functools
import json
from importlib import resources
from typing import Any

from controllers.base import Controller, Unsupported
from controllers.registry import resolve
from controllers.text import ControllerText
from envs import Scenario
from envs.scenarios import built_in_name


def _build(method: str, scenario: Scenario, **overrides: Any) -> Controller:
    resolve(str(ControllerText(method, dict.fromkeys(overrides, 0))))  # checks their names
    name = built_in_name(scenario)
    tuned = json.loads(resources.files("controllers").joinpath("tuned.json").read_text(encoding="utf-8"))
    if name not in tuned["controllers"][method]:
        raise Unsupported(
            f"{method}-tuned has parameters for the built-in scenarios only, and none for {scenario.name}; "
            f"`python -m benchmark tune -c {method}` finds them"
        )
    factory, text = resolve(tuned["controllers"][method][name]["text"])
    return factory(scenario, **text.parameters | overrides)


ssdre = functools.partial(_build, "ssdre")
sdre = functools.partial(_build, "sdre")
nmpc = functools.partial(_build, "nmpc")
cbf_qp = functools.partial(_build, "cbf-qp")
