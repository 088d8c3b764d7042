"""The numbers that nobody chose: a first guess at each, from the model."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.riccati.schur import describe_mode, hidden_modes
from controllers.ssdre._frozen import Analyses, FrozenModel
from controllers.ssdre._reference import Exosystem
from controllers.ssdre._sampling import most_weight
from controllers.ssdre.choices import OPTIONS, Choices
from controllers.ssdre.design import Weights, has_weights
from envs.utils import checks

_BARRIER_COST = 1e-3  # of a full-range error's, at one typical size from the boundary


class Defaults:
    """`first` has a value for each number that matters here and that `choices` leaves open."""

    def __init__(self, analyses: Analyses, choices: Choices) -> None:
        self.analyses, self.choices, plant = analyses, _checked(choices), analyses.plant
        choices, scenario = self.choices, plant.scenario
        self.guarded = not _is_zero(choices.q_z)
        self._frozen = FrozenModel(analyses, dataclasses.replace(choices, anchor="state"))
        self.growth = self._growth()
        self.least_gamma = 1.2 * self.growth + 0.5 / scenario.duration
        if choices.gamma is not None and choices.gamma <= self.growth * 1.001:
            raise ValueError(
                f"gamma = {choices.gamma:g} is too small: it must be above {self.growth:.3g}, the largest "
                "real part of an eigenvalue of A_d along the reference, and above 0"
            )
        self._gamma = choices.gamma or self.least_gamma
        self._check_stabilisable()
        first: dict[str, Any] = {"gamma": self._gamma, "q_scale": 1.0}
        if not has_weights(analyses, choices):
            first["q_max"] = choices.q_max or most_weight(self._frozen, self._gamma)
        elif choices.q_max is not None:
            raise ValueError("q_max bounds the derived Q, but here Q or R is given: use q_scale instead")
        if choices.A is None and not self._frozen.A.is_constant():
            first["anchor"] = "state"
        if scenario.constraint_names and self.guarded:
            weights = Weights(analyses, dataclasses.replace(choices, **_open(first, choices)))
            first["q_z"] = _BARRIER_COST * float(weights.full_cost)
            if choices.p is None and not callable(choices.q_z):
                first["foresight"] = max(plant.timing.response_time, plant.stopping.longest)
        self.first = _open(first, choices)

    def settled(self, settings: dict[str, Any]) -> Choices:
        return dataclasses.replace(self.choices, **settings)

    def _growth(self) -> float:
        """The largest real part of an eigenvalue of A_d, which γ must exceed (29). The constant's is 0."""
        plant, A_d, scenario = self.analyses.plant, self._frozen.A_d, self.analyses.plant.scenario
        if not isinstance(self._frozen.reference, Exosystem):
            return 0.0
        path = scenario.reference_path if ca.depends_on(A_d, plant.v) else scenario.v0[None]
        matrices = ca.Function("A_d", [plant.v], [ca.densify(A_d).T])(path.T).full().T
        return max(float(np.linalg.eigvals(matrices.reshape(-1, scenario.nv, scenario.nv)).real.max()), 0.0)

    def _check_stabilisable(self) -> None:
        """The paper's Assumption 1, at the start."""
        A, g = (
            self.analyses.at_first_step(m, self.analyses.plant.scenario.x0)
            for m in (self._frozen.A, self._frozen.g)
        )
        if not np.isfinite(np.hstack([A, g])).all():
            raise Unsupported("A(x) or g(x) is not finite at the start")
        for pole in hidden_modes(A, g):
            if pole.real > 1e-3 * self._gamma:
                raise Unsupported(
                    f"the plant is not stabilisable at x0: no input moves its mode at {describe_mode(pole)}"
                )


def _open(settings: dict[str, Any], choices: Choices) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if getattr(choices, name) is None}


def _is_zero(q_z: Any) -> bool:
    return q_z is not None and not callable(q_z) and not checks.array("q_z", q_z).any()


def _checked(choices: Choices) -> Choices:
    numbers: dict[str, Any] = {
        name: checks.positive(name, value, or_zero=name == "foresight")
        for name in ("q_scale", "q_max", "foresight")
        if (value := getattr(choices, name)) is not None
    }
    if choices.gamma is not None:
        if checks.array("gamma", choices.gamma).ndim:
            raise ValueError(f"gamma must be one number, not {choices.gamma!r}")
        numbers["gamma"] = float(choices.gamma)
    for name, options in OPTIONS.items():
        if getattr(choices, name) is not None:
            checks.choice(name, getattr(choices, name), options)
    if choices.form == "reduced" and choices.gives_rates and not _is_zero(choices.q_z):
        raise ValueError("form=reduced takes no alpha, alpha_d or beta, and you or the design gave one")
    return dataclasses.replace(choices, **numbers)
