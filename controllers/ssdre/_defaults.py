"""The numbers that nobody chose: a first guess from the model, and the changes to it that are rehearsed."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from controllers import rehearsal
from controllers.base import Controller, Unsupported
from controllers.riccati.schur import RiccatiError, describe_mode, hidden_modes, solve_cold
from controllers.riccati.warm import Stepper
from controllers.ssdre._frozen import FrozenModel, Task
from controllers.ssdre._reference import Exosystem
from controllers.ssdre.choices import ANCHORS, Choices
from controllers.ssdre.design import Design, Weights, has_weights
from envs.utils import checks
from envs.utils.types import Array

_GAIN_MARGIN = 2.0  # of the sampled loop at q_max: an integrator is then dead-beat
_WEIGHT_STEP, _WEIGHT_STEPS, _BISECTIONS = 64.0, 8, 5
_RAMP = 0.25  # of the time in which a rate-limited input crosses half its range: it acts as that much lag
_BARRIER_COST = 1e-3  # of a full-range error's, at one typical size from the boundary


class Defaults:
    """`first` has a value for each number that matters here and that `choices` leaves open."""

    def __init__(self, task: Task, choices: Choices) -> None:
        self._task, self._choices, plant = task, _checked(choices), task.plant
        choices, scenario = self._choices, plant.scenario
        self._frozen = FrozenModel(task, dataclasses.replace(choices, anchor="state"))
        self.growth = self._growth()
        self.least_gamma = 1.2 * self.growth + 0.5 / scenario.duration
        if choices.gamma is not None and choices.gamma <= self.growth * 1.001:
            raise ValueError(
                f"gamma = {choices.gamma} is too small: it must be above {self.growth:.3g}, the largest real "
                "part of an eigenvalue of A_d along the reference, and above 0"
            )
        self._gamma = choices.gamma or self.least_gamma
        self._check_stabilisable()
        first: dict[str, Any] = {"gamma": self._gamma, "q_scale": 1.0}
        if not has_weights(task, choices):
            first["q_max"] = choices.q_max or self._most_weight()
        elif choices.q_max is not None:
            raise ValueError("q_max bounds the derived Q, but here Q or R is given: use q_scale instead")
        if choices.A is None and not choices.published and not self._frozen.A.is_constant():
            first["anchor"] = "state"
        if scenario.constraint_names and not choices.published and not _is_zero(choices.q_z):
            weights = Weights(task, dataclasses.replace(choices, **_open(first, choices)))
            first["q_z"] = _BARRIER_COST * float(weights.full_cost)
            if choices.p is None and not callable(choices.q_z):
                first["foresight"] = max(plant.timing.response_time, plant.stopping.longest)
        self.first = _open(first, choices)

    def settled(self, settings: dict[str, Any]) -> Choices:
        return dataclasses.replace(self._choices, **settings)

    def _at(self, expression: Any, x: Array) -> Array:
        memory = self._task.memory
        return self._task.plant.evaluate(ca.substitute(expression, memory, ca.SX.zeros(memory.shape)), x)

    def _growth(self) -> float:
        """The largest real part of an eigenvalue of A_d, which γ must exceed (29). The constant's is 0."""
        plant, A_d, scenario = self._task.plant, self._frozen.A_d, self._task.plant.scenario
        if not isinstance(self._frozen.reference, Exosystem):
            return 0.0
        path = scenario.reference_path if ca.depends_on(A_d, plant.v) else scenario.v0[None]
        matrices = ca.Function("A_d", [plant.v], [ca.densify(A_d).T])(path.T).full().T
        return max(float(np.linalg.eigvals(matrices.reshape(-1, scenario.nv, scenario.nv)).real.max()), 0.0)

    def _check_stabilisable(self) -> None:
        """The paper's Assumption 1, at the start."""
        A, g = (self._at(m, self._task.plant.scenario.x0) for m in (self._frozen.A, self._frozen.g))
        if not np.isfinite(np.hstack([A, g])).all():
            raise Unsupported("A(x) or g(x) is not finite at the start")
        for pole in hidden_modes(A, g):
            if pole.real > 1e-3 * self._gamma:
                raise Unsupported(
                    f"the plant is not stabilisable at x0: no input moves its mode at {describe_mode(pole)}"
                )

    def _most_weight(self) -> float:
        """The largest error weight at which the sampled loop keeps its gain margin."""
        plant, frozen = self._task.plant, self._frozen
        scenario, size = plant.scenario, plant.scales.state
        period = scenario.dt * (1 + 2 * scenario.uncertainty.delay)
        period += 2 * _RAMP * (plant.scales.input / scenario.du_max).max()
        loops = []
        for x in (scenario.x0, self._task.target.points[0][0]):
            A, B, H = (np.nan_to_num(self._at(m, x)) for m in (frozen.A, frozen.g, frozen.H))
            A = A * size / size[:, None] - self._gamma * np.eye(len(A))
            loops.append(_SampledLoop(A, B * plant.scales.input / size[:, None], H * size, period))

        def fits(weight: float) -> bool:
            return all(loop.has_margin(weight) for loop in loops)

        guess = 1 / float(plant.scales.output @ plant.scales.output)
        rising = fits(guess)
        step, weight = _WEIGHT_STEP if rising else 1 / _WEIGHT_STEP, guess
        for _ in range(_WEIGHT_STEPS):
            if fits(weight * step) != rising:
                break
            weight *= step
        else:
            return weight if rising else guess
        low, high = sorted((weight, weight * step))
        for _ in range(_BISECTIONS):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if fits(middle) else (low, middle)
        return low

    def candidates(self) -> list[dict[str, Any]]:
        """The first guess, and then changes, each of which is made to the best settings so far."""
        first, plant = self.first, self._task.plant
        if self._choices.published:
            return [first]

        def times(**factors: float) -> dict[str, Any]:
            return {name: first[name] * factor for name, factor in factors.items() if name in first}

        def discount(share: float) -> dict[str, Any]:
            gamma = max(self.least_gamma, share / plant.timing.response_time)
            return {"gamma": gamma} if "gamma" in first else {}

        def effort(factor: float) -> dict[str, Any]:
            return {} if has_weights(self._task, self._choices) else times(q_scale=factor)

        other = {"anchor": "target"} if "anchor" in first else {}
        if "q_z" in first:
            changes = [
                effort(0.1), effort(10), times(q_z=30), times(q_z=1000), other, discount(0.1),
                times(q_z=1 / 30), times(foresight=0.3), times(q_max=1 / 16), times(q_max=8), effort(100),
                discount(0.4), times(q_z=1e-3), times(foresight=0.1), times(foresight=3),
            ]  # fmt: skip
        else:
            changes = [
                effort(0.1), effort(10), times(q_max=1 / 16), other, discount(0.1), effort(0.01), effort(100),
                times(q_max=1 / 256), times(q_max=4), times(q_max=32), discount(0.4), effort(0.3), effort(3),
                effort(30), effort(1000),
            ]  # fmt: skip
        return [first, *filter(None, changes)]

    def rehearse(self) -> rehearsal.Choice | None:
        """The best of the candidates; None if there is only one."""
        candidates, task = self.candidates(), self._task
        if len(candidates) == 1:
            return None
        retuned: list[_Retunable] = []

        def build(settings: dict[str, Any]) -> Controller:
            if not retuned:
                symbols = {name: ca.SX.sym(name) for name in self.first}
                retuned.append(_Retunable(Design(task, self.settled(symbols)), symbols))
            retuned[0].settings = settings
            return retuned[0]

        guarded = not _is_zero(self._choices.q_z)
        return rehearsal.rehearse(
            "ssdre", task.plant.scenario, candidates, build, vars(self._choices), constraints=guarded
        )


class _Retunable(Controller):
    """One compiled law for all candidates, which reads its settings from the end of the observation."""

    def __init__(self, design: Design, symbols: dict[str, Any]) -> None:
        super().__init__(design.plant.scenario)
        law = design.law()
        self._stepper = Stepper(law._replace(obs=ca.vertcat(law.obs, *symbols.values())))
        self._names, self._obs = list(symbols), np.zeros(law.obs.numel() + len(symbols))
        self.settings: dict[str, Any] = {}

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._stepper.reset()
        values = self.settings | {"anchor": self.settings.get("anchor") == "target"}
        self._obs[-len(self._names) :] = [values[name] for name in self._names]

    def act(self, obs: Array) -> Array:
        self._obs[: len(obs)] = obs
        u = self._stepper.step(self._obs)
        self.solver_failures = self._stepper.fallbacks
        return u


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


def _open(settings: dict[str, Any], choices: Choices) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if getattr(choices, name) is None}


def _is_zero(q_z: Any) -> bool:
    return q_z is not None and not callable(q_z) and not checks.array("q_z", q_z).any()


def _checked(choices: Choices) -> Choices:
    numbers = {
        name: checks.positive(name, value, or_zero=name == "foresight")
        for name in ("q_scale", "q_max", "foresight")
        if (value := getattr(choices, name)) is not None
    }
    if choices.gamma is not None:
        if checks.array("gamma", choices.gamma).ndim:
            raise ValueError(f"gamma must be one number, not {choices.gamma!r}")
        numbers["gamma"] = float(choices.gamma)
    if choices.anchor is not None:
        checks.choice("anchor", choices.anchor, ANCHORS)
    return dataclasses.replace(choices, **numbers)
