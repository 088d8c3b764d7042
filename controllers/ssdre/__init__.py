"""State-dependent Riccati tracking control, with barrier states (SSDRE) and without (SDRE)."""

from controllers.ssdre.controller import SDRE, SSDRE

__all__ = ["SDRE", "SSDRE"]
