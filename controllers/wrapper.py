"""The base of everything that stands between a controller and the plant."""

from __future__ import annotations

from typing import Any

from controllers.base import Controller
from envs import Scenario
from envs.utils.types import Array


class Wrapper(Controller):
    """A controller around another. It passes everything on, so a subclass states only what it changes."""

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.controller = controller

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        if hasattr(self.controller, "reset"):
            self.controller.reset(seed)

    def act(self, obs: Array) -> Array:
        return self.controller.act(obs)

    def columns(self) -> dict[str, Any]:
        """What the wrappers add to this episode's row."""
        return self.controller.columns() if isinstance(self.controller, Wrapper) else {}
