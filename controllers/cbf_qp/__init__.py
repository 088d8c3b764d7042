"""A nominal tracker behind a quadratic program with high-order control barrier functions."""

from controllers.cbf_qp.controller import CBFQP

__all__ = ["CBFQP"]
