"""What `design=paper` and `design=derived` mean, for every method."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Unsupported
from envs import Scenario
from envs.scenarios import NAMES, published_name
from envs.utils import checks

DESIGNS = ("paper", "derived")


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
