"""An inverted pendulum asked to sway further than its tilt limit allows.

python -m benchmark run -s examples/pendulum.py:pendulum -c ssdre -c sdre -c nmpc -c cbf-qp
"""

import casadi as ca

from envs import Scenario

pendulum = Scenario(
    name="pendulum",
    dynamics=lambda x, u: [x[1], 9.81 * ca.sin(x[0]) + u[0]],  # x is the tilt from upright and its rate
    output=lambda x: [x[0]],
    reference_dynamics=lambda v: [v[1], -v[0]],
    reference_output=lambda v: [v[0]],
    constraints={"tilt": lambda x: 0.25 - x[0] ** 2},
    x0=[0.1, 0.0],
    v0=[0.0, 0.7],
    u_min=[-20],
    u_max=[20],
    duration=10.0,
)
