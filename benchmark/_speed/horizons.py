"""How NMPC's step grows with its horizon, with its worst step, and against acados."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmark._speed import acados_peer
from benchmark.episode import Played, Rollout
from controllers import Controller
from controllers.nmpc import NMPC
from controllers.nmpc.controller import design
from controllers.plant.analysis import Plant
from envs import Scenario
from envs.utils.types import Array

_ROUNDS = 3


@dataclass(frozen=True)
class Timed:
    played: Played
    seconds: Array  # of each step after the first

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))


def timed_in_turns(scenario: Scenario, controllers: list[Controller]) -> list[Timed]:
    """Each step's least time over a few identical episodes, so that the worst step is the solver's own."""
    rounds = [[Rollout(scenario).run(controller) for controller in controllers] for _ in range(_ROUNDS)]
    found = []
    for runs in zip(*rounds, strict=True):
        steps = min(len(run.step_seconds) for run in runs)
        least = np.min([run.step_seconds[:steps] for run in runs], axis=0)
        found.append(Timed(runs[0], least[1:] if steps > 1 else least))
    return found


def at_horizon(scenario: Scenario, horizon: int) -> tuple[Timed, Timed | None]:
    """`nmpc[horizon=…]`, and acados on the same problem if it is installed and can state it."""
    controllers: list[Controller] = [NMPC(scenario.as_told(), horizon=horizon)]
    if acados_peer.installed() and not scenario.rate_limited:
        controllers.append(acados_peer.Acados(design(Plant(scenario.as_told()), {"horizon": horizon})[0]))
    ours, *peer = timed_in_turns(scenario, controllers)
    return ours, peer[0] if peer else None
