"""Many samples at once give what each gives alone."""

import pickle

import casadi as ca
import numpy as np
import pytest

import envs
from envs.scenarios import in_force
from envs.symbolic.lanes import LANES, Recurrence

TABLE = envs.lookup([-1, 0, 2], [3, -1, 4])
SHARED, DRIVE, STATE = ca.SX.sym("shared", 2), ca.SX.sym("drive", 2), ca.SX.sym("state", 2)


def test_every_operation_agrees_with_casadi():
    a, b = ca.vertsplit(DRIVE)
    values = ca.vertcat(
        *(
            f(a)
            for f in (ca.exp, ca.sin, ca.cos, ca.tanh, ca.log, ca.atan, ca.sqrt, ca.fabs, ca.floor, ca.sign)
        ),
        *(f(a, b) for f in (ca.hypot, ca.atan2, ca.fmin, ca.fmax, ca.copysign, ca.fmod, ca.power)),
        *(ca.tan(a / 100), ca.if_else(ca.logic_or(a < b, a > 1), a / b, -a), ca.logic_not(a <= b), 1 / b),
        *(TABLE(a), TABLE(SHARED[0]) * b, ca.atan2(a, SHARED[1]), ca.sin(SHARED[0]), 7),
    )
    step = ca.Function("step", [SHARED, DRIVE, ca.SX.sym("unread", values.numel())], [ca.SX(0, 1), values])
    rng, count = np.random.default_rng(1), 8 * LANES
    drives = rng.uniform(-1, 1, (1, 2, count)) * 10 ** rng.uniform(-3, 2, count)
    drives[0, 0, 0] = np.nan
    table, (starts, ends) = np.array([[0.5, -2.0]] * 2), np.zeros((2, 1, values.numel(), count))
    Recurrence(step)(table, drives, starts, ends)
    expected = step(table[0], drives[0], starts[0])[1].full()
    np.testing.assert_allclose(ends[0, :, 1:], expected[:, 1:], rtol=1e-10, atol=1e-10)
    assert np.isnan(ends[0, :7, 0]).all()


def test_stages_chain_and_hand_on_what_is_shared():
    after = ca.vertcat(SHARED[1] * STATE[0] + DRIVE[0], STATE[1] + SHARED[0])
    original = Recurrence(ca.Function("step", [SHARED, DRIVE, STATE], [SHARED[0] + 1, after]))
    recurrence = pickle.loads(pickle.dumps(original))
    drives, states = np.random.default_rng(0).normal(size=(5, 2, 2 * LANES)), np.zeros((6, 2, 2 * LANES))
    table = np.array([[0, 0.5]] * 6)
    recurrence(table, drives, states[:-1], states[1:])
    np.testing.assert_allclose(states[-1, 0], 0.5 ** np.arange(4, -1, -1) @ drives[:, 0])
    assert (states[-1, 1] == 10).all() and table[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="must have shapes"):
        recurrence(table[1:], drives, states[:-1], states[1:])


@pytest.mark.parametrize("name", ["mechanical-ring", "crossing"])
def test_the_model_takes_a_batch_of_states(name):
    scenario, rng = in_force(name), np.random.default_rng(0)
    model, v = scenario.model, scenario.reference_path[500]
    x, u = rng.normal(size=(3, scenario.nx, scenario.nx)), rng.normal(size=(scenario.nx, scenario.nu))
    rates, margins = model.dynamics(x, u, v), model.margins(x, v)
    for i, j in np.ndindex(3, scenario.nx):
        assert rates[i, j].tolist() == model.dynamics(x[i, j], u[j], v).tolist()
        assert margins[i, j].tolist() == model.margins(x[i, j], v).tolist()
    assert model.dynamics(x[0, :1], u[0], v).shape == (1, scenario.nx)
    assert model.dynamics(x[0, :0], u[0], v).shape == (0, scenario.nx)
    assert model.dynamics(x[0, 0, :, None], u[0], v).shape == (scenario.nx,)
    with pytest.raises(ValueError, match=r"do not match: x \(3, 4, 4\), u \(3, 2\)"):
        model.dynamics(x, u[:3], v)
    with pytest.raises(ValueError, match=r"x must have shape \(4,\), not \(4, 3\)"):
        model.margins(x[:, 0].T, v)
