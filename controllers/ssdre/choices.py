"""What a designer chooses in SSDRE."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from envs.symbolic.tracing import trace, trace_vector
from envs.utils import checks
from envs.utils.types import Expression

Piece = Callable[..., Any] | None
ANCHORS = ("target", "state")
_ROUNDING = 1e-12
OPTIONS = {"anchor": ANCHORS, "form": ("reduced", "augmented"), "remainder": ("exact", "constant")}


@dataclass(frozen=True)
class Choices:
    """The keywords of `SSDRE`. Whatever is None is derived. While rehearsing, a number may be a symbol."""

    barriers: str | None = None
    q_z: Any = None
    foresight: Any = None
    gamma: Any = None
    Q: Any = None
    R: Any = None
    q_scale: Any = None
    q_max: Any = None
    anchor: Any = None
    trim: Any = None
    A: Piece = None
    H: Piece = None
    A_d: Piece = None
    H_d: Piece = None
    p: Piece = None
    q: Any = None
    alpha: Piece = None
    alpha_d: Piece = None
    beta: Piece = None
    form: str | None = None
    remainder: str | None = None
    rehearsal: bool = True
    predict: bool = False

    @classmethod
    def over(cls, preset: Mapping[str, Any], given: Mapping[str, Any], plant: Plant) -> Choices:
        """The given keywords, and the preset's for the rest."""
        barriers = given.get("barriers", preset.get("barriers"))
        values: dict[str, Any] = {
            name: value.get(str(barriers)) if isinstance(value, dict) else value
            for name, value in preset.items()
        }
        if values.get("alpha") and not _same_barrier_states(values, given, plant):
            del values["alpha"]  # it factorises the rate of another z
        values.setdefault("predict", plant.scenario.dead_time > 0)
        return cls(**values | dict(given))

    @property
    def gives_rates(self) -> bool:
        return any(piece is not None for piece in (self.alpha, self.alpha_d, self.beta))

    @property
    def keeps_barrier_states(self) -> bool:
        """Whether z has rows of its own in the Riccati equation. By the chain rule it needs none."""
        return self.form == "augmented" if self.form else self.gives_rates


def _same_barrier_states(preset: Mapping[str, Any], given: Mapping[str, Any], plant: Plant) -> bool:
    s = ca.SX(np.prod(plant.model.margins(plant.x, plant.v).nonzeros()))
    ours, theirs = (
        trace_vector("p", values["p"], plant.x, plant.v) / denominators(values.get("q"), 1)(s)
        for values in ({**preset, **given}, preset)
    )
    return bool(np.allclose(plant.sample(ours), plant.sample(theirs), rtol=1e-9, atol=0))


def denominators(q: Any, count: int) -> Callable[[Expression], Expression]:
    """From the s of all barrier states to their q(s). `q` is None, one function, or one for each."""
    if q is None or not count:
        return lambda s: s
    functions = list(q) if isinstance(q, list | tuple) else [q] * count
    if len(functions) != count:
        raise ValueError(f"q must be one function or one per barrier state ({count}), not {len(functions)}")
    s = ca.SX.sym("s", count)
    values = ca.vertcat(*(trace_vector("q", function, s[i], size=1) for i, function in enumerate(functions)))
    at_boundary = ca.Function("q", [s], [values])(0).full()
    if not (np.abs(at_boundary) <= _ROUNDING).all():
        raise ValueError(
            f"q(0) must be 0, or z = p/q(s) stays bounded at the boundary, but it is {at_boundary.ravel()}"
        )
    return lambda margins: ca.substitute(values, s, margins)


def matrix_piece(name: str, piece: Any, shape: tuple[int, int], *symbols: Expression) -> Expression:
    """A matrix that was given as numbers or as a function of `symbols`."""
    matrix = (
        trace(name, piece, *symbols) if callable(piece) else ca.SX(np.atleast_2d(checks.array(name, piece)))
    )
    if shape[0] == 1 and matrix.shape == shape[::-1]:
        matrix = matrix.T
    if matrix.shape != shape:
        raise ValueError(f"{name} must be {shape[0]}×{shape[1]}, but has shape {matrix.shape}")
    return ca.sparsify(matrix)
