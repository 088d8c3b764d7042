"""How NMPC's step grows with its horizon, with its worst step, and against acados."""

from __future__ import annotations

from collections.abc import Sequence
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


def _timed(repeats: Sequence[Played]) -> Timed:
    """Each step's least time over identical episodes, so that the worst step is the solver's own."""
    steps = min(len(played.step_seconds) for played in repeats)
    least = np.min([played.step_seconds[:steps] for played in repeats], axis=0)
    return Timed(repeats[0], least[1:] if steps > 1 else least)


def at_horizon(scenario: Scenario, horizon: int) -> tuple[Timed, Timed | None]:
    """`nmpc[horizon=…]`, and acados on the same problem if it is installed and can state it."""
    controllers: list[Controller] = [NMPC(scenario.as_told(), horizon=horizon)]
    if acados_peer.installed() and not scenario.rate_limited:
        controllers.append(acados_peer.Acados(design(Plant(scenario.as_told()), {"horizon": horizon})[0]))
    rounds = [[Rollout(scenario).run(controller) for controller in controllers] for _ in range(_ROUNDS)]
    ours, *peer = map(_timed, zip(*rounds, strict=True))
    return ours, peer[0] if peer else None
