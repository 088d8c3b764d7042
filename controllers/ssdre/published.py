"""The paper's design for each of its scenarios.

Where the paper's α and β follow from the chain rule, they are left to be derived.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca

from controllers.ssdre.choices import Choices
from envs import Scenario
from envs.scenarios import mechanical, published_name
from envs.utils.types import Expression


def _damping(speed: Expression) -> Expression:
    return ca.if_else(ca.fabs(speed) > 1e-100, -mechanical.friction(speed) / speed, -2)


def _mechanical_A(x: Expression) -> Any:
    return [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, _damping(x[2]), 0], [0, -1, 0, _damping(x[3])]]


def _van_der_pol(v: Expression) -> Any:
    return [[0, 1], [-1, 1 - v[0] ** 2]]


def _mechanical(scenario: Scenario, barriers: str | None) -> Choices:
    def alpha(x: Expression, v: Expression, z: Expression) -> Any:
        s = scenario.model.margins(x)
        return [2 * z * x[2] / s[0], 2 * z * x[3] / s[1], 2 * x[0] / (s[0] * s[1]), 2 * x[1] / (s[0] * s[1])]

    return Choices(
        barriers="one",
        gamma=0.6,
        q_z=1.0,
        A=_mechanical_A,
        A_d=_van_der_pol,
        p=lambda x, v: ca.sumsqr(x[:2]),
        alpha=None if barriers == "each" else alpha,
    )


def _conflict(scenario: Scenario, barriers: str | None) -> Choices:
    return dataclasses.replace(_mechanical(scenario, barriers), gamma=0.01, q_z=100.0, A_d=None)


def _ring(scenario: Scenario, barriers: str | None) -> Choices:
    # As printed. It is not a factorisation of ż, but the exact one enters the ring from the second start.
    def alpha(x: Expression, v: Expression, z: Expression) -> Any:
        s1, s2, s3 = ca.vertsplit(scenario.model.margins(x))
        return 10 * z * ca.vertcat(x[2:] / (s1 * s2 * s3), x[0] * (1 / s1 - 1 / s3), x[1] * (1 / s2 - 1 / s3))

    return dataclasses.replace(
        _mechanical(scenario, barriers),
        q_z=100.0,
        p=lambda x, v: 5 * ca.sumsqr(x[:2]),
        alpha=None if barriers == "each" else alpha,
    )


def _two_robots(scenario: Scenario, barriers: str | None) -> Choices:
    def p(x: Expression, v: Expression) -> Any:
        return ca.sumsqr(x) if barriers == "one" else [ca.sumsqr(x[:2]), ca.sumsqr(x[2:]), ca.sumsqr(x)]

    return Choices(barriers="each", gamma=0.1, q_z=1e-3, p=p)


def _cable_robot(scenario: Scenario, barriers: str | None) -> Choices:
    return Choices(
        barriers="one",
        gamma=0.01,
        q_z=lambda z: 1e-2 / (1 + z),
        p=lambda x, v: ca.sumsqr(scenario.model.error(x, v)),
    )


_DESIGNS = {
    "mechanical": _mechanical,
    "mechanical-conflict": _conflict,
    "mechanical-ring": _ring,
    "two-robots": _two_robots,
    "cable-robot": _cable_robot,
}


def with_defaults(scenario: Scenario, **given: Any) -> Choices:
    """The given choices, over the paper's where the scenario is one of its own."""
    name = published_name(scenario)
    defaults = Choices()
    if name is not None:
        design = _DESIGNS[name](scenario, given.get("barriers"))
        defaults = dataclasses.replace(design, trim=[0.0] * scenario.nu, published=True)
    if given.get("p") is not None:
        defaults = dataclasses.replace(defaults, alpha=None)  # the paper's α belongs to the paper's p
    return dataclasses.replace(defaults, **{key: value for key, value in given.items() if value is not None})
