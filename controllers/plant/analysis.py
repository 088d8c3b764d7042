"""All that the methods know of a plant."""

from __future__ import annotations

from controllers.plant.affine import AffineForm
from controllers.plant.equilibria import Equilibria
from controllers.plant.stopping import Stopping
from controllers.plant.symbols import Symbols
from controllers.plant.timing import Timing
from envs import Scenario


class Plant(Symbols):
    """The symbols, with the analyses that rest on them. Each result is worked out when it is first used."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.affine = AffineForm(self)
        self.equilibria = Equilibria(self)
        self.timing = Timing(self, self.equilibria)
        self.stopping = Stopping(self, self.equilibria)
