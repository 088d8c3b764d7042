"""What a designer chooses in SSDRE."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.tracing import trace
from envs.utils import checks
from envs.utils.types import Expression

Piece = Callable[..., Any] | None
ANCHORS = ("target", "state")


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
    alpha: Piece = None
    alpha_d: Piece = None
    beta: Piece = None
    published: bool = False  # one of the paper's designs, whose arithmetic is kept as it is

    @property
    def keeps_barrier_states(self) -> bool:
        """Whether z needs rows of its own in the Riccati equation. By the chain rule it does not."""
        return self.published or any(p is not None for p in (self.alpha, self.alpha_d, self.beta))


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
