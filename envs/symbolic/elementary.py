"""Elementary functions in plain arithmetic, which a processor can do for many numbers at once.

A maths library takes one number at a time. These are within 1e-10 of it for arguments up to ±100: relatively
for `exp` and `hypot`, and absolutely for the bounded ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import casadi as ca

from envs.utils.types import Expression

_SQUARINGS = 10
_LARGEST_EXPONENT = 700  # of e, in double precision
_EXP_SERIES = [1 / math.factorial(k) for k in range(8)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]


def _polynomial(coefficients: Sequence[float], x: Expression) -> Expression:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = coefficient + x * value
    return value


def _exp(x: Expression) -> Expression:
    # Not fmin and fmax, which would turn NaN into a number.
    x = ca.if_else(ca.fabs(x) > _LARGEST_EXPONENT, ca.copysign(_LARGEST_EXPONENT, x), x)
    value = _polynomial(_EXP_SERIES, x * 2.0**-_SQUARINGS)
    for _ in range(_SQUARINGS):
        value = value**2
    return value


def _sin(x: Expression) -> Expression:
    half_turns = ca.floor(x * (1 / math.pi) + 0.5)
    rest = x - half_turns * math.pi
    sign = 1 - 2 * half_turns + 4 * ca.floor(half_turns * 0.5)
    return sign * rest * _polynomial(_SINE_SERIES, rest**2)


def _cos(x: Expression) -> Expression:
    return _sin(x + math.pi / 2)


IN_ARITHMETIC: dict[int, Callable[..., Expression]] = {
    ca.OP_EXP: _exp,
    ca.OP_SIN: _sin,
    ca.OP_COS: _cos,
    ca.OP_TAN: lambda x: _sin(x) / _cos(x),
    ca.OP_TANH: lambda x: 1 - 2 / (_exp(2 * x) + 1),
    ca.OP_HYPOT: lambda x, y: ca.sqrt(x**2 + y**2),
}
