import numpy as np
import pytest
from scipy.optimize import minimize

import controllers
from controllers import Unsupported
from controllers.cbf_qp import CBFQP
from envs.scenarios import NAMES, in_force


@pytest.mark.parametrize("name", NAMES)
def test_osqp_and_cvxpy_solve_the_same_qp(run, name):
    scenario = in_force(name)
    direct, readable = CBFQP(scenario), CBFQP(scenario, solver="cvxpy")
    states = run(name, "cbf-qp").states
    for obs in (*states[:30:3], *states[::60]):
        np.testing.assert_allclose(direct.act(obs), readable.act(obs), atol=1e-5 * scenario.u_max[0])
    assert direct.solver_failures == readable.solver_failures == 0


def test_on_two_robots_it_is_the_papers_qp(run):
    played, changed = run("two-robots", "cbf-qp"), 0
    for obs, u in zip(played.states[:-1:25], played.inputs[::25], strict=True):
        (a, b), v = obs[:4].reshape(2, 2), obs[4:]
        nominal = v - obs[:4] + [v[1], -v[0], v[3] / 2, -v[2] / 2]
        slopes = 2 * np.array([[*(a - 2), 0, 0], [0, 0, *(b - 2)], [*(a - b), *(b - a)]])
        s = np.sum(np.square([a - 2, b - 2, a - b]), axis=1) - [2.25, 2.25, 0.01]
        condition = {"type": "ineq", "fun": lambda u, slopes=slopes, s=s: slopes @ u + 2 * s}
        best = minimize(
            lambda u, goal=nominal: np.sum((u - goal) ** 2), u * 0, constraints=condition, tol=1e-12
        )
        np.testing.assert_allclose(u, best.x, atol=1e-4)
        assert condition["fun"](u).min() > -1e-6
        changed += np.abs(u - nominal).max() > 0.01
    assert changed > 10


def test_the_second_order_condition_has_its_closed_form(cart):
    controller = CBFQP(cart(), alpha=3, backoff=0, nominal=lambda x, v: [10])
    # s̈ + 6ṡ + 9s ≥ 0 with s = 1 − x
    assert controller.act(np.array([0.5, 1.0, 2.0])) == pytest.approx([9 * 0.5 - 6 * 1.0], abs=1e-6)


def test_a_constraint_that_no_input_reaches_is_declined(cart):
    scenario = cart(dynamics=lambda x, u: [u[0], -x[1]], constraints={"clock": lambda x: 1 - x[1]})
    with pytest.raises(Unsupported, match="no input acts on constraint 'clock'"):
        CBFQP(scenario)


@pytest.mark.parametrize(
    "parameter", ["alpha=0", "alpha=(1,2,3)", "bandwidth=fast", "backoff=-1", "solver=ecos"]
)
def test_a_bad_parameter_is_named(parameter):
    with pytest.raises(ValueError, match=parameter.partition("=")[0]):
        controllers.make(f"cbf-qp[{parameter}]", "mechanical")
