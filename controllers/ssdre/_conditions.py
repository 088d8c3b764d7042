"""The conditions of the paper's Theorem 2, checked along an episode."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from controllers.base import Controller
from controllers.riccati.schur import describe_mode, hidden_modes
from controllers.riccati.warm import Tracker
from controllers.rollout import Rollout
from controllers.ssdre._frozen import Exosystem
from controllers.ssdre.design import Design
from envs.stresses import untimed
from envs.utils.types import Array

_SAMPLES = 200
_WORK = _SAMPLES * 30**3  # a sample's grows with the cube of the number of states
_FEWEST_SAMPLES = 10
_STABILISABILITY, _DETECTABILITY, _DISCOUNT = _CONDITIONS = "stabilisability", "detectability", "discount"


def conditions_along(controller: Controller, design: Design, tracker: Tracker) -> dict[str, str]:
    """Where each condition fails, in words. It plays an episode with `controller`, whose tracker is given."""
    scenario, frozen = controller.scenario.replace(truth=None), design.frozen
    seen = ca.vertcat(design.Q @ frozen.H, ca.SX.eye(frozen.A.shape[0])[design.held_states, :])
    A_d = frozen.A_d if isinstance(frozen.reference, Exosystem) else ca.SX(1, 1)
    matrices = ca.Function(
        "frozen", [design.plant.obs, design.analyses.memory], [frozen.A, frozen.g, seen, A_d]
    )
    stride = -(-scenario.steps // min(_SAMPLES, max(_FEWEST_SAMPLES, _WORK // scenario.nx**3)))
    failures: dict[str, list[tuple[float, str]]] = {name: [] for name in _CONDITIONS}
    rollout, samples = Rollout(untimed(scenario)), 0
    for step, _ in enumerate(rollout.stretches(controller, 1)):
        if step % stride == 0:
            samples += 1
            values = (matrix.full() for matrix in matrices(tracker.obs, tracker.memory))
            for name, cause in _failing(design.choices.gamma, *values):
                failures[name].append((step * scenario.dt, cause))
    unit = scenario.time_unit
    facts = {name: _in_words(found, samples, unit) for name, found in failures.items()}
    if first := getattr(controller, "first_failure", ""):
        facts["first failed solve"] = first
    if rollout.played().metrics.diverged:
        facts["episode"] = f"it diverges at t = {rollout.time:g} {unit}"
    return facts


def _failing(gamma: float, A: Array, g: Array, seen: Array, A_d: Array) -> Iterator[tuple[str, str]]:
    """Assumptions 1 and 2, and the least discount (29)."""
    for name, what, pair in (
        (_STABILISABILITY, "no input moves", (A, g)),
        (_DETECTABILITY, "the weighted error does not show", (A.T, seen.T)),
    ):
        if not np.isfinite(np.hstack(pair)).all():
            yield name, "the matrices are not finite"
        elif modes := hidden_modes(*pair):
            hidden = ", though the discount outweighs it" if modes[0].real < gamma else ""
            yield name, f"{what} the mode at {describe_mode(modes[0])}{hidden}"
    if np.isfinite(A_d).all() and (growth := np.linalg.eigvals(A_d).real.max()) >= gamma:
        yield _DISCOUNT, f"the reference grows at rate {growth:.3g}, and gamma is only {gamma:.3g}"


def _in_words(found: list[tuple[float, str]], samples: int, unit: str) -> str:
    if not found:
        return f"holds at all {samples} samples of the first episode"
    (first, cause), (last, _) = found[0], found[-1]
    when = f"at t = {first:g}" if first == last else f"from t = {first:g} to {last:g}"
    return f"fails {when} {unit}, at {len(found)} of {samples} samples. At first, {cause}"
