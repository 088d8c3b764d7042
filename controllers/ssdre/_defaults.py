"""The numbers that nobody chose: a first guess at each, from the model.

The method itself works in continuous time, so the error weight is held to what the period allows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from controllers.base import Unsupported
from controllers.riccati.schur import RiccatiError, describe_mode, hidden_modes, solve_cold
from controllers.ssdre._frozen import Analyses, Exosystem, FrozenModel
from controllers.ssdre.choices import OPTIONS, Choices
from controllers.ssdre.design import Weights, has_weights, input_ramps
from envs.utils import checks
from envs.utils.types import Array

_BARRIER_COST = 1e-3  # of a full-range error's, at one typical size from the boundary
_GAIN_MARGIN = 2.0  # an integrator is then dead-beat
_STRIDE, _STRIDES, _BISECTIONS = 64.0, 8, 5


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
            ramps = input_ramps(analyses, choices, guarded=self.guarded)
            first["q_max"] = choices.q_max or _most_weight(self._frozen, self._gamma, ramps, choices.predict)
        elif choices.q_max is not None:
            raise ValueError("q_max bounds the derived Q, but here Q or R is given: use q_scale instead")
        if choices.A is None and not self._frozen.A.is_constant():
            first["anchor"] = "state"
        if (scenario.constraint_names or plant.input_limit_names) and self.guarded:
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
    if choices.predict not in (True, False):
        raise ValueError(f"predict must be true or false, not {choices.predict!r}")
    if choices.form == "reduced" and choices.gives_rates and not _is_zero(choices.q_z):
        raise ValueError("form=reduced takes no alpha, alpha_d or beta, and you or the design gave one")
    return dataclasses.replace(choices, **numbers)


def _most_weight(frozen: FrozenModel, gamma: float, ramps: Array, predict: bool) -> float:
    """The largest Q = q·I that leaves the sampled loop its gain margin, at the start and the target."""
    analyses, scales, scenario = frozen.analyses, frozen.plant.scales, frozen.plant.scenario
    period = scenario.dt * (1 if predict else 1 + 2 * scenario.uncertainty.delay)
    slow, loops = np.flatnonzero(ramps < np.inf), []
    for x in (scenario.x0, analyses.target.points[0][0]):
        A, B, H = (np.nan_to_num(analyses.at_first_step(m, x)) for m in (frozen.A, frozen.g, frozen.H))
        A, B = A * scales.state / scales.state[:, None], B * scales.input / scales.state[:, None]
        # As in `with_input_states`, with each quantity in units of its size.
        A = np.block([[A, B[:, slow]], [np.zeros((len(slow), len(A) + len(slow)))]])
        B[:, slow] = 0
        B = np.vstack([B, np.eye(scenario.nu)[slow] * (ramps / scales.input)[slow, None]])
        H = np.pad(H * scales.state, ((0, 0), (0, len(slow))))
        loops.append(_SampledLoop(A - gamma * np.eye(len(A)), B, H, period))
    guess = 1 / float(scales.output @ scales.output)
    return _largest(lambda weight: all(loop.has_margin(weight) for loop in loops), guess)


def _largest(fits: Callable[[float], bool], guess: float) -> float:
    """The edge between the values that fit and those above, on a log scale. `guess` if none fits."""
    rising = fits(guess)
    stride, value = _STRIDE if rising else 1 / _STRIDE, guess
    for _ in range(_STRIDES):
        if fits(value * stride) != rising:
            break
        value *= stride
    else:
        return value if rising else guess
    low, high = sorted((value, value * stride))
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


class _SampledLoop:
    def __init__(self, A: Array, B: Array, H: Array, period: float) -> None:
        self._A, self._B, self._Q = A, B, H.T @ H
        held = linalg.expm(period * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
        self._free, self._forced = np.split(held[: len(A)], [len(A)], axis=1)

    def has_margin(self, weight: float) -> bool:
        try:
            gain = self._B.T @ solve_cold(self._A, self._B, weight * self._Q, np.eye(self._B.shape[1]))
        except RiccatiError:
            return False
        return bool(np.abs(np.linalg.eigvals(self._free - _GAIN_MARGIN * self._forced @ gain)).max() < 1)
