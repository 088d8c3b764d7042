"""The control law of SSDRE and SDRE, and its fallbacks."""

from __future__ import annotations

from typing import Any

import numpy as np

from controllers.base import Controller, Range, Unsupported
from controllers.plant.analysis import Plant
from controllers.riccati import RiccatiError
from controllers.riccati.warm import Tracker
from controllers.ssdre.design import Design, Piece
from controllers.ssdre.published import with_defaults
from envs import Scenario
from envs.utils import checks
from envs.utils.types import Array


class SSDRE(Controller):
    """u = −(K₁x + K₂v + K₃z), from a Riccati equation that is solved again at every sample.

    A keyword left at None takes the paper's value on the paper's scenarios and is derived from the
    model on any other; docs/methods.md lists them. Where a barrier state is undefined or the solve
    fails, the step counts in `solver_failures` and gives SDRE's input or, failing that, the last input.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        barriers: str | None = None,
        q_z: Any = None,
        gamma: float | None = None,
        Q: Any = None,
        R: Any = None,
        q_scale: float | None = None,
        trim: Any = None,
        A: Piece = None,
        H: Piece = None,
        A_d: Piece = None,
        H_d: Piece = None,
        p: Piece = None,
        alpha: Piece = None,
        alpha_d: Piece = None,
        beta: Piece = None,
    ) -> None:
        super().__init__(scenario)
        choices = with_defaults(
            scenario, barriers=barriers, q_z=q_z, gamma=gamma, Q=Q, R=R, q_scale=q_scale, trim=trim,
            A=A, H=H, A_d=A_d, H_d=H_d, p=p, alpha=alpha, alpha_d=alpha_d, beta=beta,
        )  # fmt: skip
        self.design = design = Design(Plant(scenario), choices)
        self.gamma = design.gamma
        self._trim = design.trim
        # In order of preference: the method itself, then its fallback.
        variants = (True, False) if design.active else (False,)
        self._trackers = [Tracker(design.plant.obs, design.problem(with_barriers=flag)) for flag in variants]
        self._inspector: Tracker | None = None
        try:
            self._trackers[0].control(np.concatenate([scenario.x0, scenario.v0]))
        except RiccatiError as error:
            raise Unsupported(f"the Riccati equation has no solution at the start: {error}") from error
        SSDRE.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._last_change = np.zeros(self.scenario.nu)
        for tracker in self._trackers:
            tracker.reset()

    def act(self, obs: Array) -> Array:
        for tracker in self._trackers:
            try:
                change = tracker.control(obs)
            except RiccatiError:
                change = None
            if change is not None:
                self._last_change = change
                return change + self._trim
            self.solver_failures += tracker is self._trackers[0]
        return self._last_change + self._trim

    def gains(self, obs: Any) -> tuple[Array, Array, Array]:
        """`(K1, K2, K3)` at an observation. It does not disturb a running episode.

        A constant part of the input, such as the one that carries a weight, is folded into K₂. At v = 0
        it cannot be, and is left out. Raises `RiccatiError` where the method is undefined.
        """
        scenario, design = self.scenario, self.design
        obs = checks.vector("obs", obs, scenario.nx + scenario.nv)
        if self._inspector is None:
            self._inspector = Tracker(design.plant.obs, design.problem(with_barriers=True))
        if self._inspector.control(obs) is None:
            raise RiccatiError("a barrier state is undefined here: the state is on or past a constraint")
        K, K_w = self._inspector.gains()
        v = scenario.split(obs)[1]
        K2 = K_w[:, :-1] + np.outer(K_w[:, -1] - self._trim, v) / (v @ v or 1.0)
        K3 = np.zeros((scenario.nu, design.z.numel()))
        K3[:, design.active] = K[:, scenario.nx :]
        return K[:, : scenario.nx], K2, K3

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        design = Design(Plant(scenario), with_defaults(scenario))
        q_z = float(design.plant.evaluate(design.q_z, scenario.x0).max(initial=0.0)) or 1.0
        barriers = {"barriers": ["one", "each"], "q_z": Range(q_z / 1e3, q_z * 1e5, log=True)}
        return {
            "q_scale": Range(design.q_scale / 100, design.q_scale * 1e4, log=True),
            "gamma": Range(design.growth * 1.02 + design.gamma / 100, design.gamma * 10, log=True),
        } | (barriers if scenario.constraint_names else {})


class SDRE(SSDRE):
    """SSDRE without barrier states. It ignores the constraints, and carries on unchanged outside them."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        gamma: float | None = None,
        Q: Any = None,
        R: Any = None,
        q_scale: float | None = None,
        trim: Any = None,
        A: Piece = None,
        H: Piece = None,
        A_d: Piece = None,
        H_d: Piece = None,
    ) -> None:
        super().__init__(
            scenario, q_z=0.0, gamma=gamma, Q=Q, R=R, q_scale=q_scale, trim=trim, A=A, H=H, A_d=A_d, H_d=H_d
        )

    def gains(self, obs: Any) -> tuple[Array, Array, Array]:
        """As for SSDRE, but K₃ has no columns."""
        K1, K2, K3 = super().gains(obs)
        return K1, K2, K3[:, :0]

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        return {
            name: span
            for name, span in super().search_space(scenario).items()
            if name in ("q_scale", "gamma")
        }
