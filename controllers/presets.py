"""What `design=paper` and `design=derived` mean, for every method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from envs import Scenario
from envs.scenarios import NAMES, published_name
from envs.utils import checks

DESIGNS = ("paper", "derived")
_SWITCHES = ("rehearsal", "dips", "implicit", "relax", "converge")


def preset(design: str | None, scenario: Scenario, paper: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The parameters that `design` gives a method; it derives the others.

    `paper` holds its values for each of the paper's plants, which are known by their equations. They are the
    default on those plants.
    """
    if design is not None and checks.choice("design", design, DESIGNS) == "derived":
        return {}
    plant = published_name(scenario)
    if plant is None and design == "paper":
        raise Unsupported(
            f"design=paper needs the equations of one of the paper's plants ({', '.join(NAMES)}), and "
            f"{scenario.name} has others. Use design=derived"
        )
    return {} if plant is None else dict(paper[plant])


def refuse_paper(design: str | None, method: str) -> None:
    """For a method that the paper does not have, whose design is always derived."""
    if design is not None and checks.choice("design", design, DESIGNS) == "paper":
        raise Unsupported(f"the paper has no design for {method}. Use design=derived")


def worked_out(values: Mapping[str, Any], plant: Plant) -> dict[str, Any]:
    """A preset may state a value as a function of the plant, so that it follows the period and the limits."""
    return {name: value(plant) if callable(value) else value for name, value in values.items()}


def stated(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were not left at None, of the `locals()` with which an `__init__` begins."""
    for name in _SWITCHES:
        if isinstance(arguments.get(name), str):
            raise ValueError(f"{name} must be true or false, not {arguments[name]!r}")
    others = ("self", "scenario", "__class__")
    return {name: value for name, value in arguments.items() if value is not None and name not in others}


def origin(values: Mapping[str, Any], choice: object) -> str:
    """Where a design came from, in words: from a preset's `values`, or a rehearsal's `choice`."""
    if choice:
        return f"rehearsed, {choice}"
    return "the paper's design" if values else "derived from the model, and not rehearsed"
