"""A quadratic program with high-order control barrier functions, behind a tracker or any other controller."""

from controllers.cbf_qp.controller import CBFQP, Filtered

__all__ = ["CBFQP", "Filtered"]
