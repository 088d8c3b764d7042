"""The paper's design for each of its plants, as keywords of `SSDRE`.

Where the paper's α and β follow from the chain rule, they are left to be derived.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from envs.scenarios import in_force, mechanical
from envs.utils.types import Expression


def _damping(speed: Expression) -> Expression:
    return ca.if_else(ca.fabs(speed) > 1e-100, -mechanical.friction(speed) / speed, -2)


def _square_alpha(x: Expression, v: Expression, z: Expression) -> Any:
    s = in_force("mechanical").model.margins(x)
    return [2 * z * x[2] / s[0], 2 * z * x[3] / s[1], 2 * x[0] / (s[0] * s[1]), 2 * x[1] / (s[0] * s[1])]


def _ring_alpha(x: Expression, v: Expression, z: Expression) -> Any:
    """As printed. It is not a factorisation of ż, but the exact one enters the ring from the second start."""
    s1, s2, s3 = ca.vertsplit(in_force("mechanical-ring").model.margins(x))
    return 10 * z * ca.vertcat(x[2:] / (s1 * s2 * s3), x[0] * (1 / s1 - 1 / s3), x[1] * (1 / s2 - 1 / s3))


_COMMON = {"form": "augmented", "remainder": "constant", "anchor": "state", "rehearsal": False}
_MECHANICAL = _COMMON | {
    "barriers": "one",
    "gamma": 0.6,
    "q_z": 1.0,
    "trim": [0, 0],
    "A": lambda x: [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, _damping(x[2]), 0], [0, -1, 0, _damping(x[3])]],
    "A_d": lambda v: [[0, 1], [-1, 1 - v[0] ** 2]],
    "p": lambda x, v: ca.sumsqr(x[:2]),
    "alpha": {"one": _square_alpha},
}
#: A piece that depends on how the constraints are grouped is given for each value of `barriers`.
PAPER: dict[str, dict[str, Any]] = {
    "mechanical": _MECHANICAL,
    "mechanical-conflict": _MECHANICAL | {"gamma": 0.01, "q_z": 100.0, "A_d": None},
    "mechanical-ring": _MECHANICAL
    | {"q_z": 100.0, "p": lambda x, v: 5 * ca.sumsqr(x[:2]), "alpha": {"one": _ring_alpha}},
    "two-robots": _COMMON
    | {
        "barriers": "each",
        "gamma": 0.1,
        "q_z": 1e-3,
        "trim": [0, 0, 0, 0],
        "p": {
            "one": lambda x, v: ca.sumsqr(x),
            "each": lambda x, v: [ca.sumsqr(x[:2]), ca.sumsqr(x[2:]), ca.sumsqr(x)],
        },
    },
    "cable-robot": _COMMON
    | {
        "barriers": "one",
        "gamma": 0.01,
        "q_z": lambda z: 1e-2 / (1 + z),
        "trim": [0, 0],
        "p": lambda x, v: ca.sumsqr(in_force("cable-robot").model.error(x, v)),
    },
}
