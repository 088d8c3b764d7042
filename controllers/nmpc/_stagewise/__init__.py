"""The SQP whose work is linear in the horizon.

`sqp` iterates on a plan, `_stages` evaluates and linearises it, `_qp` solves each quadratic program, and
`_riccati` solves that program's linear systems.
"""
