"""The linear-quadratic regulator: one Riccati gain, with feed-forward. `_design` has the mathematics."""

from controllers.lqr.controller import LQR

__all__ = ["LQR"]
