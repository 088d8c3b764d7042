"""The SQP whose work is linear in the horizon.

`sqp` sets it up, and `_iteration` is one step's work in one compiled call. That runs the `_stages`' kernels,
and `_qp` solves each quadratic program through `_riccati`. Their matrices are `_blocks` of `_lanes`.
"""
