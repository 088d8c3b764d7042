"""A step of a state-dependent Riccati controller, as expressions. `Stepper` runs one; so could other code."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from envs.utils.types import Expression


class TrackingProblem(NamedTuple):
    """Minimise ∫ ξᵀQξ + 2ξᵀQ_cross·w + δuᵀRδu subject to ξ̇ = Aξ + Bδu + Cw and ẇ = A_w·w.

    No input moves w, so only the ξ block needs a Riccati solve. With G = −R⁻¹Bᵀ, the answer is

        AᵀP + PA + PBGP + Q = 0                  F = GP, with A + BF stable
        (A + BF)ᵀX + X·A_w + PC + Q_cross = 0    δu = F·xi + GX·w

    There is none where `defined` is 0, where A_w is not stable, or where δu is not finite. Any discount
    is in A and A_w already.
    """

    A: Expression
    B: Expression
    Q: Expression
    R: Expression
    C: Expression
    Q_cross: Expression
    A_w: Expression
    defined: Expression
    xi: Expression
    w: Expression

    @property
    def matrices(self) -> tuple[Expression, ...]:
        """A, B, G, Q, R, C, Q_cross and A_w."""
        return self.A, self.B, -ca.solve(self.R, self.B.T), self.Q, self.R, self.C, self.Q_cross, self.A_w


class Law(NamedTuple):
    """Every field but the two symbols `obs` and `memory` is an expression of them. A step is:

    1. δu is the answer to the first of `problems` that has one. Unless that is the first, the step fell back.
    2. u = min(max(trim + δu, low), high), or u = held if there was no answer. The bounds may be infinite.
    3. memory = [u; 1]. A reset fills it with zeros.

    The actuator, not the law, clips u to the input limits.
    """

    obs: Expression
    memory: Expression
    problems: tuple[TrackingProblem, ...]
    trim: Expression
    low: Expression
    high: Expression
    held: Expression
