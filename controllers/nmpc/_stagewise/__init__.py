"""The SQP whose work is linear in the horizon.

`sqp` iterates on a plan, `_qp` solves each quadratic program, and `_riccati` that program's linear systems.
"""
