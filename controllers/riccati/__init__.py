"""The continuous-time algebraic Riccati equation, AᵀP + PA − PBR⁻¹BᵀP + Q = 0."""

from controllers.riccati.care import solve_care
from controllers.riccati.schur import RiccatiError

__all__ = ["RiccatiError", "solve_care"]
