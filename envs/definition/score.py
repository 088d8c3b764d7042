"""The weights of the cost J, and the error that counts as settled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.definition.scales import Scales
from envs.symbolic.tracing import trace
from envs.utils import checks
from envs.utils.types import Array

_ERROR_WEIGHT = 100  # an error of a tenth of the range costs as much as full input
_SETTLED = 0.02  # of the outputs' range: the usual band for a settling time


@dataclass(frozen=True)
class Score:
    Q: ca.Function  # of the error
    R: Array
    tolerance: float


def derive_score(
    scales: Scales, first_error: Array, Q: Any, R: ArrayLike | None, tolerance: float | None
) -> Score:
    ny = len(first_error)
    e = ca.SX.sym("e", ny)
    if callable(Q):
        weight = trace("Q", Q, e)
        weight = weight * ca.SX.eye(ny) if weight.is_scalar() else weight
        weight = ca.diag(weight) if weight.is_vector() else weight
        checks.weight("Q", ca.Function("Q", [e], [weight])(first_error).full(), ny, definite=False)
    else:
        matrix = checks.weight("Q", _ERROR_WEIGHT / scales.output**2 if Q is None else Q, ny, definite=False)
        weight = ca.sparsify(ca.SX(matrix))
    R = checks.weight("R", 1 / scales.input**2 if R is None else R, len(scales.input), definite=True)
    R.flags.writeable = False
    if tolerance is None:
        tolerance = _SETTLED * float(np.linalg.norm(scales.output))
    return Score(ca.Function("Q", [e], [weight]), R, checks.positive("tolerance", tolerance))
