"""Nonlinear model predictive control."""

from controllers.nmpc.controller import NMPC

__all__ = ["NMPC"]
